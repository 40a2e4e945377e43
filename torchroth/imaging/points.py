"""From traced outlines to near-independent sub-pixel points with normals."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.imaging import outlines, profile
from torchroth.imaging.filters import TINY
from torchroth.imaging.refine import nearest_neighbour
from torchroth.imaging.scales import ScaleSpace

DENSE = 128
SPACING = 2.5  # between points, in filter widths: their errors then correlate by about 0.2
FEWEST = 12
WEAK = 0.3
SKEWED = 0.8
WINDOW = 1.0


class Measured(NamedTuple):
    """Dense `(objects, DENSE)` readings of the boundary, and the spacing that decorrelates them."""

    points: Tensor
    angles: Tensor
    supported: Tensor
    spacing: Tensor


def measure(space: ScaleSpace, shapes: Tensor, floor: float = 0.0) -> Measured:
    """Find the peak of the evidence on each normal. Peaks below `floor` are unsupported."""
    shapes = outlines.smooth(outlines.resample(shapes, DENSE), 12)
    normals, radii = outlines.normals(shapes), outlines.radii(shapes)
    levels = space.levels(radii / 2)
    sigmas, blur = space.sigmas(levels), profile.total_blur(space, shapes)
    blur = blur.minimum(
        1.3
        * (blur / space.sigmas(space.levels(radii))).median()
        * space.sigmas(space.levels(radii))
    )
    step = (WINDOW * blur / 5)[:, None]
    ladder = torch.arange(-5, 6, device=shapes.device) * step[..., None]
    rungs = shapes[..., None] + ladder * normals[..., None]
    evidence = space.across(levels, rungs, normals[..., None], "bicubic")
    shift, interior = _peak(evidence.real)
    points = shapes + (shift - 5) * step * normals
    evidence = space.across(levels, points, normals, "bicubic")

    seen = space.holds(points, 0.5)
    strength = torch.where(seen, evidence.real, torch.nan)
    usual = strength.nanquantile(0.6, dim=-1, keepdim=True)
    supported = seen & interior & (strength > (WEAK * usual).clamp(min=floor))
    supported &= evidence.angle().abs() < SKEWED
    if len(shapes) > 1:
        distance, _, size = nearest_neighbour(shapes)
        supported &= (distance > -blur[:, None]) | (size > 1.5 * radii[:, None])

    bend = _curvature(outlines.smooth(shapes, 5)) - 1 / radii[:, None]
    outward = (blur[:, None] ** 2 / 2 * bend).clamp(-2 * step, 2 * step)
    centred = (
        shapes
        + ((shift - 5) * step * supported).sum(-1, keepdim=True)
        / supported.sum(-1, keepdim=True).clamp(min=1)
        * normals
    )
    outward = outward + profile.offsets(space, centred, supported, blur)[:, None]
    return Measured(
        points + outward * normals, (evidence * normals).angle(), supported, SPACING * sigmas
    )


def thin(supported: Tensor, step: float) -> Tensor:
    """Indices of one object's supported points, about `step` apart but at least `FEWEST`."""
    index = supported.nonzero()[:, 0]
    count = min(len(index), max(FEWEST, round(len(index) / step)))
    return index[((torch.arange(count) + 0.5) * len(index) / max(count, 1)).long()]


def _peak(values: Tensor) -> tuple[Tensor, Tensor]:
    """The fractional index of the greatest value, and whether it is clear of both ends."""
    top = values.argmax(-1, keepdim=True)
    middle = top.clamp(1, values.shape[-1] - 2)
    before, at, after = (values.gather(-1, middle + k) for k in (-1, 0, 1))
    fraction = ((after - before) / (2 * (2 * at - before - after)).clamp(min=TINY)).clamp(-1, 1)
    return (middle + fraction)[..., 0], (top == middle)[..., 0]


def _curvature(shapes: Tensor) -> Tensor:
    ahead, behind = shapes.roll(-1, -1) - shapes, shapes - shapes.roll(1, -1)
    return 2 * (ahead * behind.conj()).angle() / (ahead.abs() + behind.abs() + TINY)
