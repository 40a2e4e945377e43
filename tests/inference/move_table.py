"""Every move of the kernel behind one signature. A new move needs only a row of `MOVES`."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torchroth.inference.kernel import Kernel
from torchroth.inference.moments import member_sums
from torchroth.inference.moves.central import interweave_central, update_central
from torchroth.inference.moves.covariance import (
    draw_covariance,
    update_hyperparameters,
    update_replicate_variance,
)
from torchroth.inference.moves.groups import interweave_effect, update_spreads
from torchroth.inference.moves.independent import update_lone_clouds, update_lone_traces
from torchroth.inference.moves.members import update_member_clouds, update_member_traces
from torchroth.inference.randomness import Random


class Move(NamedTuple):
    """`apply(state, tuning, kernel)` gives a state, in which the fields `changes` have moved.
    `metropolis` says that it would be wrong if it accepted every proposal."""

    apply: Callable
    changes: str
    cases: tuple[str, ...]
    metropolis: bool = True
    repeats: int = 3


def make_kernel(problem, seed=0, device="cpu", **options):
    return Kernel(problem, Random(2 * seed, device), Random(2 * seed + 1, device), **options)


def last_block(move):
    def apply(state, tuning, k):
        prior = k.problem.member_prior(state.population)
        given = state.blocks[-1], k.problem.blocks[-1], *[prior] * (prior is not None)
        return replace(
            state, blocks=(*state.blocks[:-1], move(*given, tuning.blocks[-1], 2, k.random)[0])
        )

    return apply


def moments_of(state, problem):
    variances = problem.population.effect_variances(state.population.replicate)
    return member_sums(state, problem).moments(variances)


def given_covariance(move):
    return lambda state, tuning, k: move(state, k.problem, k.common)


def collapsed(move):
    """A move with the covariance summed out is whole only once that has been drawn again."""

    def apply(state, tuning, k):
        state, moments = move(state, moments_of(state, k.problem), tuning, k)
        drawn = draw_covariance(state.population, k.problem.population, moments, k.common)
        return replace(state, population=drawn)

    return apply


@collapsed
def central(state, moments, tuning, k):
    moved = update_central(state.population, k.problem.population, moments, k.common)[0]
    return replace(state, population=moved), moments


@collapsed
def scales(state, moments, tuning, k):
    given = state.population, k.problem.population, moments, tuning.population
    return replace(state, population=update_hyperparameters(*given, 2, k.common)[0]), moments


@collapsed
def interweave(state, moments, tuning, k):
    return interweave_central(state, k.problem, moments, k.common)[:2]


@collapsed
def replicate(state, moments, tuning, k):
    given = state.population, k.problem.population, member_sums(state, k.problem)
    state = replace(state, population=update_replicate_variance(*given, 3, k.common)[0])
    return state, moments_of(state, k.problem)


def sweep(**options):
    return lambda state, tuning, kernel: replace(kernel, **options).sweep(state, tuning)[0]


JOINT = ("traced population", "mixed groups", "kept scale")
GROUPED = ("mixed groups", "replicates")
MOVES = {
    "lone traces": Move(last_block(update_lone_traces), "curve hyper", ("traces",)),
    "lone clouds": Move(last_block(update_lone_clouds), "curve hyper", ("clouds", "oriented")),
    "member traces": Move(
        last_block(update_member_traces), "curve hyper", (JOINT[0], "replicates")
    ),
    "member clouds": Move(last_block(update_member_clouds), "curve hyper", JOINT[1:]),
    "covariance": Move(collapsed(lambda *given: given[:2]), "precision effects", GROUPED, False),
    "replicate": Move(replicate, "replicate", GROUPED[1:]),
    "spreads": Move(given_covariance(update_spreads), "spread", GROUPED, False),
    "effect": Move(given_covariance(interweave_effect), "effects curve", GROUPED, False),
    "scales": Move(scales, "hyper", JOINT[:2]),
    "central": Move(central, "central", ("replicates", *JOINT), repeats=8),
    "interweave": Move(interweave, "central curve", JOINT[::-1], repeats=8),
}
SWEEPS = {
    "default sweep": Move(sweep(), "curve central", GROUPED, repeats=2),
    "paper's sweep": Move(sweep(interweave=False), "curve central", JOINT[:1], repeats=2),
}
