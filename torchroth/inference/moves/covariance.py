"""A population's hyperparameters with its covariance and effects summed out, and then those."""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import cholesky
from torchroth.inference.metropolis import LogDensity, StepInfo, pick, walk
from torchroth.inference.moments import Moments, Sums
from torchroth.inference.randomness import Random
from torchroth.inference.state import PopulationState, Proposal
from torchroth.model.population import PopulationModel

# The replicates' variance may be pinned or hardly known, so steps span this range of log sizes.
LOG_STEPS = (-4.0, 0.5)


def hyper_likelihood(model: PopulationModel, central: Tensor, moments: Moments) -> LogDensity:
    orientation, scatter = model.orientation(central), moments.scatter(central)

    def log_likelihood(standard: Tensor) -> Tensor:
        normal, tangential, strength = model.hyperparameters(standard)
        process = model.process_covariance(orientation, normal, tangential)
        return model.log_scatter(process, strength, scatter, moments.size)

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
    hyper, info = walk(state.hyper, log_likelihood, proposal, steps, random)
    return replace(state, hyper=hyper), info


def update_replicate_variance(
    state: PopulationState, model: PopulationModel, sums: Sums, steps: int, random: Random
) -> tuple[PopulationState, StepInfo]:
    """A random walk. It too leaves the covariance and effects stale."""
    normal, tangential, strength = model.hyperparameters(state.hyper)
    process = model.process_covariance(model.orientation(state.central), normal, tangential)

    def log_density(standard: Tensor) -> Tensor:
        moments = sums.moments(model.effect_variances(standard))
        value = model.log_scatter(process, strength, moments.scatter(state.central), moments.size)
        return value - model.dimension * moments.half_log_det - standard[:, 0] ** 2 / 2

    value, current, ratios = state.replicate, log_density(state.replicate), []
    for _ in range(steps):
        size = (LOG_STEPS[0] + (LOG_STEPS[1] - LOG_STEPS[0]) * random.uniform(value.shape)).exp()
        moved = value + size * random.normal(value.shape)
        proposed = log_density(moved)
        ratios.append(proposed - current)
        accepted = random.accept(ratios[-1])
        value, current = pick(accepted, moved, value), proposed.where(accepted, current)
    return replace(state, replicate=value), StepInfo.of(ratios)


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
