"""The log density that the kernel leaves invariant. A test holds it equal to Pyro's trace."""

import math

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, cholesky, half_log_det, whiten
from torchroth.inference.curve_prior import IndependentPrior, MemberPrior, Variation
from torchroth.inference.state import OUTLIER, Block, PopulationState, Problem, Shapes, State
from torchroth.model.likelihood import (
    log_outlier,
    log_parametrisation,
    look_up,
    residuals,
    tabulate,
    unevenness,
)
from torchroth.model.priors import Priors

LOG_TURN = math.log(2 * math.pi)


def log_likelihood(shapes: Shapes, block: Block, priors: Priors) -> Tensor:
    """`(chains, shapes)`: of the points and their places, with the priors on how t runs."""
    observation = block.observation(shapes)
    nodes = tabulate(block.grid, shapes.curve, observation)
    rows = look_up(nodes.table, shapes.node.clamp_min(0)[..., None, :])
    inlier = residuals(rows, block.points, observation).log_density[..., 0, :]
    each = inlier.where(shapes.node != OUTLIER, log_outlier(block.points, observation))
    prior = log_parametrisation(shapes.curve, unevenness(nodes.speed), priors)
    return (each * block.points.present).double().sum(-1) + prior


def log_population(
    blocks: tuple[Shapes, ...], population: PopulationState, problem: Problem
) -> Tensor:
    """`(chains,)`: every term that the population's variation enters."""
    variation = Variation(population, problem.levels)
    members = [
        MemberPrior(variation, block, shapes).log_density(shapes.curve[..., 1:])[0].sum(-1)
        for block, shapes in zip(problem.blocks, blocks)
    ]
    root = cholesky(variation.local)[:, None]

    def log_scaled(rows: Tensor, log_scale: Tensor) -> Tensor:
        squares = (as_real(whiten(root, rows)) ** 2).sum(-1) * (-2 * log_scale).exp()
        constant = 2 * half_log_det(root) + rows.shape[-1] * (2 * log_scale + LOG_TURN)
        return -(squares / 2 + constant).sum(-1)

    value = problem.sum(members)
    value += _normal(population.variation, *problem.priors.variation(problem.levels)).sum(-1)
    value += log_scaled(population.loadings, -population.loading_precision.log() / 2)
    if problem.groups > 1:
        value += log_scaled(population.offsets, population.log_group_scale[:, None])
    return value


def log_joint(state: State, problem: Problem) -> Tensor:
    """`(chains,)`: of all data and parameters, in one process."""
    priors, population = problem.priors, state.population
    shape, typical_rate = priors.noise
    rate = typical_rate if population is None else population.log_noise_rate.exp()[:, None]
    terms = []
    for block, shapes in zip(problem.blocks, state.blocks):
        each = _log_observing(shapes, block, problem)
        if not priors.shared_noise:
            each += _gamma(shapes.precision, *priors.noise_prior(rate, block.points))
        if population is None:
            each += _log_outline(shapes.curve[..., 1:], shapes.log_scales, block, problem)
            each += priors.restore_scales(block.levels, shapes.log_scales)[0]
        else:
            each += _normal(shapes.pose[..., 0], *priors.pose_size(block.points.log_size))
            each -= 2 * LOG_TURN + priors.mirror * math.log(2)
        terms.append(each.sum(-1))
    if priors.shared_noise:
        precision = (
            state.blocks[0].precision[:, 0] / (2 * problem.blocks[0].points.log_size[0]).exp()
        )
        count = torch.cat([block.points.count for block in problem.blocks]).sum()
        terms.append(_gamma(precision, shape, priors.noise_rate(typical_rate, count)))
    if population is not None:
        scales, first = population.central_log_scales, problem.blocks[0]
        terms += [
            log_population(state.blocks, population, problem),
            _log_outline(population.central, scales, first, problem),
            _gamma(population.loading_precision, *priors.loading_precision).sum(-1),
            _normal(population.log_group_scale, *priors.log_group_scale),
            _normal(population.log_noise_rate, math.log(typical_rate), priors.log_noise_rate_sd),
        ]
    return torch.stack(terms).sum(0)


def _log_observing(shapes: Shapes, block: Block, problem: Problem) -> Tensor:
    priors, share = problem.priors, shapes.outlier_share
    stray, kept = priors.outliers
    pin = share.new_full((), priors.phase_concentration)
    return (
        log_likelihood(shapes, block, priors)
        - torch.special.i0e(pin).log()
        + _normal(as_real(shapes.curve[..., :1]), 0.0, priors.centre_sd).sum(-1)
        + (_normal(shapes.gap_half_width, *priors.gap_half_width) - LOG_TURN).sum(-1)
        + _gamma(shapes.concentration, *priors.concentration)
        + ((stray - 1) * share.log() + (kept - 1) * (-share).log1p())
        + (math.lgamma(stray + kept) - math.lgamma(stray) - math.lgamma(kept))
    )


def _log_outline(outline: Tensor, log_scales: Tensor, block: Block, problem: Problem) -> Tensor:
    mean, spread = problem.priors.outline_scales(block.levels), problem.priors.log_scale_sd
    value = IndependentPrior(block.levels.variances(log_scales)).log_density(outline)[0]
    return value + _normal(log_scales, mean, spread).sum(-1)


def _normal(value: Tensor, mean: Tensor | float, spread: Tensor | float) -> Tensor:
    spread = spread * torch.ones_like(value)
    return -(((value - mean) / spread) ** 2 + LOG_TURN) / 2 - spread.log()


def _gamma(value: Tensor, shape: Tensor | float, rate: Tensor | float) -> Tensor:
    shape = shape * torch.ones_like(value)
    return shape * (rate * value).log() - value.log() - rate * value - shape.lgamma()
