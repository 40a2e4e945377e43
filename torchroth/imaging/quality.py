"""How well traced outlines are borne out by the picture."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.filters import TINY, sample
from torchroth.imaging.scales import ScaleSpace

STRAIGHT = 0.985  # evidence that agrees in direction this well is a line, not part of an object


class Quality(NamedTuple):
    """One value for each outline, from the part of it that lies in the picture.

    Attributes:
        strength: The typical evidence along it.
        noise: The standard deviation of the evidence where there is no boundary.
        closed: The share of it that runs along a boundary, from 0 to 1.
        dent: The angle through which it turns the wrong way, in radians.
        size: Its radius, less for an object that is partly out of view.
    """

    strength: Tensor
    noise: Tensor
    closed: Tensor
    dent: Tensor
    size: Tensor


def assess(space: ScaleSpace, shapes: Tensor) -> Quality:
    radii, normals = outlines.radii(shapes), outlines.normals(shapes)
    seen = space.holds(shapes)
    share = seen / seen.sum(-1, keepdim=True).clamp(min=1)

    def judge(levels: Tensor) -> Tensor:
        evidence = space.across(levels, shapes, normals)
        along = evidence.real.clamp(min=0)
        strength = (along.sqrt() * share).sum(-1) ** 2
        present = (2 * along / (strength[:, None] + TINY)).clamp(max=1)
        closed = (evidence.sgn().real.clamp(min=0) ** 4 * present * share).sum(-1)
        curved = (evidence * normals * share).sum(-1).abs() < STRAIGHT * (
            evidence.abs() * share
        ).sum(-1)
        return torch.stack([strength, space.noise(levels), closed * curved])

    # A soft boundary in a noisy picture shows only through a wider filter.
    levels = space.levels(radii)
    fine, coarse = judge(levels), judge(levels + 2)
    faint = (fine[0] < 8 * fine[1]) & (radii > 3 * space.sigmas(levels + 2))
    noise = torch.where(faint, 1.5 * coarse[1] * fine[0] / (coarse[0] + TINY), fine[1])
    closed = torch.where(faint, coarse[2], fine[2])
    turn = (normals.roll(-1, -1) * normals.conj()).angle()
    dent = (-turn.clamp(max=0) * seen).sum(-1)
    # Noise mimics a short arc more easily than a whole outline.
    visible = (seen.sum(-1).clamp(min=1) / seen.shape[-1]).sqrt()
    return Quality(fine[0], noise.minimum(fine[1]) / visible, closed, dent, radii * visible)


def filled(space: ScaleSpace, shapes: Tensor) -> Tensor:
    """The share of each outline that has object, not background, just inside it."""
    step = 0.7 * outlines.thickness(shapes)[:, None] * outlines.normals(shapes)
    inside, on, outside = (sample(space.toned[None], shapes + k * step)[0] for k in (-1, 0, 1))
    level = (on.median(-1).values + outside.median(-1).values) / 2
    return ((inside > level[:, None]) | ~space.holds(shapes)).to(inside.dtype).mean(-1)


def weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    values, order = values.sort()
    totals = weights[order].cumsum(0)
    return values[(totals < totals[-1] / 2).sum()]
