"""Each shape's scale, rotation, phase and handedness. Its curve stays put, so no data enter."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, times
from torchroth.inference.curve_prior import MemberPrior, Variation
from torchroth.inference.metropolis import Quadratic, newton_walk, pick
from torchroth.inference.randomness import Random
from torchroth.inference.state import Block, Shapes
from torchroth.model.priors import Priors

HIGHEST_SYMMETRY = 8


def update_pose(
    shapes: Shapes, block: Block, priors: Priors, variation: Variation, random: Random
) -> Shapes:
    orders = block.levels.orders
    size_mean, size_sd = priors.pose_size(block.points.log_size)
    unwind = 1j * (2 * shapes.mirrored[..., None] - 1)

    def tangents(outline: Tensor) -> Tensor:
        return as_real(torch.stack([-outline, unwind * outline, unwind * orders * outline], -2))

    # Taken at the mean: the shape's own detail would overstate how firmly its phase is held.
    typical = tangents(variation.means.index_select(1, block.points.group))
    curvature = (typical.flatten(1, 2) @ variation.precision).view_as(typical) @ typical.mT
    curvature.diagonal(dim1=-2, dim2=-1).add_(25.0)
    curvature[..., 0, 0] += size_sd**-2 + 4 * len(orders)

    def expand(pose: Tensor) -> Quadratic:
        prior = MemberPrior(variation, block, replace(shapes, pose=pose))
        deviation = prior.deviation(shapes.curve[..., 1:])
        value, pull = variation.log_density(deviation)
        gradient = times(tangents(deviation + prior.mean), as_real(pull))
        size = (pose[..., 0] - size_mean) / size_sd
        gradient[..., 0] -= size / size_sd + 2 * len(orders)
        return Quadratic(value + prior.log_jacobian - size**2 / 2, gradient, curvature)

    return _wrapped(shapes, newton_walk(shapes.pose, expand, random, steps=2))


def jump_pose(
    shapes: Shapes, block: Block, priors: Priors, variation: Variation, random: Random
) -> Shapes:
    """Turn rotation and phase together, which a circle would not notice: by a whole fraction of
    a turn, for stars and ellipses, or by any angle, for near-circles. Mirroring is tried too."""
    size = shapes.mirrored.shape
    fold = 2 + random.integers(HIGHEST_SYMMETRY - 1, size)
    kind, fraction, flip = random.uniform((3, *size))
    exact = 2 * math.pi * (1 + (fraction * (fold - 1)).floor()) / fold
    angle = exact.where(kind < 0.5, random.normal(size) * (3 * fraction - 2).exp())
    pose = shapes.pose + torch.stack([torch.zeros_like(angle), angle, angle], -1)
    mirrored = shapes.mirrored
    if priors.mirror:
        # Mirror about the axis of the mean's ellipse, wherever the population's frame has put it.
        mirrored = mirrored ^ (flip < 0.3)
        ellipse = variation.means[..., :2].index_select(1, block.points.group)
        back, forth = ellipse.angle().unbind(-1)
        axis = torch.stack([torch.zeros_like(back), forth + back, forth - back], -1)
        pose = pose + axis * (mirrored.double() - shapes.mirrored.double())[..., None]
    before, after = (
        MemberPrior(variation, block, candidate).log_density(shapes.curve[..., 1:])[0]
        for candidate in (shapes, replace(shapes, pose=pose, mirrored=mirrored))
    )
    accepted = random.accept(after - before)
    flipped = replace(shapes, mirrored=mirrored.where(accepted, shapes.mirrored))
    return _wrapped(flipped, pick(accepted, pose, shapes.pose))


def _wrapped(shapes: Shapes, pose: Tensor) -> Shapes:
    angles = pose[..., 1:].remainder(2 * math.pi)
    return replace(shapes, pose=torch.cat([pose[..., :1], angles], -1))
