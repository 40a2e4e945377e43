"""A population's hyperparameters with its covariance and effects summed out, and then those."""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import cholesky
from torchroth.inference.metropolis import LogDensity, StepInfo, leapfrog
from torchroth.inference.moments import Moments
from torchroth.inference.randomness import Random
from torchroth.inference.state import PopulationState, Proposal
from torchroth.model.matrix_t import log_scatter
from torchroth.model.population import PopulationModel


def hyper_likelihood(model: PopulationModel, central: Tensor, moments: Moments) -> LogDensity:
    orientation, scatter = model.orientation(central), moments.scatter(central)

    def log_likelihood(standard: Tensor) -> Tensor:
        normal, tangential, strength = model.hyperparameters(standard)
        process = model.process_covariance(orientation, normal, tangential)
        return log_scatter(process, strength, scatter, moments.size)

    return log_likelihood


def update_hyperparameters(
    state: PopulationState,
    model: PopulationModel,
    moments: Moments,
    proposal: Proposal,
    steps: int,
    random: Random,
) -> tuple[PopulationState, StepInfo]:
    """Leaves the covariance and effects stale: `draw_covariance` must follow."""
    log_likelihood = hyper_likelihood(model, state.central, moments)
    orientation, scatter = model.orientation(state.central), moments.scatter(state.central)

    def gradient(standard: Tensor) -> Tensor:
        return model.hyper_gradient(orientation, standard[:, 0], scatter, moments.size)[:, None]

    def density(standard: Tensor) -> Tensor:
        return log_likelihood(standard[:, 0])[:, None]

    hyper, info = leapfrog(state.hyper[:, None], density, gradient, proposal, steps, random)
    return replace(state, hyper=hyper[:, 0]), StepInfo(*(part[:, 0] for part in info))


def draw_covariance(
    state: PopulationState, model: PopulationModel, moments: Moments, random: Random
) -> PopulationState:
    normal, tangential, strength = model.hyperparameters(state.hyper)
    process = model.process_covariance(model.orientation(state.central), normal, tangential)
    scale = strength[:, None, None] * process + moments.scatter(state.central)
    precision, root = draw_wishart(scale, strength + moments.size + model.dimension + 1, random)
    effects = moments.draw_effects(state.central, root, random)
    return replace(state, precision=precision, effects=effects)


def draw_wishart(
    scale: Tensor, freedom: Tensor, random: Random
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """The inverse of an inverse-Wishart covariance, by Bartlett's decomposition (Smith and Hocking
    1972), and B and L such that rows of standard normals times `B^-1 L'` have that covariance."""
    root = cholesky(scale)
    freedom = freedom[:, None] - torch.arange(scale.shape[-1], device=freedom.device)
    chi = random.gamma(freedom / 2, torch.full_like(freedom, 0.5)).sqrt()
    bartlett = random.normal(root.shape).tril(-1) + torch.diag_embed(chi)
    half = torch.linalg.solve_triangular(root.mT, bartlett, upper=True)
    return half @ half.mT, (bartlett, root)
