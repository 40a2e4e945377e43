"""The population's spreads, with every deviation from the central outline stretched to match.

Most directions of a member's outline are unseen: fine detail, and sliding along the curve. Given
them, the spreads can barely move. Here they follow the spreads, and the seen directions stay put.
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
from torchroth.inference.collapsed_likelihood import Fit
from torchroth.inference.curve_prior import Variation
from torchroth.inference.metric import curvature
from torchroth.inference.metropolis import chance, tamed
from torchroth.inference.moves.interweave_mean import Members
from torchroth.inference.moves.population import aligned_outlines, draw_scores
from torchroth.inference.randomness import Random
from torchroth.inference.state import Problem, State, Tuning
from torchroth.model.levels import Levels


class _Spread:
    """The covariance that a value of `Population.variation` gives, in real form."""

    def __init__(self, value: Tensor, levels: Levels) -> None:
        spreads = levels.spreads(value)
        root = cholesky(levels.covariance(spreads))
        self.value, self.log_det = value, 4 * half_log_det(root)
        self.precision = real_matrix(inverse(root))
        self.weights = real_matrix(inverse(root) @ (levels.reach * spreads[:, None]))
        self.reach = real_matrix(levels.reach * spreads[:, None])


class _Slope(NamedTuple):
    """The log density with half the log determinant of the proposal's precision, the factor of
    that precision, and the whitened gradient along the stretch."""

    height: Tensor
    factor: Tensor
    pull: Tensor


def interweave_scales(
    state: State, problem: Problem, tuning: Tuning, random: Random, common: Random
) -> tuple[State, Tensor]:
    """A Langevin step. The stretch is its own inverse on the way back, so the step is exact."""
    population, tuned, levels = state.population, tuning.population, problem.levels
    assert population is not None and tuned is not None
    members, variation = Members(state, problem, tuning), Variation(population, levels)
    outlines = torch.cat([aligned_outlines(shapes, levels) for shapes in state.blocks], 1)
    group = torch.cat([block.points.group for block in problem.blocks])
    deviation = outlines - variation.means.index_select(1, group)
    local = as_real(deviation) - draw_scores(deviation, variation, random) @ variation.loadings
    # Loadings and group offsets are scaled draws of the same process, so they stretch too.
    rows = [variation.loadings * population.loading_precision[..., None].sqrt()]
    if problem.groups > 1:
        rows.append(as_real(population.offsets) / population.log_group_scale.exp()[:, None, None])
    extra = torch.cat(rows, 1)
    scatter, count = (
        problem.total(local.mT @ local) + extra.mT @ extra,
        problem.count + extra.shape[1],
    )
    away = as_real(outlines - population.central[:, None])
    seen = curvature(tuned.information, levels.orders)
    mean, prior_sd = problem.priors.variation(levels)

    def slope(spread: _Spread, scatter: Tensor, away: Tensor, fits: list[Fit]) -> _Slope:
        height = problem.sum([fit.log_density.sum(-1) for fit in fits])
        standard = (spread.value - mean) / prior_sd
        height = height - ((spread.precision * scatter).sum((-2, -1)) + count * spread.log_det) / 2
        posterior = inverse(cholesky(seen + spread.precision))
        work = problem.total(away.mT @ members.pulls(fits)) - scatter @ spread.precision
        excess = scatter + work @ posterior + count * posterior
        each = (spread.weights * (excess @ spread.weights - count * spread.reach)).sum(-2)
        gradient = each.unflatten(-1, (-1, 2)).sum(-1) @ levels.features - standard / prior_sd
        factor = cholesky(
            count * _information(spread, posterior, levels) + torch.diag(prior_sd**-2)
        )
        height = height - (standard**2).sum(-1) / 2 + half_log_det(factor)
        return _Slope(height, factor, tamed(whiten(factor, gradient)))

    old = _Spread(population.variation, levels)
    start, step = slope(old, scatter, away, members.current), tuned.log_rescale_step.exp()[:, None]
    noise = common.normal(old.value.shape)
    new = _Spread(old.value + colour(start.factor, step**2 / 2 * start.pull + step * noise), levels)

    before, after = (
        seen + (3 * a.precision + b.precision) / 4 for a, b in ((old, new), (new, old))
    )
    stretch = before @ inverse(root := cholesky(after))
    log_jacobian = 2 * count * (half_log_det(cholesky(before)) - half_log_det(root))
    changes = as_complex(away @ stretch - away)
    curves = members.curves(list(changes.split([len(b.points.group) for b in problem.blocks], 1)))
    fits = members.fits(curves)
    end = slope(new, stretch.mT @ scatter @ stretch, away @ stretch, fits)

    back = times(end.factor.mT, old.value - new.value) / step - step / 2 * end.pull
    log_ratio = end.height - start.height + log_jacobian + (noise**2 - back**2).sum(-1) / 2
    proposal = replace(
        population,
        variation=new.value,
        offsets=as_complex(as_real(population.offsets) @ stretch),
        loadings=as_complex(variation.loadings @ stretch),
    )
    moved = members.settle(common.accept(log_ratio), curves, fits, (proposal, population), random)
    return moved, chance(log_ratio)


def _information(spread: _Spread, posterior: Tensor, levels: Levels) -> Tensor:
    """One outline's Fisher information about the spreads, counting what is seen of it."""
    # It only shapes the proposal, so every second control point will do.
    weights, reach = (
        m.unflatten(-1, (-1, 2))[..., ::2, :].flatten(-2) for m in (spread.weights, spread.reach)
    )
    whole = weights.mT @ reach
    products = whole * (whole - weights.mT @ (posterior @ weights))
    features = levels.features[::2].repeat_interleave(2, 0)
    return 8 * features.T @ products @ features
