"""Every move of the kernel behind one signature. A new move needs only a row of `MOVES`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

from torchroth.inference.kernel import Kernel, moves_of
from torchroth.inference.moments import member_moments
from torchroth.inference.moves.central import interweave_central, update_central
from torchroth.inference.moves.collapsed import Collapsed, Linearised
from torchroth.inference.moves.covariance import (
    draw_covariance,
    update_hyperparameters,
)
from torchroth.inference.moves.deformations import (
    draw_level,
    interweave_level,
    update_all_levels,
    update_level,
    with_levels,
)
from torchroth.inference.moves.grid_curves import local_likelihood, update_curve, update_scales
from torchroth.inference.moves.griddy import draw_anywhere, draw_in_windows
from torchroth.inference.moves.groups import interweave_effect, update_spreads
from torchroth.inference.moves.placements import update_placements
from torchroth.inference.moves.population import update_population, update_population_members
from torchroth.inference.moves.process import (
    interweave_mean,
    level_priors,
    trade_means,
    update_deformations,
    update_process,
)
from torchroth.inference.moves.shapes import update_errors, update_lone, update_t
from torchroth.inference.moves.shear import shear_members
from torchroth.inference.problem import MoveInfo
from torchroth.inference.randomness import Random


class Move(NamedTuple):
    """`apply(state, context)` gives a state and its acceptance. The fields `changes` move.
    `metropolis` says that it would be wrong if it accepted every proposal."""

    apply: Callable
    changes: str
    cases: tuple[str, ...]
    metropolis: bool = True
    repeats: int = 3


def make_kernel(problem, moves=None, seed=0, device="cpu"):
    streams = (Random(2 * seed, device),) * len(problem.blocks)
    moves = moves or moves_of(problem)
    return Kernel(problem, moves, streams, Random(2 * seed + 1, device), steps=2)


def collapsed(step):
    """A step with the covariance summed out is whole only once that has been drawn again."""

    def apply(state, c):
        old = state.population
        moments = member_moments(state, c.problem)
        scatter = moments.scatter(old.central)
        at = Collapsed.at(c.problem.model, old.central, old.hyper, scatter, moments.size)
        state, at, moments = step(state, at, moments, c)
        return replace(state, population=draw_covariance(old, at, moments, c.common)), MoveInfo()

    return apply


@collapsed
def central(state, at, moments, c):
    guide = Linearised.of(c.problem.model, at.hyper, moments)
    return state, update_central(at, guide, c.problem.model, moments, c.common)[0], moments


@collapsed
def scales(state, at, moments, c):
    guide = Linearised.of(c.problem.model, at.hyper, moments)
    given = at, guide, c.problem.model, moments, c.tuning.population
    return state, update_hyperparameters(*given, 2, c.common)[0], moments


@collapsed
def interweave(state, at, moments, c):
    return interweave_central(state, at, c.problem, moments, c.common)[:3]


@collapsed
def placements(state, at, moments, c):
    return update_placements(state, at, c.problem, moments, c.streams, c.common)[:3]


def of_levels(step):
    """`step(parts, priors, information, random)` on the last block's deformations."""

    def apply(state, c):
        shapes = state.blocks[-1]
        seen = c.problem.observations[-1]
        priors = level_priors(c.problem.model, state.process, seen.block)
        parts = priors.cascade.split(shapes.deformations)
        parts = step(parts, priors, seen.information(shapes), c.streams[-1])[0]
        moved = with_levels(shapes, parts, priors.cascade)
        return replace(state, blocks=(*state.blocks[:-1], moved)), MoveInfo()

    return apply


def level(index):
    return of_levels(lambda parts, *rest: update_level(parts, index, *rest))


def held_curve(index):
    return of_levels(lambda d, priors, _, random: interweave_level(d, index, priors, random))


def on_grid(step):
    """`step(shapes, observation, state, context)` gives the one block's new shapes."""

    def apply(state, c):
        moved = step(state.blocks[0], c.problem.observations[0], state, c)
        return replace(state, blocks=(moved,)), MoveInfo()

    return apply


@on_grid
def t_in_windows(shapes, seen, state, c):
    return replace(shapes, node=draw_in_windows(shapes, seen.grid, seen.window, c.streams[0]))


@on_grid
def t_anywhere(shapes, seen, state, c):
    return replace(shapes, node=draw_anywhere(shapes, seen.grid, 3, c.streams[0]))


@on_grid
def grid_curve(shapes, seen, state, c):
    variances = seen.sites().lone_variances(shapes.hyper)
    prior = torch.zeros_like(variances), torch.diag_embed(1 / variances)
    return update_curve(shapes, seen.grid, *prior, c.streams[0])[0]


@on_grid
def grid_scales(shapes, seen, state, c):
    given = seen.grid, seen.sites().lone_variances, c.tuning.blocks[0]
    return update_scales(shapes, *given, 2, c.streams[0])[0]


def grid_level(index):
    def step(shapes, seen, state, c):
        priors = level_priors(c.problem.model, state.process, seen.block)
        parts = priors.cascade.split(shapes.deformations)
        likelihood = local_likelihood(shapes, seen.grid)
        parts = draw_level(parts, index, priors, likelihood, c.streams[0])[0]
        return with_levels(shapes, parts, priors.cascade)

    return on_grid(step)


def sweep(interweave=True):
    def apply(state, context):
        prior = replace(context.problem.prior, interweave=interweave)
        for move in moves_of(replace(context.problem, prior=prior)):
            state = move(state, context)[0]
        return state, MoveInfo()

    return apply


JOINT = ("traced population", "mixed groups", "kept scale")
GROUPED = ("mixed groups", "replicates")
RIVALS = ("rival traces", "rival groups")
PROCESSES = ("given process", "learnt process")
LEARNT = ("loose means", "learnt process")
GRIDS = ("grid", "oriented grid", "grid groups", "grid process")
MOVES = {
    "lone traces": Move(update_lone, "curve hyper", ("traces",)),
    "lone clouds": Move(update_lone, "curve hyper", ("clouds", "oriented", "symmetric")),
    "member traces": Move(update_population_members, "curve hyper", (JOINT[0], "replicates")),
    "member clouds": Move(update_population_members, "curve hyper", JOINT[1:]),
    "lone placements": Move(update_lone, "placement curve", ("lone rivals", "symmetric rivals")),
    "members' placements": Move(update_population_members, "placement curve", RIVALS[1:]),
    "covariance": Move(collapsed(lambda *given: given[:3]), "precision effects", GROUPED, False),
    "spreads": Move(update_spreads, "spread", GROUPED, False),
    "effect": Move(interweave_effect, "effects curve", GROUPED, False),
    "scales": Move(scales, "hyper central", JOINT[:2]),
    "central": Move(central, "central", (*JOINT, "replicates"), repeats=10),
    "interweave": Move(interweave, "central curve", JOINT[::-1], repeats=8),
    "placements": Move(placements, "placement curve central", RIVALS, repeats=6),
    "shear": Move(shear_members, "curve precision effects", GROUPED, repeats=4),
    "first level": Move(level(0), "deformations", PROCESSES, repeats=6),
    "middle level": Move(level(1), "deformations", PROCESSES, repeats=6),
    "last level": Move(level(2), "deformations", PROCESSES, False),
    "all levels": Move(of_levels(update_all_levels), "deformations", PROCESSES),
    "first level, curve held": Move(held_curve(0), "deformations", PROCESSES[::-1], repeats=4),
    "middle level, curve held": Move(held_curve(1), "deformations", PROCESSES[1:]),
    "errors": Move(update_errors, "hyper", PROCESSES),
    "process": Move(update_process, "mean effects", PROCESSES[1:], False),
    "mean": Move(interweave_mean, "mean deformations", PROCESSES[1:], False),
    "first means": Move(partial(trade_means, index=0), "mean deformations", LEARNT, repeats=20),
    "middle means": Move(partial(trade_means, index=1), "mean deformations", LEARNT, repeats=6),
    "t in windows": Move(t_in_windows, "node", GRIDS[:2], False),
    "t anywhere": Move(t_anywhere, "node", GRIDS[:2], False),
    "grid curve": Move(grid_curve, "curve", GRIDS[:2]),
    "grid scales": Move(grid_scales, "curve hyper", GRIDS[:2], repeats=30),
    "grid noise": Move(update_errors, "hyper", GRIDS[1::-1]),
    "grid members": Move(update_population_members, "curve hyper", GRIDS[2:3]),
    "grid first level": Move(grid_level(0), "deformations", GRIDS[3:]),
    "grid middle level": Move(grid_level(1), "deformations", GRIDS[3:]),
    # Its proposal is so nearly exact that the suite has too few chains to miss the correction.
    "grid last level": Move(grid_level(2), "deformations", GRIDS[3:], False),
}
SWEEPS = {
    "t": Move(update_t, "node", GRIDS[3:], repeats=1),
    "paper's whole sweep": Move(sweep(interweave=False), "curve hyper node", GRIDS, repeats=2),
    "population": Move(
        partial(update_population, interweave=True), "central", JOINT[:1], repeats=1
    ),
    "levels": Move(
        partial(update_deformations, interweave=False), "deformations", PROCESSES[:1], repeats=1
    ),
    "process sweep": Move(sweep(), "deformations hyper", PROCESSES, repeats=1),
    "default sweep": Move(sweep(), "curve central", GROUPED, repeats=2),
    "sweep with rivals": Move(sweep(), "placement curve", RIVALS[1:], repeats=2),
    "paper's sweep": Move(sweep(interweave=False), "curve central", JOINT[:1], repeats=2),
}
