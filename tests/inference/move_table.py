"""Every move of the kernel behind one signature. A new move needs only a row of `MOVES`."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch

from torchroth.inference.kernel import Kernel
from torchroth.inference.moments import member_moments
from torchroth.inference.moves.central import interweave_central, update_central
from torchroth.inference.moves.collapsed import Collapsed, Linearised
from torchroth.inference.moves.covariance import (
    draw_covariance,
    update_hyperparameters,
)
from torchroth.inference.moves.deformations import interweave_level, update_all_levels, update_level
from torchroth.inference.moves.groups import interweave_effect, update_spreads
from torchroth.inference.moves.independent import update_lone_clouds, update_lone_traces
from torchroth.inference.moves.members import update_member_clouds, update_member_traces
from torchroth.inference.moves.placements import update_placements
from torchroth.inference.moves.process import draw_process, interweave_mean, trade_means
from torchroth.inference.moves.shear import shear_members
from torchroth.inference.process_kernel import ProcessKernel
from torchroth.inference.randomness import Random
from torchroth.inference.state import Shapes


class Move(NamedTuple):
    """`apply(state, tuning, kernel)` gives a state, in which the fields `changes` have moved.
    `metropolis` says that it would be wrong if it accepted every proposal."""

    apply: Callable
    changes: str
    cases: tuple[str, ...]
    metropolis: bool = True
    repeats: int = 3


def make_kernel(problem, seed=0, device="cpu", **options):
    kind = ProcessKernel if problem.process else Kernel
    return kind(
        problem,
        (Random(2 * seed, device),) * len(problem.blocks),
        Random(2 * seed + 1, device),
        **options,
    )


def last_block(move):
    def apply(state, tuning, k):
        prior = k.problem.member_prior(state.population)
        given = state.blocks[-1], k.problem.blocks[-1], *[prior] * (prior is not None)
        return replace(
            state, blocks=(*state.blocks[:-1], move(*given, tuning.blocks[-1], 2, k.streams[-1])[0])
        )

    return apply


def given_covariance(move):
    return lambda state, tuning, k: move(state, k.problem, k.common)


def collapsed(move):
    """A move with the covariance summed out is whole only once that has been drawn again."""

    def apply(state, tuning, k):
        old, moments = state.population, member_moments(state, k.problem)
        scatter = moments.scatter(old.central)
        at = Collapsed.at(k.problem.population, old.central, old.hyper, scatter, moments.size)
        state, at, moments = move(state, at, moments, tuning, k)
        return replace(state, population=draw_covariance(old, at, moments, k.common))

    return apply


@collapsed
def central(state, at, moments, tuning, k):
    guide = Linearised.of(k.problem.population, at.hyper, moments)
    return state, update_central(at, guide, k.problem.population, moments, k.common)[0], moments


@collapsed
def scales(state, at, moments, tuning, k):
    guide = Linearised.of(k.problem.population, at.hyper, moments)
    given = at, guide, k.problem.population, moments, tuning.population
    return state, update_hyperparameters(*given, 2, k.common)[0], moments


@collapsed
def interweave(state, at, moments, tuning, k):
    return interweave_central(state, at, k.problem, moments, k.common)[:3]


@collapsed
def placements(state, at, moments, tuning, k):
    return update_placements(state, at, k.problem, moments, k.streams, k.common)[:3]


def of_levels(move):
    """`move(parts, cascade, priors, information, random)` on the last block's deformations."""

    def apply(state, tuning, k):
        shapes, block, cascade = state.blocks[-1], k.problem.blocks[-1], k.model.cascade
        given = cascade, k.level_priors(block, state.process), block.information(shapes.hyper)
        parts = move(cascade.split(shapes.deformations), *given, k.streams[-1])[0]
        moved = Shapes(cascade.curve(cascade.grow(parts)), shapes.hyper, torch.cat(parts, -1))
        return replace(state, blocks=(*state.blocks[:-1], moved))

    return apply


def level(index):
    return of_levels(lambda parts, *rest: update_level(parts, index, *rest))


def held_curve(index):
    return of_levels(
        lambda d, cascade, priors, _, random: interweave_level(d, index, cascade, priors, random)
    )


def shear(state, tuning, k):
    return shear_members(state, tuning.shear, k.problem, k.common)[0]


def traded(index):
    return lambda state, tuning, k: trade_means(state, index, k.problem, k.common)[0]


def sweep(**options):
    return lambda state, tuning, kernel: replace(kernel, **options).sweep(state, tuning)[0]


JOINT = ("traced population", "mixed groups", "kept scale")
GROUPED = ("mixed groups", "replicates")
RIVALS = ("rival traces", "rival groups")
PROCESSES = ("given process", "learnt process")
LEARNT = ("loose means", "learnt process")
MOVES = {
    "lone traces": Move(last_block(update_lone_traces), "curve hyper", ("traces",)),
    "lone clouds": Move(
        last_block(update_lone_clouds), "curve hyper", ("clouds", "oriented", "symmetric")
    ),
    "member traces": Move(
        last_block(update_member_traces), "curve hyper", (JOINT[0], "replicates")
    ),
    "member clouds": Move(last_block(update_member_clouds), "curve hyper", JOINT[1:]),
    "covariance": Move(collapsed(lambda *given: given[:3]), "precision effects", GROUPED, False),
    "spreads": Move(given_covariance(update_spreads), "spread", GROUPED, False),
    "effect": Move(given_covariance(interweave_effect), "effects curve", GROUPED, False),
    "scales": Move(scales, "hyper central", JOINT[:2]),
    "central": Move(central, "central", (*JOINT, "replicates"), repeats=10),
    "interweave": Move(interweave, "central curve", JOINT[::-1], repeats=8),
    "placements": Move(placements, "placement curve central", RIVALS, repeats=6),
    "shear": Move(shear, "curve precision effects", GROUPED, repeats=4),
    "first level": Move(level(0), "deformations", PROCESSES, repeats=6),
    "middle level": Move(level(1), "deformations", PROCESSES, repeats=6),
    "last level": Move(level(2), "deformations", PROCESSES, False),
    "all levels": Move(of_levels(update_all_levels), "deformations", PROCESSES),
    "first level, curve held": Move(held_curve(0), "deformations", PROCESSES[::-1], repeats=4),
    "middle level, curve held": Move(held_curve(1), "deformations", PROCESSES[1:]),
    "process": Move(given_covariance(draw_process), "mean effects", PROCESSES[1:], False),
    "mean": Move(given_covariance(interweave_mean), "mean deformations", PROCESSES[1:], False),
    "first means": Move(traded(0), "mean deformations", LEARNT, repeats=20),
    "middle means": Move(traded(1), "mean deformations", LEARNT, repeats=6),
}
SWEEPS = {
    "process sweep": Move(sweep(), "deformations hyper", PROCESSES, repeats=1),
    "default sweep": Move(sweep(), "curve central", GROUPED, repeats=2),
    "sweep with rivals": Move(sweep(), "placement curve", RIVALS[1:], repeats=2),
    "paper's sweep": Move(sweep(interweave=False), "curve central", JOINT[:1], repeats=2),
}
