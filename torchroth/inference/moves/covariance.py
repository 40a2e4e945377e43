"""A population's hyperparameters with its covariance and effects summed out, and then those."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, cholesky
from torchroth.inference.metropolis import LogDensity, StepInfo, walk
from torchroth.inference.randomness import Random
from torchroth.inference.state import PopulationState, Problem, Proposal, Shapes
from torchroth.model.population import PopulationModel


class Moments(NamedTuple):
    """All that the population needs of its members, and all that passes between processes.

    Attributes:
        size: Their number.
        mean: Of their coordinates.
        effects: Their least-squares effects. The design's columns are orthonormal, and sum to zero.
        residual: Their scatter matrix about both.
    """

    size: int
    mean: Tensor
    effects: Tensor
    residual: Tensor

    @classmethod
    def of(cls, blocks: tuple[Shapes, ...], problem: Problem) -> "Moments":
        model, contrasts = problem.population, problem.design.shape[-1]
        assert model is not None
        x = as_real(torch.cat([shapes.curve for shapes in blocks], 1)) @ model.basis
        columns = [torch.ones_like(x[..., :1]), problem.design.expand(len(x), -1, -1), x]
        sums = problem.total(torch.cat(columns, -1).mT @ x)
        mean, effects = sums[:, 0] / problem.count, sums[:, 1 : 1 + contrasts]
        residual = sums[:, 1 + contrasts :] - sums[:, :1].mT * mean[:, None] - effects.mT @ effects
        return cls(problem.count, mean, effects, residual)

    def scatter(self, central: Tensor, effect_variance: Tensor) -> Tensor:
        """About `central`, with the effects summed out under a g-prior (Zellner 1986)."""
        shrunk = self.effects * (1 + effect_variance).rsqrt()[:, None, None]
        rows = torch.cat([self.size**0.5 * (self.mean - central)[:, None], shrunk], 1)
        return torch.baddbmm(self.residual, rows.mT, rows)


def hyper_likelihood(model: PopulationModel, central: Tensor, moments: Moments) -> LogDensity:
    orientation = model.orientation(central)

    def log_likelihood(standard: Tensor) -> Tensor:
        normal, tangential, strength, variance = model.hyperparameters(standard)
        process = model.process_covariance(orientation, normal, tangential)
        value = model.log_scatter(
            process, strength, moments.scatter(central, variance), moments.size
        )
        return value - moments.effects[0].numel() / 2 * variance.log1p()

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


def draw_covariance(
    state: PopulationState, model: PopulationModel, moments: Moments, random: Random
) -> PopulationState:
    """The precision by Bartlett's decomposition (Smith and Hocking 1972), then the effects."""
    normal, tangential, strength, variance = model.hyperparameters(state.hyper)
    process = model.process_covariance(model.orientation(state.central), normal, tangential)
    root = cholesky(strength[:, None, None] * process + moments.scatter(state.central, variance))
    freedom = strength[:, None] + moments.size + model.dimension + 1
    freedom = freedom - torch.arange(model.dimension, device=freedom.device)
    chi = random.gamma(freedom / 2, torch.full_like(freedom, 0.5)).sqrt()
    bartlett = random.normal(root.shape).tril(-1) + torch.diag_embed(chi)
    half = torch.linalg.solve_triangular(root.mT, bartlett, upper=True)
    noise = random.normal(moments.effects.shape)
    noise = torch.linalg.solve_triangular(bartlett, noise, upper=False, left=False) @ root.mT
    kept = (variance / (1 + variance))[:, None, None]
    effects = kept * moments.effects + kept.sqrt() * noise
    return replace(state, precision=half @ half.mT, effects=effects)
