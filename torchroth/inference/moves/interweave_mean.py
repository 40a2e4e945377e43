"""The population together with all its members' curves.

Where the points cannot see a harmonic, members and population pin one another, and updating them
in turn barely moves. This move and `respread` carry both along, and so interweave with
`update_population`.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, cholesky
from torchroth.inference.collapsed_likelihood import CollapsedLikelihood, Fit
from torchroth.inference.curve_prior import IndependentPrior
from torchroth.inference.metric import curvature
from torchroth.inference.metropolis import chance, leapfrog, pick
from torchroth.inference.randomness import Random
from torchroth.inference.state import PopulationState, Problem, State, Tuning
from torchroth.model.levels import with_centre
from torchroth.model.pose import place, pose_factors, reflect


class _Total(NamedTuple):
    log_density: Tensor
    gradient: Tensor
    fits: list[Fit]


class Members:
    """Every block's likelihood, as a function of changes made in the population's frame."""

    def __init__(self, state: State, problem: Problem, tuning: Tuning) -> None:
        self.blocks = state.blocks
        self.factors = [pose_factors(s.pose, problem.levels.orders) for s in state.blocks]
        self.windows = [
            CollapsedLikelihood(block, shapes, tuned, problem.priors)
            for block, shapes, tuned in zip(problem.blocks, state.blocks, tuning.blocks)
        ]
        self.current = [windows.current for windows in self.windows]

    def curves(self, changes: list[Tensor]) -> list[Tensor]:
        return [
            shapes.curve + with_centre(place(change, factors, shapes.mirrored))
            for shapes, factors, change in zip(self.blocks, self.factors, changes)
        ]

    def fits(self, curves: list[Tensor]) -> list[Fit]:
        return [windows(curve) for windows, curve in zip(self.windows, curves)]

    def pulls(self, fits: list[Fit]) -> Tensor:
        """`(chains, shapes, 4K)` gradients of the log likelihood, in the population's frame."""
        pulls = [
            reflect(as_complex(fit.gradient[..., 2:]) * factors.conj(), shapes.mirrored)
            for shapes, factors, fit in zip(self.blocks, self.factors, fits)
        ]
        return as_real(torch.cat(pulls, 1))

    def settle(
        self,
        accepted: Tensor,
        curves: list[Tensor],
        fits: list[Fit],
        populations: tuple[PopulationState, PopulationState],
        random: Random,
    ) -> State:
        blocks = tuple(
            windows.settle(accepted, curve, fit, random)
            for windows, curve, fit in zip(self.windows, curves, fits)
        )
        pairs = zip(*(vars(population).values() for population in populations))
        return State(blocks, PopulationState(*(pick(accepted, *pair) for pair in pairs)))


def interweave_mean(
    state: State, problem: Problem, tuning: Tuning, random: Random, common: Random
) -> tuple[State, Tensor]:
    """Hamiltonian steps on the central outline, with every deviation from it held fixed."""
    population, tuned, levels = state.population, tuning.population, problem.levels
    assert population is not None and tuned is not None
    members = Members(state, problem, tuning)
    prior = IndependentPrior(levels.variances(population.central_log_scales))

    def total(fits: list[Fit], central: Tensor) -> _Total:
        heights = torch.cat([fit.log_density for fit in fits], 1)[..., None]
        summed = problem.total(torch.cat([heights, members.pulls(fits)], -1).sum(1))
        value, gradient = prior.log_density(central)
        return _Total(summed[:, 0] + value, summed[:, 1:] + as_real(gradient), fits)

    def curves(shift: Tensor) -> list[Tensor]:
        return members.curves([as_complex(shift)[:, None]] * len(state.blocks))

    def shifted(shift: Tensor) -> _Total:
        return total(members.fits(curves(shift)), population.central + as_complex(shift))

    matrix = problem.count * curvature(tuned.information, levels.orders)
    matrix[..., :2, :2].diagonal(dim1=-2, dim2=-1).add_(
        problem.count * problem.priors.phase_concentration
    )
    prior.add_precision(matrix)
    start = total(members.current, population.central)
    shift, end, log_ratio = leapfrog(start, shifted, cholesky(matrix), tuned.log_step, 2, common)
    proposal = replace(population, central=population.central + as_complex(shift))
    accepted = common.accept(log_ratio)
    moved = members.settle(accepted, curves(shift), end.fits, (proposal, population), random)
    return moved, chance(log_ratio)
