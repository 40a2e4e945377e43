"""Find objects unaided: trace round every blob, then keep the best outlines that do not overlap."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchroth.imaging import outlines
from torchroth.imaging.filters import TINY
from torchroth.imaging.refine import refine
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.search import nearest_others, search

CLOSED = 0.5
THRESHOLD = 0.2
OVERLAP = 0.3
SIZE = 0.25
STRONG = 0.5
DENT = 1.0
PER_SCALE = 600
TINY_SHARE = 0.2
QP = 3
EVEN = 0.5
LOW = 0.5
SPAN = 4.5


def blobs(space: ScaleSpace, radius: float | None, most: int) -> tuple[Tensor, Tensor]:
    """Centres and radii of the `most` strongest blobs at each scale."""
    low, high = (radius / 2, 2 * radius) if radius else (2.8, min(space.picture.shape) / 2)
    centres, radii = [], []
    for step in range(max(1, math.floor(2 * math.log2(high / low)) + 1)):
        size = low * 2 ** (step / 2)
        planes, stride = space.derivatives(size / math.sqrt(2), (2, 0), (0, 2))
        response = planes.sum(0) * (1 if space.boundary.endswith("ridge") else -1)
        peaks = response == functional.max_pool2d(response[None], 3, 1, 1)[0]
        peaks &= response > (0.03 * response.max()).clamp(min=TINY)
        rows, columns = peaks.nonzero().T
        best = response[rows, columns].argsort(descending=True)[:most]
        centres.append((columns[best] + 1j * rows[best]) * stride)
        radii.append(torch.full_like(response[rows, columns][best], size))
    return torch.cat(centres), torch.cat(radii)


def assess(space: ScaleSpace, shapes: Tensor) -> dict[str, Tensor]:
    radii, normals = outlines.radii(shapes), outlines.normals(shapes)
    levels = space.levels(radii)
    evidence = space.across(levels, shapes, normals)
    seen = space.holds(shapes)
    count = seen.sum(-1).clamp(min=1)
    along = evidence.real.clamp(min=0) * seen
    strength = (along.sqrt().sum(-1) / count) ** 2
    aligned = evidence.sgn().real.clamp(min=0) ** 4 * seen
    even = (along / (strength[:, None] * EVEN + TINY)).clamp(max=1)
    turn = (normals.roll(-1, -1) * normals.conj()).angle()
    dent = ((-turn).clamp(min=0) * seen).sum(-1)
    closed = (aligned * even).sum(-1) / count
    return dict(
        radius=radii,
        strength=strength,
        snr=strength / (space.noise(levels) + TINY),
        closed=closed,
        dent=dent,
        seen=count / seen.shape[1],
    )


def candidates(space: ScaleSpace, radius: float | None, most: int) -> Tensor:
    centres, sizes = blobs(space, radius, most)
    if not len(centres):
        return centres[:, None]
    found = search(space, centres, (LOW * sizes).clamp(min=2), SPAN)
    return refine(space, found, 1, compete=False)


def select(space: ScaleSpace, shapes: Tensor, threshold: float | None) -> tuple[Tensor, Tensor]:
    f = assess(space, shapes)
    quality = f["closed"] * (-DENT * 0.2 * f["dent"]).exp()
    merit = quality**QP * f["strength"] ** STRONG * (f["radius"] * f["seen"]) ** SIZE
    good = (quality > CLOSED) & (f["snr"] > 4)
    index = good.nonzero()[:, 0]
    index = index[merit[index].argsort(descending=True)]
    index = index[suppress(shapes[index])]
    if not len(index):
        return shapes[index], quality[index]
    weight = (quality**QP * f["strength"] * f["radius"])[index]
    strength, radius = (weighted_median(f[k][index], weight) for k in ("strength", "radius"))
    index = index[
        (f["strength"][index] > (THRESHOLD if threshold is None else threshold) * strength)
        & (f["radius"][index] > TINY_SHARE * radius)
    ]
    global DEBUG
    DEBUG = {k: v[index] for k, v in f.items()} | dict(
        rel=f["strength"][index] / strength, size=f["radius"][index] / radius
    )
    return shapes[index], quality[index]


def weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    values, order = values.sort()
    totals = weights[order].cumsum(0)
    return values[(totals < totals[-1] / 2).sum()]


def suppress(shapes: Tensor) -> list[int]:
    """The outlines, taken in order, that overlap little with those taken before."""
    import numpy as np
    import shapely

    polygons = shapely.make_valid(
        shapely.polygons(torch.view_as_real(shapes[:, ::2]).cpu().numpy())
    )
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
