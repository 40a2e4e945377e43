"""A run of the chains: how it starts, which draws it keeps, and when it has gone on long enough."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import times
from torchroth._util.memory import keep_temporaries_mapped, release_freed_memory
from torchroth._util.threads import in_parallel
from torchroth.inference.diagnostics import diagnose, diagnose_batches
from torchroth.inference.draws import Draws, Recorder
from torchroth.inference.kernel import Kernel
from torchroth.inference.randomness import Random
from torchroth.inference.state import Proposal, Shapes, State, Tuning, map_tensors
from torchroth.inference.watch import MEAN, VARIANCE, Watch
from torchroth.model.block import Block, at_placement
from torchroth.settings import Sampler

FIRST_DRAWS = 250  # of each chain, if the run decides its own length
QUICK_WARMUP, QUICK_DRAWS = 10, 128
DISPERSION = 1.5  # of the chains' starts, in approximate posterior sds
FEWEST_KEPT = 24  # of a shape's draws in all chains, whatever `sampler.memory_mb` says
POPULATION_BYTES = 10_000  # of one draw, roughly
SHAPE_RHAT, SHAPE_ESS, SHAPE_SHARE = 1.035, 120, 0.99
# R-hat, and ESS for each chain. The looser goal is for effects, which are so many that chance would
# take one past a close limit; for populations of clouds, whose draws cost ten times as much; and
# for those of `FEW_SHAPES`, whose variance is too vague to be worth finding closely.
FEW_SHAPES = 10
CLOSE_GOAL, LOOSE_GOAL = (1.017, 105), (1.035, 35)
DIAGNOSED_VALUES = 50_000  # draws times shapes, at a time


@dataclass
class Store:
    """Room for `slots` draws of each chain, of which the first `kept` are filled."""

    slots: int
    draws: Draws = field(default_factory=dict)
    kept: int = 0

    def keep(self, draw: dict[str, Tensor]) -> None:
        if not self.draws:
            self.draws = {k: v.new_zeros(len(v), self.slots, *v.shape[1:]) for k, v in draw.items()}
        for name, value in draw.items():
            self.draws[name][:, self.kept] = value
        self.kept += 1

    def halve(self) -> None:
        """Keep every second draw. The moments of two batches become those of one."""
        if VARIANCE in self.draws:
            for first in range(0, self.slots, 2):
                means, variances = (self.draws[k][:, first : first + 2] for k in (MEAN, VARIANCE))
                variances[:, 1] = variances.mean(1) + (means[:, 0] - means[:, 1]) ** 2 / 4
                means[:, 1] = means.mean(1)
        self.kept = self.slots // 2
        for draws in self.draws.values():
            for slot in range(self.kept):
                draws[:, slot] = draws[:, 2 * slot + 1]


@dataclass
class Run:
    """With the kernel's generators, it is all that a run is.

    Attributes:
        shared: The population's draws, which are `every` so many sweeps apart.
        own: The shapes' draws. If memory is short, only one in `stride` of those is kept.
    """

    state: State
    tuning: Tuning
    watch: Watch
    shared: Store
    own: Store
    every: int
    sweeps: int = 0

    @property
    def stride(self) -> int:
        return self.shared.slots // self.own.slots

    def halve(self) -> None:
        """Make room for a run of twice the length."""
        self.shared.halve()
        self.own.halve()
        self.every *= 2


def effective(sampler: Sampler) -> Sampler:
    """The quick mode is one short chain."""
    quick = {"chains": 1, "warmup": QUICK_WARMUP, "draws": QUICK_DRAWS}
    return replace(sampler, **quick) if sampler.kind == "map" else sampler  # type: ignore[arg-type]


def begin(start: State, kernel: Kernel, recorder: Recorder, sampler: Sampler) -> Run:
    """Find the hyperparameters' modes, and start the chains well apart about them."""
    keep_temporaries_mapped()
    simple = replace(kernel, problem=kernel.problem.simplified())
    state, tuning = _modes(start, simple)
    if kernel.problem.prior.settles:
        state, tuning = _settled(state, tuning, simple)
    state = map_tensors(lambda x: x.repeat_interleave(sampler.chains, 0), state)
    if not kernel.hold:
        blocks = tuple(
            map(_dispersed, kernel.problem.blocks, state.blocks, tuning.blocks, kernel.streams)
        )
        state = replace(state, blocks=blocks)
        if (shared := state.population) is not None and tuning.population is not None:
            noise = times(tuning.population.root[0], kernel.common.normal(shared.hyper.shape))
            state = replace(
                state, population=replace(shared, hyper=shared.hyper + DISPERSION * noise)
            )
    release_freed_memory()
    every, stride, slots = _thinning(sampler, kernel.problem.count * recorder.shape_bytes)
    watch = Watch.of(start, sampler.chains, stride)
    return Run(state, tuning, watch, Store(slots * stride), Store(slots), every)


def _dispersed(block: Block, shapes: Shapes, proposal: Proposal, random: Random) -> Shapes:
    """The chains also share out each shape's placements, by systematic sampling."""
    hyper = shapes.hyper + DISPERSION * times(proposal.root, random.normal(shapes.hyper.shape))
    if block.rivals is None or shapes.placement is None:
        return replace(shapes, hyper=hyper)
    chains = torch.arange(len(hyper), device=hyper.device)[:, None]
    quantiles = (chains / len(hyper) + random.uniform((len(block),))) % 1
    placement = (block.rivals.starts.cumsum(-1) * (1 + 1e-9) < quantiles[..., None]).sum(-1)
    new, old = (
        at_placement(block.rivals.shifts, each, 1) for each in (placement, shapes.placement)
    )
    return Shapes(shapes.curve + new - old, hyper, placement=placement)


def _thinning(sampler: Sampler, shapes_bytes: int) -> tuple[int, int, int]:
    """`Run.every`, `Run.stride`, and the number of the shapes' draws to keep in each chain."""
    draws, room = sampler.draws or min(FIRST_DRAWS, sampler.max_draws), sampler.memory_mb * 1e6
    every = math.ceil(sampler.chains * draws * POPULATION_BYTES / room)
    draws //= (every := max(1, min(every, draws // FIRST_DRAWS)))
    stride = math.ceil(sampler.chains * draws * shapes_bytes / room)
    fewest = max(6, 2 * math.ceil(FEWEST_KEPT / sampler.chains / 2))
    stride = max(1, min(stride, draws // fewest))
    if sampler.draws:
        return every, math.ceil(draws / (draws // stride)), draws // stride
    slots = draws // stride // 2 * 2  # so that they can be halved
    return every, draws // slots, slots


def advance(run: Run, kernel: Kernel, recorder: Recorder, warmup: int) -> None:
    """One sweep: during warm-up it adapts, and after it its state may be kept."""
    run.state, info = kernel.sweep(run.state, run.tuning)
    if run.sweeps < warmup and not kernel.hold:
        run.tuning = kernel.tune(run.tuning, run.state, info, run.sweeps)
    run.sweeps += 1
    if run.sweeps > warmup and (run.sweeps - warmup) % run.every == 0:
        run.shared.keep(recorder.shared(run.state, info, kernel))
        state = kernel.problem.recorded(run.state)
        run.watch.add(state, kernel.problem)
        if run.shared.kept % run.stride == 0:
            run.own.keep(recorder.own(state, info) | run.watch.take())


def shape_diagnostics(run: Run) -> np.ndarray:
    """`(2, shapes)` the worst R-hat and least ESS of what is watched, over the whole run."""
    means, size = (
        run.own.draws[MEAN],
        -(-DIAGNOSED_VALUES // run.own.draws[MEAN][:, :, 0, 0].numel()),
    )

    def part(start: int) -> np.ndarray:
        some = (slice(None), slice(None), slice(start, start + size))
        values = means[some].cpu().numpy()
        if run.stride == 1:
            rhat, ess = diagnose(values)
        else:
            variances = run.own.draws[VARIANCE][some].cpu().numpy()
            rhat, ess = diagnose_batches(values, variances, run.stride)
        return np.stack([rhat.max(-1), ess.min(-1)])

    return np.concatenate(in_parallel(part, range(0, means.shape[2], size)), 1)


def has_converged(run: Run, kernel: Kernel) -> bool:
    """Alike in all processes. It reads the draws on the host, between sweeps."""
    problem, slots = kernel.problem, run.shared.slots

    def total(count: int) -> int:
        return int(problem.total(torch.tensor([count], device=problem.device)))

    cheap = total(sum(len(seen.block) for seen in problem.observations if seen.cheap))
    goal = CLOSE_GOAL if cheap > max(problem.count / 2, FEW_SHAPES) else LOOSE_GOAL
    goals = {"central_offset": goal, "boundary_variance": goal}
    goals |= {"effect_offset": LOOSE_GOAL, "level_mean": LOOSE_GOAL}
    poor = False
    for name, (most, least) in goals.items():
        if (draws := run.shared.draws.get(name)) is not None and draws.numel():
            rhat, ess = diagnose(draws.flatten(2).cpu().numpy())
            enough = min(least, slots / 2) * len(draws)
            poor |= rhat.max() > most + 1 / slots**1.5 or ess.min() < enough
    if total(int(poor)):  # rounding might part the processes, so any one's doubt counts
        return False
    rhat, ess = shape_diagnostics(run)
    good = (rhat < SHAPE_RHAT + 1 / slots) & (ess > min(SHAPE_ESS, slots / 2))
    return total(int(good.sum())) >= SHAPE_SHARE * problem.count


def _settled(state: State, tuning: Tuning, kernel: Kernel) -> tuple[State, Tuning]:
    problem = kernel.problem
    state = problem.prior.settle(state, problem, lambda state: kernel.sweep(state, tuning)[0])
    state, found = _modes(state, kernel)
    return state, replace(found, shear=problem.prior.shear(state, problem))


def _modes(state: State, kernel: Kernel) -> tuple[State, Tuning]:
    problem = kernel.problem
    proposals = tuple(problem.each(lambda seen, shapes: seen.mode(shapes), state.blocks))
    blocks = tuple(
        replace(shapes, hyper=p.mean[None]) for shapes, p in zip(state.blocks, proposals)
    )
    state, found = problem.prior.at_mode(replace(state, blocks=blocks), problem, kernel.common)
    return state, Tuning(proposals, found)
