"""Find objects unaided: trace round every blob, then keep the best outlines that do not overlap."""

import math

import numpy as np
import shapely
import torch
from torch import Tensor
from torch.nn import functional

from torchroth.geometry.polygons import resample
from torchroth.imaging import outlines
from torchroth.imaging.filters import TINY
from torchroth.imaging.quality import Quality, assess, filled, weighted_median
from torchroth.imaging.refine import VERTICES, refine
from torchroth.imaging.regions import level_outlines
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.search import search

THRESHOLD = 0.28  # the default of `ImageSettings.threshold`
CLOSED = 0.6  # the least share of an outline that must follow a boundary
ABOVE_NOISE = 4.0
SPECK = 15  # from this radius in pixels, an object is not doubted for being smaller than the rest
OVERLAP = 0.3  # the most that two objects may share, of the smaller one's area


def detect(
    space: ScaleSpace, radius: float | None, threshold: float | None, most: int
) -> tuple[Tensor, Tensor]:
    """Outlines and the trust in each, from the `most` strongest blobs of each size."""
    centres, sizes = _blobs(space, radius, most)
    if not len(centres):
        return centres[:, None], sizes
    shapes = search(space, centres, (sizes / 2).clamp(min=2), 4.5)
    if not space.ridge:
        shapes = torch.cat([resample(shapes, VERTICES), level_outlines(space, most)])
    shapes = torch.cat([refine(space, part, 1, compete=False) for part in shapes.split(512)])
    quality = assess(space, shapes)
    # A dent is where two touching objects were taken for one.
    waist = (0.1 if space.ridge else 0.5) * quality.dent.clamp(max=1)
    sound = quality.closed * (-waist).exp() * (1 if space.ridge else filled(space, shapes) ** 1.5)
    merit = sound**2.5 * quality.strength**0.7 * quality.size**0.4
    order = merit.argsort(descending=True, stable=True)
    eligible = (quality.closed > CLOSED) & (quality.strength > ABOVE_NOISE * quality.noise)
    if radius:
        eligible &= (outlines.radii(shapes) / radius).log().abs() < math.log(3)
    kept = order[eligible[order]]
    if not len(kept):
        return shapes[kept], merit[kept]
    kept = kept[_apart(shapes[kept])]
    shapes, quality = shapes[kept], Quality(*(part[kept] for part in quality))
    # Trust goes by area, or the many bright gaps in a colony would outvote its cells; but only
    # up to a point, or so would one wall of a chamber.
    clear = quality.closed**5
    largest = 4 * weighted_median(quality.size, clear * quality.strength)
    trust = clear * quality.size.minimum(largest) ** 2
    standing = _standing(quality, trust, space.holds(shapes).all(-1), space.ridge)
    kept = standing >= (THRESHOLD if threshold is None else threshold)
    return shapes[kept], trust[kept]


def _blobs(space: ScaleSpace, radius: float | None, most: int) -> tuple[Tensor, Tensor]:
    """Centres and radii of the peaks of the Laplacian of Gaussian, at half-octave sizes."""
    widest = min(space.picture.shape) / 2
    low, high = (radius / 2, 2 * radius) if radius else (2.8, widest)
    centres, radii = [], []
    for step in range(max(1, math.floor(2 * math.log2(min(high, widest) / low)) + 1)):
        size = max(min(low, widest), 2) * 2 ** (step / 2)
        planes, stride = space.derivatives(size / math.sqrt(2), (2, 0), (0, 2))
        response = planes.sum(0) * (1 if space.ridge else -1)
        peaks = response == functional.max_pool2d(response[None], 3, 1, 1)[0]
        peaks &= response > (0.03 * response.max()).clamp(min=1e-4)
        rows, columns = peaks.nonzero().T.to(response.dtype)
        best = response[peaks].argsort(descending=True, stable=True)[:most]
        centres.append(torch.complex(columns, rows)[best] * stride)
        radii.append(torch.full_like(rows[best], size))
    return torch.cat(centres), torch.cat(radii)


def _standing(quality: Quality, trust: Tensor, whole: Tensor, ridge: bool) -> Tensor:
    """Strength beside the picture's clear objects, less for an odd size or an open outline."""
    weights = trust * quality.strength**2
    strength, size, closed = (
        part / (weighted_median(part, weights) + TINY)
        for part in (quality.strength, quality.size, quality.closed)
    )
    usual_size = (size / 0.7).maximum(quality.size / SPECK).clamp(0.4, 1) * (2 / size).clamp(
        max=1
    ).maximum(0.5 * whole)
    # The gap between rimmed cells is itself nearly closed by their rims.
    return strength * usual_size * closed.clamp(max=1) ** (3 if ridge else 1.5)


def _apart(shapes: Tensor) -> list[int]:
    """The outlines, taken in order, that overlap little with those taken before them."""
    corners = torch.view_as_real(shapes[:, ::2]).cpu().numpy()
    polygons = shapely.make_valid(shapely.polygons(corners))
    tree, areas = shapely.STRtree(polygons), shapely.area(polygons)
    alive, kept = np.ones(len(polygons), bool), []
    for index, polygon in enumerate(polygons):
        if alive[index]:
            kept.append(index)
            near = tree.query(polygon)
            near = near[alive[near]]
            shared = shapely.area(shapely.intersection(polygon, polygons[near]))
            alive[near[shared > OVERLAP * np.minimum(areas[near], areas[index])]] = False
    return kept
