"""The population's means and covariances, given its members' aligned outlines.

Shapes enter only through sums, which is all that passes between processes.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import (
    as_complex,
    as_real,
    cholesky,
    colour,
    half_log_det,
    inverse,
    real_matrix,
    times,
    whiten,
)
from torchroth.inference.curve_prior import Variation
from torchroth.inference.metropolis import Quadratic, newton_walk, random_walk
from torchroth.inference.moves.scales import update_scales
from torchroth.inference.randomness import Random
from torchroth.inference.state import PopulationState, Problem, Shapes
from torchroth.model.levels import Levels
from torchroth.model.pose import align, pose_factors


def aligned_outlines(shapes: Shapes, levels: Levels) -> Tensor:
    return align(shapes.curve[..., 1:], pose_factors(shapes.pose, levels.orders), shapes.mirrored)


def draw_scores(deviation: Tensor, variation: Variation, random: Random) -> Tensor:
    """`(chains, shapes, rank)` factor scores, given deviations from the group's outline."""
    weights = variation.loadings @ variation.precision
    covariance = -weights @ variation.loadings.mT
    covariance.diagonal(dim1=-2, dim2=-1).add_(1.0)
    mean = as_real(deviation) @ weights.mT
    return mean + random.normal(mean.shape) @ cholesky(covariance).mT


def update_population(
    blocks: tuple[Shapes, ...],
    population: PopulationState,
    problem: Problem,
    random: Random,
    common: Random,
) -> PopulationState:
    levels, priors = problem.levels, problem.priors
    outlines = torch.cat([aligned_outlines(shapes, levels) for shapes in blocks], 1)
    group = torch.cat([block.points.group for block in problem.blocks])
    variation = Variation(population, levels)

    members = (torch.arange(problem.groups, device=group.device)[:, None] == group).double()
    sums = problem.total(members @ torch.nn.functional.pad(as_real(outlines), (0, 1), value=1.0))
    population = _update_means(population, variation, sums, problem, common)

    means = population.central[:, None] + population.offsets
    deviation = outlines - means.index_select(1, group)
    joined = torch.cat([draw_scores(deviation, variation, random) + 0j, deviation], -1)
    products = as_complex(problem.total(as_real(joined.mT @ joined.conj())))
    population = _update_covariance(population, variation, products, problem, common)

    scales = update_scales(
        population.central_log_scales, population.central, levels, priors, common, lone=False
    )
    return replace(population, central_log_scales=scales)


class _Groups(NamedTuple):
    """Each group's mean outline and the covariance of that mean, as real arrays."""

    means: Tensor
    noise: Tensor


def _update_means(
    population: PopulationState,
    variation: Variation,
    sums: Tensor,
    problem: Problem,
    random: Random,
) -> PopulationState:
    """The group scale and the parent with the groups summed out, and then the groups."""
    sizes = sums[..., -1:]
    groups = _Groups(sums[..., :-1] / sizes, variation.covariance[:, None] / sizes[..., None])
    local, log_scale = real_matrix(variation.local)[:, None], population.log_group_scale

    def between(log_scale: Tensor) -> Tensor:
        return (problem.groups > 1) * (2 * log_scale).exp()[:, None, None, None] * local

    def log_density(log_scale: Tensor) -> Tensor:
        factor = cholesky(between(log_scale) + groups.noise)
        standard = whiten(factor, groups.means - as_real(population.central)[:, None])
        mean, spread = problem.priors.log_group_scale
        fit = ((standard**2).sum(-1) / 2 + half_log_det(factor)).sum(-1)
        return -fit - ((log_scale - mean) / spread) ** 2 / 2

    if problem.groups > 1:
        spread = 0.05 * (3 * random.uniform(log_scale.shape)).exp()
        log_scale = random_walk(log_scale, log_density, spread, random, steps=1)

    prior = between(log_scale)
    weights = inverse(cholesky(prior + groups.noise))
    variances = problem.levels.variances(population.central_log_scales)
    factor = cholesky(weights.sum(1) + torch.diag_embed(as_real((1 + 1j) / variances)))
    pull = whiten(factor, times(weights, groups.means).sum(1))
    central = colour(factor, pull + random.normal(pull.shape))

    # Matheron's rule: correct a draw from the prior by what it gets wrong about the data.
    noise = random.normal((2, *groups.means.shape))
    guess = noise[0] @ cholesky(local[:, 0]).mT * log_scale.exp()[:, None, None]
    error = noise[1] @ cholesky(variation.covariance).mT / sizes.sqrt()
    miss = groups.means - central[:, None] - guess - error
    offsets = (problem.groups > 1) * (guess + times(prior, times(weights, miss)))
    return replace(
        population,
        central=as_complex(central),
        offsets=as_complex(offsets),
        log_group_scale=log_scale,
    )


def _update_covariance(
    population: PopulationState,
    variation: Variation,
    products: Tensor,
    problem: Problem,
    random: Random,
) -> PopulationState:
    """The local spreads with the loadings summed out, then the loadings and their precisions."""
    levels, priors, rank = problem.levels, problem.priors, problem.priors.rank
    gram = products[:, :rank, :rank] + torch.diag_embed(population.loading_precision)
    factor = cholesky(gram)
    explained = torch.linalg.solve_triangular(factor, products[:, rank:, :rank].mT, upper=False)
    scatter = products[:, rank:, rank:] - explained.mT @ explained.conj()
    count = problem.count
    if problem.groups > 1:
        offsets = population.offsets / population.log_group_scale.exp()[:, None, None]
        scatter, count = scatter + offsets.mT @ offsets.conj(), count + problem.groups
    mean, spread = priors.variation(levels)

    def expand(value: Tensor) -> Quadratic:
        spreads = levels.spreads(value)
        root = cholesky(levels.covariance(spreads))
        reach = torch.linalg.solve_triangular(root, levels.reach * spreads[:, None], upper=False)
        half = torch.linalg.solve_triangular(root, scatter, upper=False)
        white = torch.linalg.solve_triangular(root, half.mH, upper=False)
        trace = white.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        white.diagonal(dim1=-2, dim2=-1).sub_(2 * count)
        standard = (value - mean) / spread
        # The information only shapes the proposal, so every second control point will do.
        overlap, features = reach[..., ::2].mH @ reach[..., ::2], levels.features[::2]
        information = 16 * count * features.T @ (overlap.real**2 + overlap.imag**2) @ features
        return Quadratic(
            -2 * count * half_log_det(root) - (trace + (standard**2).sum(-1)) / 2,
            (reach.conj() * (white @ reach)).real.sum(-2) @ levels.features - standard / spread,
            information + torch.diag_embed(spread**-2),
        )

    value = newton_walk(population.variation, expand, random)
    root = cholesky(levels.covariance(levels.spreads(value)))
    noise = random.complex_normal(explained.shape) @ root.mT
    loadings = torch.linalg.solve_triangular(factor.mH, explained + noise, upper=True)
    size = (as_real(whiten(root[:, None], loadings)) ** 2).sum(-1)
    shape, rate = priors.loading_precision
    precision = random.gamma(torch.full_like(size, shape + len(levels.orders)), rate + size / 2)
    return replace(population, variation=value, loadings=loadings, loading_precision=precision)
