"""Effective draws a second, summed over independent shapes, for three samplers of one posterior.

All three are timed after warm-up. The two rivals start from the default sampler's last state.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torchroth.experiments.benchmark_nuts import Chain, run_nuts
from torchroth.experiments.benchmark_tools import Figure, Setup, clouds, least_ess
from torchroth.inference.draws import snapshot
from torchroth.inference.driver import advance, begin
from torchroth.inference.kernel import Kernel
from torchroth.inference.runtime.checkpoint import Run
from torchroth.inference.setup.plan import make_plan
from torchroth.inference.state import Problem, State, map_tensors

LEAST_SWEEPS = 8


def mixing(setup: Setup) -> Iterator[Figure]:
    sizes, sampler = setup.sizes, replace(setup.sampler, kind="gibbs")
    batch = clouds(sizes.clouds, sizes.points, setup.seed)
    # The clouds are whole, and the steep edge of a missing arc's posterior would stall NUTS.
    model = replace(setup.model, kind="independent", noise="per_shape", gaps=0)
    began = setup.clock()
    plan = make_plan(batch, model, setup.device)
    problem, start = plan.build(setup.device)
    kernel = plan.kernel(problem, sampler, setup.seed)
    with torch.inference_mode():
        run = begin(start, kernel, sampler)
        for _ in range(sampler.warmup):
            advance(run, kernel, sampler)
    preparing = setup.clock() - began

    states, seconds = _sweeps(run, kernel, setup, np.inf)
    effective = _effective(states, problem)
    ours = effective / seconds
    yield Figure(f"ESS/s: default sampler, {len(batch)} clouds", ours)
    yield Figure("ESS/s: the same, with its start and warm-up", effective / (preparing + seconds))

    papers, seconds = _sweeps(run, replace(kernel, paper=True), setup, sizes.paper_seconds)
    paper = _effective(papers, problem) / seconds
    yield Figure("sweeps made: sampler=paper", len(papers))
    yield Figure("ESS/s: sampler=paper", paper)
    yield Figure("ESS/s of the default over sampler=paper's", ours / paper, least=3)

    def nuts(chosen: slice, seconds: float) -> Chain:
        return run_nuts(states, problem, chosen, seconds, setup.seed, setup.clock)

    count = min(sizes.nuts_shapes, len(problem.blocks[0].points.x))
    lone = [nuts(slice(i, i + 1), sizes.nuts_seconds / count) for i in range(count)]
    plated = [nuts(slice(sizes.nuts_plate), sizes.nuts_seconds)]
    rates, bounds = [], []
    for name, chains in (("one at a time", lone), (f"{plated[0].curves.shape[2]} plated", plated)):
        seconds, draws = sum(c.seconds for c in chains), sum(c.curves.shape[1] for c in chains)
        rates.append(sum(least_ess(chain.curves).sum() for chain in chains) / seconds)
        bounds.append(max(rates[-1], draws * chains[0].curves.shape[2] / seconds))
        yield Figure(f"draws made: NUTS, {name}", draws)
        yield Figure(f"gradients a draw: NUTS, {name}", sum(c.gradients for c in chains) / draws)
        yield Figure(f"acceptance: NUTS, {name}", float(np.mean([c.acceptance for c in chains])))
        yield Figure(f"ESS/s: NUTS, {name}", rates[-1])
    yield Figure("ESS/s of the default over the better NUTS's", ours / max(rates), least=100)
    yield Figure("the same, were every draw of NUTS independent", ours / max(bounds))


def _sweeps(run: Run, kernel: Kernel, setup: Setup, limit: float) -> tuple[list[State], float]:
    """`sampler.draws` more states, or as many as `limit` seconds allow, and the time they took."""
    states: list[State] = []
    start = setup.clock()
    with torch.inference_mode():
        for number in range(run.sweeps, run.sweeps + setup.sampler.draws):
            run.state = kernel.sweep(run.state, run.tuning, number)[0]
            states.append(run.state)
            if len(states) >= LEAST_SWEEPS and setup.clock() - start > limit:
                break
    seconds = setup.clock() - start
    return [map_tensors(torch.clone, state) for state in states], seconds


def _effective(states: list[State], problem: Problem) -> float:
    curves = torch.stack([snapshot(state, problem)["shape.curve"] for state in states], 1)
    return float(least_ess(curves).sum())
