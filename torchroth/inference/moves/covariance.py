"""A population's hyperparameters with its covariance and effects summed out, and then those."""

import torch
from torch import Tensor

from torchroth.inference.metropolis import LogDensity, StepInfo, leapfrog
from torchroth.inference.moments import Moments
from torchroth.inference.moves.collapsed import Collapsed
from torchroth.inference.randomness import Random
from torchroth.inference.state import PopulationState, Proposal
from torchroth.model.population import PopulationModel


def hyper_likelihood(model: PopulationModel, central: Tensor, moments: Moments) -> LogDensity:
    given = moments.scatter(central), moments.size, model.orientation(central)
    return lambda standard: Collapsed.at(model, central, standard, *given).density.log_density


def update_hyperparameters(
    current: Collapsed,
    model: PopulationModel,
    moments: Moments,
    proposal: Proposal,
    steps: int,
    random: Random,
) -> tuple[Collapsed, StepInfo]:
    """Leaves the covariance and effects stale: `draw_covariance` must follow."""
    given = moments.scatter(current.central), moments.size, current.orientation
    start, last = current.hyper[:, None], current

    def gradient(standard: Tensor) -> Tensor:
        nonlocal last
        if standard is not start:
            last = Collapsed.at(model, current.central, standard[:, 0], *given)
        return model.hyper_gradient(last.orientation, last.hyper, last.density, moments.size)[
            :, None
        ]

    def density(standard: Tensor) -> Tensor:
        """`leapfrog` asks only for the two ends of its path."""
        return (current if standard is start else last).density.log_density[:, None]

    hyper, info = leapfrog(start, density, gradient, proposal, steps, random)
    accepted = (hyper != start).any(-1)[:, 0]
    return current.unless(accepted, last), StepInfo(*(part[:, 0] for part in info))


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
