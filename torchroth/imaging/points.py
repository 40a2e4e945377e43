"""From traced outlines to near-independent sub-pixel points with normals."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.imaging import outlines, profile
from torchroth.imaging.filters import TINY
from torchroth.imaging.refine import nearest_neighbour
from torchroth.imaging.scales import GROWTH, ScaleSpace

DENSE = 128
SPACING = 2.5  # between points, in widths of the noise: their errors then correlate by about 0.2
FEWEST = 12
WEAK_EDGE, WEAK_RIDGE = 0.3, 0.5  # a peak counts from this share of its object's usual strength
SKEWED = 0.8  # and up to this angle from the outline's normal, in radians
MATCH = 0.7  # the filter's width, as a share of the boundary's blur
BENDS = 4  # the harmonics from which curvature is read
RUNGS = 5  # samples on each side of the outline


class Readings(NamedTuple):
    """The boundary at `(objects, DENSE)` places, and the `(objects,)` step that decorrelates it."""

    points: Tensor
    angles: Tensor
    supported: Tensor
    steps: Tensor


def read_boundary(space: ScaleSpace, shapes: Tensor) -> Readings:
    """Find the boundary on each normal of the outlines, and correct it for blur."""
    shapes = outlines.smooth(outlines.resample(shapes, DENSE), 16)
    normals, radii = outlines.normals(shapes), outlines.radii(shapes)
    levels = space.levels(radii / 2)
    # A filter much narrower than the boundary's own blur sees mostly noise.
    matched = (MATCH * profile.total_blur(space, shapes, levels)).minimum(radii / 6)
    levels = levels.maximum(space.levels(matched / GROWTH))
    blur = profile.total_blur(space, shapes, levels)
    offsets, angles, supported = _peaks(space, levels, shapes, normals, blur[:, None])
    middle = shapes + _typical(offsets, supported) * normals
    if not space.ridge and profile.evenly_filled(space, middle, supported, blur):
        # The tone curve moves an edge outward. That suits rounded objects, which are steepest
        # well inside their rim, but a flat one's boundary is its steepest place.
        space = space.untoned()
        for _ in range(2):
            blur = profile.total_blur(space, middle, levels)
            offsets, angles, supported = _peaks(space, levels, middle, normals, blur[:, None])
            shapes, middle = middle, middle + _typical(offsets, supported) * normals

    # Blur moves a boundary towards its centre of curvature, by variance * curvature / 2.
    width = blur[:, None]
    guide = shapes + torch.where(supported, offsets, _typical(offsets, supported)) * normals
    bend = outlines.curvature(outlines.smooth(guide, BENDS))
    offsets = offsets + (width**2 / 2 * bend).clamp(-width / 3, width / 3)
    if space.boundary == "bright_ridge":
        # A phase halo is steep on the cell's side and trails off outside: the more lopsided it
        # is, the nearer the wall lies to its inner slope, one blur width from the crest.
        offsets = offsets - width * (1 - profile.halo_symmetry(space, shapes, supported, blur))
    if len(shapes) > 1:  # an arc deep inside a neighbour is the neighbour's, unless it is a bud's
        distance, _, size = nearest_neighbour(shapes)
        supported = supported & ((distance > -width) | (size > 1.5 * radii[:, None]))
    noise_width = (space.sigmas(levels) ** 2 + space.grain_width() ** 2).sqrt().minimum(blur)
    steps = SPACING * noise_width * DENSE / outlines.perimeters(shapes)
    return Readings(shapes + offsets * normals, angles, supported, steps)


def thin(supported: Tensor, step: float) -> Tensor:
    """Indices of one object's supported points, about `step` apart but at least `FEWEST`."""
    index = supported.nonzero()[:, 0]
    count = min(len(index), max(FEWEST, round(len(index) / step)))
    return index[((torch.arange(count) + 0.5) * len(index) / max(count, 1)).long()]


def _peaks(
    space: ScaleSpace, levels: Tensor, shapes: Tensor, normals: Tensor, width: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Offset, angle and soundness of the strongest evidence within `width` of each vertex."""
    ladder = torch.arange(-RUNGS, RUNGS + 1, device=shapes.device) * width[..., None] / RUNGS
    rungs = shapes[..., None] + ladder * normals[..., None]
    values = space.across(levels, rungs, normals[..., None], "bicubic").real
    top = values.argmax(-1, keepdim=True)
    middle = top.clamp(1, 2 * RUNGS - 1)
    before, at, after = (values.gather(-1, middle + k) for k in (-1, 0, 1))
    vertex = ((after - before) / (2 * (2 * at - before - after)).clamp(min=TINY)).clamp(-1, 1)
    offsets = (middle + vertex - RUNGS)[..., 0] * width / RUNGS

    points = shapes + offsets * normals
    evidence = space.across(levels, points, normals, "bicubic")
    seen = space.holds(points, 0.5)
    supported = seen & (top == middle)[..., 0] & (evidence.angle().abs() < SKEWED)
    weak = WEAK_RIDGE if space.ridge else WEAK_EDGE
    supported &= evidence.real > (weak * _typical(evidence.real, seen, 0.6)).clamp(min=1e-4)
    return offsets, (evidence * normals).angle(), supported


def _typical(values: Tensor, counted: Tensor, quantile: float = 0.5) -> Tensor:
    masked = torch.where(counted, values, torch.nan)
    return masked.nanquantile(quantile, dim=-1, keepdim=True).nan_to_num()
