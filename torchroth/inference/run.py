"""A run of the chains: how it starts, which draws it keeps, and when it has gone on long enough."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchroth._util.linalg import times, turn
from torchroth.geometry import harmonic_orders
from torchroth.inference.diagnostics import ess, rhat
from torchroth.inference.draws import Draws, Recorder
from torchroth.inference.kernel import Kernel
from torchroth.inference.metropolis import laplace
from torchroth.inference.state import Proposal, Shapes, State, Tuning, map_tensors
from torchroth.model.clouds import Clouds
from torchroth.model.traces import Traces
from torchroth.settings import Sampler

FIRST_DRAWS = 250  # of each chain, if the run decides its own length
QUICK_WARMUP, QUICK_DRAWS = 10, 128
SETTLING_SWEEPS = 8
DISPERSION = 1.5  # of the chains' starts, in approximate posterior sds
SHAPE_RHAT, SHAPE_ESS, SHAPE_SHARE = 1.035, 120, 0.992
# R-hat, and ESS for each chain. The looser goal is for effects, which are so many that chance would
# take one past a close limit; and for populations of clouds, whose draws cost ten times as much.
CLOSE_GOAL, LOOSE_GOAL = (1.017, 105), (1.035, 35)
WATCHED_SHAPES, WATCHED_PLACES = 500, 12


@dataclass
class Run:
    """With the kernel's two generators, it is all that a run is.

    Attributes:
        draws: Has room for `slots` draws, of which the first `kept` are filled.
        every: The sweeps from one kept draw to the next.
    """

    state: State
    tuning: Tuning
    slots: int
    every: int
    sweeps: int = 0
    draws: Draws = field(default_factory=dict)
    kept: int = 0

    def keep(self, draw: dict[str, Tensor]) -> None:
        if not self.draws:
            self.draws = {k: v.new_zeros(len(v), self.slots, *v.shape[1:]) for k, v in draw.items()}
        for name, value in draw.items():
            self.draws[name][:, self.kept] = value
        self.kept += 1

    def halve(self) -> None:
        """Make room for a run of twice the length."""
        for draws in self.draws.values():
            draws[:, : self.slots // 2] = draws[:, 1::2].clone()
        self.kept, self.every = self.slots // 2, 2 * self.every


def effective(sampler: Sampler) -> Sampler:
    """The quick mode is one short chain."""
    quick = {"chains": 1, "warmup": QUICK_WARMUP, "draws": QUICK_DRAWS}
    return replace(sampler, **quick) if sampler.kind == "map" else sampler  # type: ignore[arg-type]


def begin(start: State, kernel: Kernel, recorder: Recorder, sampler: Sampler) -> Run:
    """Find the hyperparameters' modes, and start the chains well apart about them."""
    state, tuning = _modes(start, kernel)
    if kernel.problem.blocks[0].design is not None:
        # A pilot fit is smoother than a draw, and would make the fine levels look too small.
        for _ in range(SETTLING_SWEEPS):
            state = kernel.sweep(state, tuning)[0]
        state, tuning = _modes(state, kernel)
    state = map_tensors(lambda x: x.repeat_interleave(sampler.chains, 0), state)
    if not kernel.hold:
        blocks = tuple(
            replace(
                s, hyper=s.hyper + DISPERSION * times(p.root, kernel.random.normal(s.hyper.shape))
            )
            for s, p in zip(state.blocks, tuning.blocks)
        )
        state = replace(state, blocks=blocks)
        if (shared := state.population) is not None and tuning.population is not None:
            noise = times(tuning.population.root[0], kernel.common.normal(shared.hyper.shape))
            state = replace(
                state, population=replace(shared, hyper=shared.hyper + DISPERSION * noise)
            )
    draws = sampler.draws or min(FIRST_DRAWS, sampler.max_draws)
    size = sampler.chains * draws * kernel.problem.count * recorder.shape_bytes
    every = max(1, min(math.ceil(size / (sampler.memory_mb * 1e6)), draws // 4))
    slots = draws // every if sampler.draws else draws // every // 2 * 2
    return Run(state, tuning, slots, every)


def advance(run: Run, kernel: Kernel, recorder: Recorder, warmup: int) -> None:
    """One sweep: during warm-up it adapts, and after it its state may be kept."""
    run.state, info = kernel.sweep(run.state, run.tuning)
    if run.sweeps < warmup and not kernel.hold:
        run.tuning = kernel.tune(run.tuning, run.state, info, run.sweeps)
    run.sweeps += 1
    if run.sweeps > warmup and (run.sweeps - warmup) % run.every == 0:
        run.keep(recorder(run.state, info, kernel))


def has_converged(run: Run, kernel: Kernel) -> bool:
    """Alike in all processes. It reads the draws on the host, between sweeps."""
    some = slice(None, None, -(-run.draws["shape.curve"].shape[2] // WATCHED_SHAPES))
    curves, roughness = (run.draws[f"shape.{k}"][:, :, some].cpu() for k in ("curve", "roughness"))
    # Only where the outline lies is watched, and not how t runs along it.
    orders = harmonic_orders(curves.shape[-1] // 2)
    waves = turn(orders[:, None] * torch.arange(WATCHED_PLACES) * (2 * math.pi / WATCHED_PLACES))
    normals = (-orders * curves.mean((0, 1)) @ waves).sgn()
    own = torch.cat([(curves @ waves * normals.conj()).real, roughness[..., None]], -1).numpy()
    shapes = (rhat(own) < SHAPE_RHAT + 1 / run.slots) & (ess(own) > min(SHAPE_ESS, run.slots / 2))
    problem = kernel.problem
    traces = sum(len(block) for block in problem.blocks if isinstance(block, Traces))
    counts = torch.tensor([shapes.all(-1).sum(), len(shapes), traces], device=problem.device)
    good, count, traces = problem.total(counts).tolist()
    goal = CLOSE_GOAL if 2 * traces > problem.count else LOOSE_GOAL
    goals = {"central_offset": goal, "boundary_variance": goal}
    goals |= {"effect_offset": LOOSE_GOAL, "level_mean": LOOSE_GOAL}
    poor = False
    for name, (most, least) in goals.items():
        if name in run.draws and run.draws[name].numel():
            values = run.draws[name].flatten(2).cpu().numpy()
            enough = min(least, run.slots / 2) * len(values)
            poor |= rhat(values).max() > most + 1 / run.slots**1.5 or ess(values).min() < enough
    # Rounding might part the processes, so any one's doubt counts.
    doubts = problem.total(torch.tensor([int(poor)], device=problem.device)).item()
    return good >= SHAPE_SHARE * count and not doubts


def _modes(state: State, kernel: Kernel) -> tuple[State, Tuning]:
    problem = kernel.problem
    proposals = tuple(map(_block_mode, state.blocks, problem.blocks))
    blocks = tuple(
        replace(shapes, hyper=p.mean[None]) for shapes, p in zip(state.blocks, proposals)
    )
    state, found = kernel.at_mode(replace(state, blocks=blocks))
    return state, Tuning(proposals, found)


def _block_mode(shapes: Shapes, block: Traces | Clouds) -> Proposal:
    if isinstance(block, Traces) or block.design is None:
        return laplace(shapes.hyper[0], block.log_marginal)
    squares = block.residual_squares(shapes.curve)[0]
    return laplace(shapes.hyper[0], lambda standard: block.log_errors(standard, squares))
