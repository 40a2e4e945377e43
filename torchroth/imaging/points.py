"""From traced outlines to near-independent sub-pixel points with normals.

The filter that reads a point is wide across the boundary, to average noise, and narrow along it,
so that neighbouring points share few pixels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.geometry.polygons import resample
from torchroth.imaging import outlines, profile
from torchroth.imaging.filters import TINY
from torchroth.imaging.refine import nearest_neighbour
from torchroth.imaging.scales import ScaleSpace

DENSE = 192
SPACING = 4.2  # between points, in widths of the noise: their errors then correlate by 0.01
FEWEST = 10
SMOOTH_HARMONICS = 5
NARROW = 0.75  # the filter's least width along the boundary, in pixels
MATCH = 0.7  # its width across, as a share of the boundary's blur
WEAK_EDGE, WEAK_RIDGE = 0.3, 0.5  # a peak counts from this share of its object's usual strength
SKEWED = 0.8  # and up to this angle from the outline's normal, in radians
RUNGS = 5  # places tried on each side of the outline


class Readings(NamedTuple):
    """The boundary at `(objects, DENSE)` places; each object's blur and decorrelating step."""

    points: Tensor
    angles: Tensor
    supported: Tensor
    steps: Tensor
    blur: Tensor


def read_boundary(space: ScaleSpace, shapes: Tensor, margin: float = 0.0) -> Readings:
    """Find the boundary on each normal of the outlines, correct it for blur, add a `margin`."""
    shapes = outlines.simplify(resample(shapes, DENSE), 16)
    radii = outlines.widths(shapes)
    wide = space.levels(radii / 2)
    matched = (MATCH * profile.total_blur(space, shapes, wide)).minimum(radii / 6)
    wide = wide.maximum(space.level_of(matched))
    shapes, supported, blur = _settle(space, shapes, wide)
    if space.compressed and profile.evenly_filled(space, shapes, supported, blur):
        # The tone curve moves an edge outward. That suits rounded objects, which are steepest
        # well inside their rim, but a flat one's boundary is its steepest place.
        space = space.untoned()
        shapes, supported, blur = _settle(space, _settle(space, shapes, wide)[0], wide)

    narrow = space.level_of((radii / 45).clamp(min=NARROW)).clamp(wide - 2, wide)
    extra = space.sigmas(wide) ** 2 - space.sigmas(narrow) ** 2
    normals, width = outlines.normals(shapes), blur[:, None]
    offsets, evidence, peaked = _peaks(space, narrow, shapes, blur, extra)
    supported = supported & peaked
    # Blur along a boundary moves it towards its centre of curvature, by variance * curvature / 2.
    bend = outlines.curvature(outlines.smooth(shapes, 4))
    offsets = offsets + ((width**2 - extra[:, None]) / 2 * bend).clamp(-width / 3, width / 3)
    if space.boundary == "bright_ridge":
        # A phase halo is steep on the cell's side and trails off outside: the more lopsided it
        # is, the nearer the wall lies to its inner slope, one blur width from the crest.
        offsets = offsets - width * (1 - profile.halo_symmetry(space, shapes, supported, blur))
    if len(shapes) > 1:  # an arc deep inside a neighbour is the neighbour's, unless it is a bud's
        distance, _, size = nearest_neighbour(shapes)
        supported = supported & ((distance > -width) | (size > 1.5 * radii[:, None]))
    noise_width = (space.sigmas(narrow) ** 2 + space.grain_width() ** 2).sqrt().minimum(blur)
    steps = SPACING * noise_width * DENSE / outlines.perimeters(shapes)
    points = shapes + (offsets + margin) * normals
    return Readings(points, (evidence * normals).angle(), supported, steps, blur)


def thin(supported: Tensor, step: float) -> Tensor:
    """Indices of one object's supported points, about `step` apart but at least `FEWEST`."""
    index = supported.nonzero()[:, 0]
    count = min(len(index), max(FEWEST, round(len(index) / step)))
    return index[((torch.arange(count) + 0.5) * len(index) / max(count, 1)).long()]


def roughness(points: Tensor, index: Tensor) -> float:
    """The scatter of one object's kept points across a smooth outline through them, scaled so
    that its median over objects is their error's sd."""
    harmonics = min(SMOOTH_HARMONICS, (len(index) - 4) // 2)
    if harmonics < 2:
        return math.nan
    orders = torch.arange(-harmonics, harmonics + 1).double()
    waves = torch.exp(1j * index[:, None] * orders * (2 * math.pi / DENSE))
    kept, inverse = points[index].to(torch.complex128), torch.linalg.pinv(waves)
    normals = (waves * orders @ inverse @ kept).sgn()
    across = normals.conj()[:, None] * (torch.eye(len(index)) - waves @ inverse)
    # The smooth outline takes up some of each error, and turns some along the boundary.
    variance = (across @ kept).real.square().sum() / (across * normals).real.square().sum()
    freedom = len(index) - len(orders)
    return math.sqrt(variance / (1 - 2 / (9 * freedom)) ** 3)  # Wilson and Hilferty 1931


def _settle(space: ScaleSpace, shapes: Tensor, levels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Outlines centred on the evidence, the vertices that it supports, and its total blur."""
    blur = profile.total_blur(space, shapes, levels)
    offsets, evidence, peaked = _peaks(space, levels, shapes, blur, torch.zeros_like(blur))
    normals = outlines.normals(shapes)
    seen = space.holds(shapes + offsets * normals, 0.5)
    floor = (WEAK_RIDGE if space.ridge else WEAK_EDGE) * _typical(evidence.real, seen, 0.6)
    supported = seen & peaked & (evidence.angle().abs() < SKEWED)
    supported &= evidence.real > floor.clamp(min=1e-4)
    return shapes + _typical(offsets, supported) * normals, supported, blur


def _peaks(
    space: ScaleSpace, levels: Tensor, shapes: Tensor, reach: Tensor, extra: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each normal's peak within `reach`, after an `extra` variance of blur along the normal.

    Returns:
        Its offset, its evidence, and whether it is a true peak and not the end of the range.
    """
    tails = 3 * RUNGS if extra.any() else 0
    step = (reach / RUNGS)[:, None, None]
    ladder = torch.arange(-RUNGS - tails, RUNGS + tails + 1, device=shapes.device)
    gaps = (ladder[:, None] - ladder[ladder.abs() <= RUNGS]) * step
    squared = (gaps**2 / (extra[:, None, None] + 1e-6)).clamp(max=1e3)
    blend = (-squared / 2 - (squared / 12) ** 4).softmax(1)  # tapered: a cut lets fine noise in
    normals = outlines.normals(shapes)[..., None]
    evidence = space.across(levels, shapes[..., None] + ladder * step * normals, normals, blend)
    top = evidence.real.argmax(-1, keepdim=True)
    middle = top.clamp(1, 2 * RUNGS - 1)
    before, at, after = (evidence.real.gather(-1, middle + k) for k in (-1, 0, 1))
    vertex = ((after - before) / (2 * (2 * at - before - after)).clamp(min=TINY)).clamp(-1, 1)
    offsets = (middle + vertex - RUNGS) * step
    return offsets[..., 0], evidence.gather(-1, top)[..., 0], (top == middle)[..., 0]


def _typical(values: Tensor, counted: Tensor, quantile: float = 0.5) -> Tensor:
    masked = torch.where(counted, values, torch.nan)
    return masked.nanquantile(quantile, dim=-1, keepdim=True).nan_to_num()
