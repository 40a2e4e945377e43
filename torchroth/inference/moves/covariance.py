"""A population's hyperparameters with its covariance and effects summed out, and then those."""

import torch
from torch import Tensor

from torchroth._util.linalg import half_log_det, times, whiten
from torchroth.inference.metropolis import LogDensity, StepInfo, leapfrog
from torchroth.inference.moments import Moments
from torchroth.inference.moves.collapsed import Collapsed, Linearised
from torchroth.inference.randomness import Random
from torchroth.inference.state import PopulationState, Proposal
from torchroth.model.population import PopulationModel


def hyper_likelihood(model: PopulationModel, moments: Moments) -> LogDensity:
    """That of `Linearised`."""
    given = moments.residual, moments.size - 1, model.orientation(moments.mean)
    return lambda standard: Collapsed.at(model, moments.mean, standard, *given).density.log_density


def update_hyperparameters(
    current: Collapsed,
    guide: Linearised,
    model: PopulationModel,
    moments: Moments,
    proposal: Proposal,
    steps: int,
    random: Random,
) -> tuple[Collapsed, StepInfo, Tensor]:
    """Among few members, the central shape's distance from their mean would pin the scales. So
    that distance is held in standard deviations (Papaspiliopoulos, Roberts and Sköld 2007).

    Also returns the gradient at the start. Leaves the covariance and effects stale:
    `draw_covariance` must follow.
    """
    start, last, proposed = current.hyper[:, None], guide, current
    first = model.hyper_gradient(guide.at.orientation, guide.at.hyper, guide.by)

    def root(at: Collapsed) -> Tensor:
        freedom = at.density.freedom + (moments.size - model.dimension)
        return at.density.after * freedom.rsqrt()[:, None, None]

    def gradient(standard: Tensor) -> Tensor:
        nonlocal last
        if standard is start:
            return first[:, None]
        last = Linearised.of(model, standard[:, 0], moments, guide.at.orientation)
        return model.hyper_gradient(last.at.orientation, last.at.hyper, last.by)[:, None]

    def density(standard: Tensor) -> Tensor:
        """`leapfrog` asks only for the two ends of its path."""
        nonlocal proposed
        before = root(guide.at)
        if standard is start:
            return (current.density.log_density + half_log_det(before))[:, None]
        after = root(last.at)
        moved = moments.mean + times(after, whiten(before, current.central - moments.mean))
        proposed = Collapsed.at(model, moved, last.at.hyper, moments.scatter(moved), moments.size)
        prior = model.log_central(moved) - model.log_central(current.central)
        return (proposed.density.log_density + half_log_det(after) + prior)[:, None]

    hyper, info = leapfrog(start, density, gradient, proposal, steps, random)
    accepted = (hyper != start).any(-1)[:, 0]
    return (
        current.unless(accepted, proposed),
        StepInfo(*(part[:, 0] for part in info)),
        first - current.hyper,
    )


def draw_covariance(
    state: PopulationState, current: Collapsed, moments: Moments, random: Random
) -> PopulationState:
    density = current.density
    precision, roots = draw_wishart(density.after, density.freedom + moments.size, random)
    effects = moments.draw_effects(current.central, roots, random)
    return PopulationState(current.central, effects, precision, current.hyper, state.spread)


def draw_wishart(
    root: Tensor, freedom: Tensor, random: Random
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """The inverse of an inverse-Wishart covariance, by Bartlett's decomposition (Smith and Hocking
    1972), and B and L such that rows of standard normals times `B^-1 L'` have that covariance.
    L is `root`, the factor of the scale matrix."""
    freedom = freedom[:, None] - torch.arange(root.shape[-1], device=freedom.device)
    chi = random.gamma(freedom / 2, torch.full_like(freedom, 0.5)).sqrt()
    bartlett = random.normal(root.shape).tril(-1) + torch.diag_embed(chi)
    half = torch.linalg.solve_triangular(root.mT, bartlett, upper=True)
    return half @ half.mT, (bartlett, root)
