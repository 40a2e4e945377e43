"""Outlines as a label image, or a stack of them."""

import io
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import shapely

from torchroth import limits
from torchroth.data.batch import Cloud
from torchroth.data.rings import signed_area
from torchroth.errors import TorchrothError
from torchroth.output.exports.planes import plane
from torchroth.output.exports.polygons import Outlines

STRIP_ROWS = 256
_SMALLEST_AREA = 10
_MOST_OVERLAP = 0.25


def label_tiff(outlines: Outlines, size: Sequence[int] | None) -> bytes:
    """Outlines on several planes give a stack, with blank pages where there are none."""
    import tifffile

    pages = _by_plane(outlines)
    rows, columns = size or np.max([image_size(each) for each in pages.values()], axis=0).tolist()
    frames, slices = (max(axis) + 1 for axis in zip(*pages))
    limits.check_limit(frames * slices, limits.MAX_PAGES, "pages", "the label stack")
    limits.check_limit(
        frames * slices * rows * columns, limits.MAX_TOTAL_PIXELS, "pixels", "the label stack"
    )
    height = min(rows, STRIP_ROWS)
    largest = max(max(label_values(each)) for each in pages.values())
    dtype = np.uint16 if largest < 2**16 else np.uint32
    packed = (
        zlib.compress(strip.astype(dtype).tobytes())
        for place in np.ndindex(frames, slices)
        for strip in label_strips(pages.get(place, []), (rows, columns), height)
    )
    layout: dict[str, Any] = {"shape": (rows, columns), "metadata": None}
    if len(pages) > 1:
        layout = {"shape": (frames, slices, rows, columns), "metadata": {"axes": "TZYX"}}
        layout["imagej"] = dtype is np.uint16  # ImageJ's own layout has no 32-bit integers
    layout |= {"dtype": dtype, "rowsperstrip": height, "photometric": "minisblack"}
    file = io.BytesIO()
    tifffile.imwrite(file, packed, **layout, compression="zlib")
    return file.getvalue()


def label_key(by_file: Mapping[str, Outlines]) -> pd.DataFrame:
    """Which label is which shape; for stacks, also on which frame and slice."""
    rows = [
        (file, value, cloud.name, *place)
        for file, outlines in by_file.items()
        for place, members in _by_plane(outlines).items()
        for value, (cloud, _) in zip(label_values(members), members)
    ]
    key = pd.DataFrame(rows, columns=["file", "label", "shape", "frame", "slice"])
    return key.drop(columns=[axis for axis in ("frame", "slice") if not key[axis].any()])


def label_values(outlines: Outlines) -> list[int]:
    """Each shape's own number if it has one, as after a label image; else the next one free."""
    is_one_picture = all(cloud.image is not None for cloud, _ in outlines)
    names = [c.name.rpartition("/")[2] if is_one_picture else c.name for c, _ in outlines]
    numbers = [int(name) if name.isdecimal() and len(name) < 10 else 0 for name in names]
    uses = Counter(numbers)
    kept = {number for number in numbers if number and uses[number] == 1}
    free = (number for number in count(1) if number not in kept)
    return [number if number in kept else next(free) for number in numbers]


def label_strips(outlines: Outlines, size: Sequence[int], height: int) -> Iterator[np.ndarray]:
    """So many rows of the image at a time, as a slide's would be large. Each pixel whose centre
    is in an outline is labelled; in two, by the one that it lies deeper in."""
    values = np.array([0, *label_values(outlines)])
    values = values.astype(np.min_scalar_type(values.max()))
    first, last = np.reshape([(z[:, 1].min(), z[:, 1].max()) for _, z in outlines], (-1, 2)).T
    for top in range(0, size[0], height):
        owners = np.zeros((min(height, size[0] - top), size[1]), np.int32)
        near = np.flatnonzero((first < top + height + 1) & (last >= top))
        rings = [_from_centre(*outlines[i]) - (0, top) for i in near.tolist()]
        for number, ring in enumerate(rings, 1):
            _paint(owners, ring, number, rings)
        yield values[np.r_[0, near + 1]][owners]


def image_size(outlines: Outlines) -> tuple[int, int]:
    """Rows and columns that reach just past the outlines, if those can be of one picture."""
    return _fitting_size([_from_centre(*each) for each in outlines])


def _by_plane(outlines: Outlines) -> dict[tuple[int, ...], Outlines]:
    """The outlines of a lone plane make a plain image, whichever plane that is."""
    pages: dict[tuple[int, ...], list[tuple[Cloud, np.ndarray]]] = defaultdict(list)
    for cloud, outline in outlines:
        pages[plane(cloud)].append((cloud, outline))
    is_one_picture = len({cloud.image for cloud, _ in outlines}) == 1 and outlines[0][0].image
    return {(0, 0): outlines} if len(pages) == 1 or is_one_picture else dict(pages)


def _paint(owners: np.ndarray, ring: np.ndarray, number: int, rings: list[np.ndarray]) -> None:
    low = np.ceil(ring.min(axis=0)).clip(0, owners.shape[::-1]).astype(int)
    high = np.floor(ring.max(axis=0) + 1).clip(low, owners.shape[::-1]).astype(int)
    x, y = np.arange(low[0], high[0]), np.arange(low[1], high[1])
    inside = shapely.intersects_xy(shapely.Polygon(ring), x[None], y[:, None])
    window = owners[low[1] : high[1], low[0] : high[0]]
    row, column = np.nonzero(inside & (window > 0))
    if len(row):
        contested = shapely.points(x[column], y[row])
        rivals, which = np.unique(window[row, column], return_inverse=True)
        edges = np.array([shapely.LinearRing(rings[n - 1]) for n in rivals])[which]
        depths = (shapely.distance(contested, each) for each in (shapely.LinearRing(ring), edges))
        inside[row, column] = np.greater(*depths)
    window[inside] = number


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
