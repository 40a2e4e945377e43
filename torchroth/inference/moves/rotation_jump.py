"""A jump to another alignment, which carries the unseen part of the curve along.

What the points leave open, a curve takes from the central shape as it is now aligned. With the
curve held, as in `jump_pose`, every other alignment then looks worse than it is.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, times
from torchroth.inference.collapsed_likelihood import CollapsedLikelihood
from torchroth.inference.curve_prior import Variation
from torchroth.inference.metric import curvature, factorise
from torchroth.inference.randomness import Random
from torchroth.inference.state import Block, BlockTuning, Shapes
from torchroth.model.levels import with_centre
from torchroth.model.pose import align, place, pose_factors
from torchroth.model.priors import Priors


def jump_rotation(
    shapes: Shapes,
    block: Block,
    tuning: BlockTuning,
    priors: Priors,
    variation: Variation,
    random: Random,
    turns: int,
) -> Shapes:
    """Propose among `turns` evenly spaced alignments, by how well each is expected to fit.

    From any of them the same curves would be offered, so only the weights need correcting.
    """
    orders, index = block.levels.orders, torch.arange(turns, device=shapes.pose.device)
    angles = (2 * math.pi / turns * index.double())[:, None] * (index[:3] > 0)
    poses, mirrored = shapes.pose[..., None, :] + angles, shapes.mirrored[..., None]
    factors = pose_factors(shapes.pose, orders)[..., None, :] * pose_factors(angles, orders)
    mean = variation.means.index_select(1, block.points.group)[..., None, :]
    means = as_real(with_centre(place(mean, factors, mirrored)))

    # How the conditional mean follows the prior's, were the prior alike in every alignment.
    variances = variation.covariance.diagonal(dim1=-2, dim2=-1).unflatten(-1, (-1, 2)).mean(-1)
    variances = variances[:, None] * (2 * shapes.pose[..., :1]).exp()
    precision = as_real((1 + 1j) * torch.nn.functional.pad(1 / variances, (1, 0), value=1.0))
    matrix = curvature(tuning.information.to(torch.complex64), with_centre(orders))
    matrix[..., 3, 3] += priors.phase_concentration
    matrix.diagonal(dim1=-2, dim2=-1).add_(precision)
    factor, pulls = factorise(matrix), precision[..., None, :] * (means - means[..., :1, :])
    shifts = torch.linalg.solve_triangular(factor, pulls.mT, upper=False)
    shifts = torch.linalg.solve_triangular(factor.mT, shifts, upper=True).mT
    resistance = pulls - precision[..., None, :] * shifts
    curves = shapes.curve[..., None, :] + as_complex(shifts)
    deviations = align(curves[..., 1:], factors, mirrored) - mean
    log_prior = variation.log_density(deviations.flatten(1, 2))[0].view_as(poses[..., 0])
    log_prior = log_prior - (curves[..., 0].abs() / priors.centre_sd) ** 2 / 2

    def chosen(options: Tensor, at: Tensor) -> Tensor:
        return options.take_along_dim(at[..., None, None], -2)[..., 0, :]

    def log_chances(at: Tensor, gradient: Tensor) -> Tensor:
        step, held = (x - chosen(x, at)[..., None, :] for x in (shifts, resistance))
        expected = log_prior + times(step, gradient) - (step * held).sum(-1) / 2
        return expected.masked_fill(index == at[..., None], -torch.inf).log_softmax(-1)[..., None]

    windows, here = (
        CollapsedLikelihood(block, shapes, tuning, priors),
        torch.zeros_like(shapes.node[..., 0]),
    )
    forward = log_chances(here, windows.current.gradient)
    there = random.choose(forward.exp())[..., 0]
    end = windows(chosen(curves, there))
    log_ratio = end.log_density - windows.current.log_density - log_prior[..., 0]
    log_ratio += chosen(log_prior[..., None] - forward, there)[..., 0]
    log_ratio += log_chances(there, end.gradient)[..., 0, 0]
    accepted = random.accept(log_ratio)
    moved = windows.settle(accepted, chosen(curves, there), end, random)
    return replace(moved, pose=chosen(poses, there * accepted))
