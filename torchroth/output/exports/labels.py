"""Outlines as a label image."""

from collections import Counter
from collections.abc import Sequence
from itertools import count

import numpy as np
import shapely

from torchroth import limits
from torchroth.data.batch import Cloud
from torchroth.data.rings import signed_area
from torchroth.errors import TorchrothError
from torchroth.output.exports.polygons import Outlines

_SMALLEST_AREA = 10
_MOST_OVERLAP = 0.25


def label_values(outlines: Outlines) -> list[int]:
    """Each shape's own number if it has one, as after a label image; else the next one free."""
    is_one_picture = all(cloud.image is not None for cloud, _ in outlines)
    names = [c.name.rpartition("/")[2] if is_one_picture else c.name for c, _ in outlines]
    numbers = [int(name) if name.isdecimal() and len(name) < 10 else 0 for name in names]
    uses = Counter(numbers)
    kept = {number for number in numbers if number and uses[number] == 1}
    free = (number for number in count(1) if number not in kept)
    return [number if number in kept else next(free) for number in numbers]


def label_image(outlines: Outlines, size: Sequence[int] | None = None) -> np.ndarray:
    """Label each pixel whose centre is in an outline; in two, the one that it lies deeper in.

    Without the picture's `size`, as (rows, columns), the image reaches just past the outlines,
    and is refused if they cannot have come from one picture.
    """
    rows, columns = size or _fitting_size([_from_centre(*each) for each in outlines])
    values = np.array([0, *label_values(outlines)])
    owners = np.zeros((rows, columns), dtype=np.uint16 if values.max() < 2**16 else np.uint32)
    for number, each in enumerate(outlines, 1):
        ring = _from_centre(*each)
        low = np.ceil(ring.min(axis=0)).clip(0, (columns, rows)).astype(int)
        high = np.floor(ring.max(axis=0) + 1).clip(low, (columns, rows)).astype(int)
        x, y = np.arange(low[0], high[0]), np.arange(low[1], high[1])
        inside = shapely.intersects_xy(shapely.Polygon(ring), x[None], y[:, None])
        window = owners[low[1] : high[1], low[0] : high[0]]
        row, column = np.nonzero(inside & (window > 0))
        if len(row):
            contested = shapely.points(x[column], y[row])
            rivals, which = np.unique(window[row, column], return_inverse=True)
            edges = np.array([shapely.LinearRing(_from_centre(*outlines[n - 1])) for n in rivals])
            depths = (
                shapely.distance(contested, e) for e in (shapely.LinearRing(ring), edges[which])
            )
            inside[row, column] = np.greater(*depths)
        window[inside] = number
    for line in owners:
        line[:] = values[line]
    return owners


def _from_centre(cloud: Cloud, outline: np.ndarray) -> np.ndarray:
    """Polygon formats put (0, 0) at a pixel's corner; pictures and tables, at its centre."""
    return outline - 0.5 * (cloud.complete and not cloud.pixel_centred)


def _fitting_size(rings: list[np.ndarray]) -> tuple[int, int]:
    if np.median([abs(signed_area(ring)) for ring in rings]) < _SMALLEST_AREA:
        raise TorchrothError("the outlines are too small for their coordinates to be pixels.")
    if any((ring.mean(axis=0) < 0).any() for ring in rings):
        raise TorchrothError("some outlines lie at negative coordinates, outside any picture.")
    regions = shapely.make_valid([shapely.Polygon(ring) for ring in rings])
    if shapely.union_all(regions).area < (1 - _MOST_OVERLAP) * shapely.area(regions).sum():
        raise TorchrothError("the outlines lie on top of each other, as if from many pictures.")
    columns, rows = (int(end) + 2 for end in np.vstack(rings).max(axis=0))
    limits.check_limit(rows * columns, limits.MAX_PIXELS, "pixels", "the label image")
    return rows, columns
