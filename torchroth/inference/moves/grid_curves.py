"""Curves and their hyperparameters, given each point's t (paper, sections 7.2 to 7.4).

The arc-length prior and the normals make a curve's conditional not quite Gaussian. It is proposed
with the paper's conjugate precision, and Metropolis-Hastings corrects for the rest.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, cholesky, colour, times, whiten
from torchroth.inference.metropolis import StepInfo, pick, walk
from torchroth.inference.moves.deformations import Local
from torchroth.inference.randomness import Random
from torchroth.inference.state import Proposal, Shapes
from torchroth.model.block import ERRORS
from torchroth.model.grid import GridClouds

# Half a period reflects a Gaussian about its mean (Adler 1981). Most paths fall a little short of
# that, and a few are short, which serves where the conditional is far from Gaussian.
MOST_ANGLE, LEAST_ANGLE = 0.92 * math.pi, 0.1 * math.pi
RARITY = 30  # of the short paths: the power of a uniform number
LEAPFROGS, ORIENTED_LEAPFROGS = 2, 4  # normals take the conditional further from Gaussian
# Given t, scales are far narrower than the proposal that warm-up fits to their whole posterior.
LEAST_LOG_SHARE = -2.0


def local_likelihood(shapes: Shapes, grid: GridClouds) -> Callable[[Tensor], Local]:
    """As a function of the real curve, with the conjugate precision."""
    given = shapes.hyper, shapes.held_node
    fixed = grid.point_precision(*given)

    def local(x: Tensor) -> Local:
        curve = as_complex(x)
        precision = grid.normal_precision(curve, *given).add_(fixed) if grid.oriented else fixed
        return Local(*grid.with_gradient(curve, *given), precision)

    return local


def update_curve(
    shapes: Shapes, grid: GridClouds, mean: Tensor, precision: Tensor, random: Random
) -> tuple[Shapes, StepInfo]:
    """Under a normal prior on the real curve. The levels' sum is such a curve if their deformations
    are isotropic, since orienting matrices then change nothing, so all are drawn at once.

    The steps are Hamiltonian, and the momentum's variance makes them exact for a Gaussian of the
    conjugate precision (Beskos et al. 2011).
    """
    given = shapes.hyper, shapes.held_node
    factor = _conjugate_factor(shapes, grid, mean, precision)

    def local(x: Tensor) -> tuple[Tensor, Tensor]:
        log_density, gradient = grid.with_gradient(as_complex(x), *given)
        slope = times(precision, mean - x)
        return log_density + ((x - mean) * slope).sum(-1) / 2, whiten(factor, gradient + slope)

    x = as_real(shapes.curve)
    share = random.uniform((*x.shape[:-1], 1)) ** RARITY
    count = ORIENTED_LEAPFROGS if grid.oriented else LEAPFROGS
    half = (MOST_ANGLE + (LEAST_ANGLE - MOST_ANGLE) * share) / (2 * count)
    step = 2 * half.sin()
    noise = random.normal(x.shape)
    momentum = half.cos() * noise
    before, force = local(x)
    for _ in range(count):
        momentum = momentum + step / 2 * force
        x = x + colour(factor, step * momentum)
        after, force = local(x)
        momentum = momentum + step / 2 * force
    log_ratio = after - before + (noise**2 - (momentum / half.cos()) ** 2).sum(-1) / 2
    curve = pick(random.accept(log_ratio), as_complex(x), shapes.curve)
    return replace(shapes, curve=curve), StepInfo.of([log_ratio])


def update_noise(
    shapes: Shapes, grid: GridClouds, proposal: Proposal, steps: int, random: Random
) -> tuple[Shapes, StepInfo]:
    """The errors' sizes, given the curve."""
    log_density = partial(grid.log_density, fit=grid.fit(shapes.curve, shapes.held_node))
    own = _part(proposal, slice(ERRORS))
    errors, info = walk(shapes.hyper[..., :ERRORS], log_density, own, steps, random)
    return replace(shapes, hyper=torch.cat([errors, shapes.hyper[..., ERRORS:]], -1)), info


def update_scales(
    shapes: Shapes,
    grid: GridClouds,
    variances: Callable[[Tensor], Tensor],
    proposal: Proposal,
    steps: int,
    random: Random,
) -> tuple[Shapes, StepInfo]:
    """A lone shape's. Harmonics that the points do not resolve would pin the scales, so those move
    with them, about surrogate data (Murray and Adams 2010)."""
    x = as_real(shapes.curve)
    errors = shapes.hyper[..., :ERRORS]
    blur = 1 / _rough_precision(grid, errors)
    surrogate = x + blur.sqrt() * random.normal(x.shape)

    def conditional(scales: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The curve's mean and sd given the surrogate data, and the log density of those."""
        prior = variances(torch.cat([errors, scales], -1))
        total = prior + blur
        log_marginal = -(surrogate**2 / total + total.log()).sum(-1) / 2
        return prior / total * surrogate, (prior / total * blur).sqrt(), log_marginal

    scales = shapes.hyper[..., ERRORS:]
    mean, sd, _ = conditional(scales)
    white = (x - mean) / sd

    def log_density(scales: Tensor) -> Tensor:
        mean, sd, log_marginal = conditional(scales)
        fit = grid.fit(as_complex(torch.addcmul(mean, sd, white)), shapes.held_node)
        return log_marginal + grid.log_density(errors, fit)

    own = _part(proposal, slice(ERRORS, None))
    own = replace(own, log_step=own.log_step + LEAST_LOG_SHARE * random.uniform(x.shape[:-1]))
    scales, info = walk(scales, log_density, own, steps, random)
    mean, sd, _ = conditional(scales)
    curve = as_complex(torch.addcmul(mean, sd, white))
    return replace(shapes, curve=curve, hyper=torch.cat([errors, scales], -1)), info


def _conjugate_factor(shapes: Shapes, grid: GridClouds, mean: Tensor, precision: Tensor) -> Tensor:
    """It must not depend on the present curve. So the speeds by which the normals are weighed are
    those of the curve that the positions alone give."""
    given = shapes.hyper, shapes.held_node
    matrix = grid.point_precision(*given).add_(precision)
    if grid.oriented:
        factor = cholesky(matrix)
        score = grid.point_score(*given) + times(precision, mean)
        matrix += grid.normal_precision(as_complex(colour(factor, whiten(factor, score))), *given)
    return cholesky(matrix, overwrite=True)


def _part(proposal: Proposal, rows: slice) -> Proposal:
    return Proposal(proposal.mean[..., rows], proposal.root[..., rows, rows], proposal.log_step)


def _rough_precision(grid: GridClouds, hyper: Tensor) -> Tensor:
    """`(chains, shapes, 4K + 2)` what evenly spread points would say of each harmonic."""
    weights = grid.block.counts.clamp_min(1) / grid.block.error_variances(hyper)
    precision = weights[..., :1].expand(-1, -1, len(grid.block.levels.orders))
    if grid.oriented:
        precision = precision + weights[..., 1:] * grid.block.levels.orders**2 / 2
    return precision.repeat_interleave(2, -1)
