"""Effective draws a second: of independent shapes against NUTS, and of a population's central
shape against the paper's plain sweep. The rivals are timed after warm-up."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchroth.experiments.benchmark_nuts import Chain, run_nuts
from torchroth.experiments.benchmark_tools import Figure, Setup, clouds, least_ess
from torchroth.inference.diagnostics import ess
from torchroth.inference.draws import Draws
from torchroth.inference.problem import Problem
from torchroth.inference.run import FIRST_DRAWS, advance, begin
from torchroth.inference.setup.planning import make_plan

LEAST_SWEEPS = 8


class Timed(NamedTuple):
    problem: Problem
    draws: Draws
    preparing: float
    sampling: float


def mixing(setup: Setup) -> Iterator[Figure]:
    sizes = setup.sizes
    problem, kept, preparing, seconds = _timed(setup, "independent", "gibbs", np.inf)
    effective = float(least_ess(kept["shape.curve"]).sum())
    ours = effective / seconds
    yield Figure(f"ESS/s: default sampler, {sizes.clouds} clouds", ours)
    yield Figure("ESS/s: the same, with its start and warm-up", effective / (preparing + seconds))
    for kind in ("gibbs", "paper"):
        joint = _timed(setup, "population", kind, sizes.paper_seconds)
        central = ess(torch.view_as_real(joint.draws["central"][..., 2:]).cpu().numpy()).min()
        yield Figure(
            f"ESS/s of the central shape's slowest harmonic: {kind}", central / joint.sampling
        )

    def nuts(chosen: slice, seconds: float) -> Chain:
        return run_nuts(kept, problem, chosen, seconds, setup.seed, setup.clock)

    count = min(sizes.nuts_shapes, len(problem.blocks[0]))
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


def _timed(setup: Setup, model: str, kind: str, limit: float) -> Timed:
    """`sampler.draws` draws, or as many as `limit` seconds allow."""
    sampler = replace(setup.sampler, kind=kind, draws=setup.sampler.draws or FIRST_DRAWS)
    batch, began = clouds(setup.sizes.clouds, setup.sizes.points, setup.seed), setup.clock()
    # NUTS cannot draw among placements, so no sampler is given any.
    plan = make_plan(batch, replace(setup.model, kind=model), setup.device, extents="none")
    kernel, start, recorder = plan.for_sampler(sampler).build(sampler, setup.seed, setup.device)
    with torch.no_grad():
        run = begin(start, kernel, recorder, sampler)
        while run.sweeps < sampler.warmup:
            advance(run, kernel, recorder, sampler.warmup)
        warm = setup.clock()
        own = run.own
        while own.kept < own.slots and (own.kept < LEAST_SWEEPS or setup.clock() - warm < limit):
            advance(run, kernel, recorder, sampler.warmup)
    draws = {k: v[:, : store.kept] for store in (own, run.shared) for k, v in store.draws.items()}
    return Timed(kernel.problem, draws, warm - began, setup.clock() - warm)
