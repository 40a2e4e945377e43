"""The contours of all objects in a label image, traced at once along the sides of their pixels."""

import numpy as np

from torchroth import limits
from torchroth.data.batch import Cloud
from torchroth.readers.polygons import BORDER, HOLE, PIECES, unusable

FEWEST_PIXELS = 5
# A pixel's sides by their outward normals. A contour runs along each towards the next normal.
_NORMALS = np.array([(-1, 0), (0, -1), (1, 0), (0, 1)], np.int32)


def trace_objects(labels: np.ndarray, where: str) -> list[Cloud]:
    """A cloud for each label, half way between its pixels and their neighbours outside.

    Pixels that touch at a corner are joined. Of several pieces, the largest is taken.
    """
    rows, columns = labels.shape
    # With x as the slow axis, each ring starts from its least x, as every polygon here does.
    padded = np.zeros((columns + 2, rows + 2), labels.dtype)
    padded[1:-1, 1:-1] = labels.T
    flat, steps = padded.ravel(), _NORMALS @ np.array([rows + 2, 1], np.int32)
    sides = _open_sides(flat, steps, where)
    if not len(sides):
        return []
    order, starts = _cycles(_following(flat, sides, steps))
    sides = sides[order]
    names, objects = np.unique(flat[sides[starts] >> 2], return_inverse=True)
    limits.check_limit(len(names), limits.MAX_SHAPES, "objects", where)
    del padded, flat, order

    points = (_NORMALS / 2 - 1)[sides & 3]
    points[:, 0] += (sides >> 2) // (rows + 2)
    points[:, 1] += (sides >> 2) % (rows + 2)
    # By Green's theorem, these count the pixels within; a hole's ring runs the other way.
    areas = np.add.reduceat(points[:, 0] * _NORMALS[sides & 3, 0], starts)
    # The contour leaves the picture where the object does, and there it is no boundary.
    x, y = points.T
    outside = (x < 0) | (y < 0) | (x > columns - 1) | (y > rows - 1)
    is_cut, ends = np.logical_or.reduceat(outside, starts), np.append(starts[1:], len(points))
    largest = np.lexsort((-areas, objects))[np.bincount(objects).cumsum() - np.bincount(objects)]
    holes, pieces = np.bincount(objects, areas < 0), np.bincount(objects, areas > 0)

    clouds = []
    for number, (name, ring) in enumerate(zip(map(str, names.tolist()), largest.tolist())):
        if areas[ring] < FEWEST_PIXELS:
            problem = f"covers only {areas[ring]:.0f} of the {FEWEST_PIXELS} pixels needed"
            clouds.append(unusable(name, problem))
            continue
        own = slice(starts[ring], ends[ring])
        flags = {HOLE: holes[number], PIECES: pieces[number] > 1, BORDER: is_cut[ring]}
        cut = np.flatnonzero(outside[own] | np.roll(outside[own], -1)) if is_cut[ring] else ()
        cloud = Cloud(
            name,
            points[own],
            pixel_centred=True,
            complete=True,
            flags=tuple(flag for flag, holds in flags.items() if holds),
            breaks=tuple(map(int, cut)),
        )
        clouds.append(cloud)
    return clouds


def _open_sides(flat: np.ndarray, steps: np.ndarray, where: str) -> np.ndarray:
    """`4 * pixel + side`, in order, wherever an object's pixel faces another value."""
    found, is_object, count = [], flat != 0, 0
    for side, step in enumerate(steps.tolist()):
        margin = abs(step)
        is_open = flat[margin:-margin] != flat[margin + step : len(flat) - margin + step]
        is_open &= is_object[margin:-margin]
        count += int(np.count_nonzero(is_open))
        limits.check_limit(count, limits.MAX_POINTS, "points of contours", where)
        found.append((4 * (np.flatnonzero(is_open) + margin) + side).astype(np.uint32))
    return np.sort(np.concatenate(found))


def _following(flat: np.ndarray, sides: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Which side comes after each: turning outwards if it can, else straight on, else inwards."""
    pixel, side = (sides >> 2).astype(np.int32), (sides & 3).astype(np.int8)
    own, ahead = flat[pixel], pixel + steps[(side + 1) & 3]
    corner = ahead + steps[side]
    turn = np.where(flat[corner] == own, np.int8(-1), flat[ahead] != own)
    pixel = np.choose(turn + 1, (corner, ahead, pixel)).astype(np.uint32)
    return np.searchsorted(sides, 4 * pixel + ((side + turn) & 3).astype(np.uint8))


def _cycles(following: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A permutation's cycles one after another, each from its least member, and where they start.

    By pointer jumping (Wyllie 1979): `least` packs the least member in sight, and how far on it is.
    """
    least, reach = np.arange(len(following), dtype=np.int64) << 32, 1
    while ((further := least[following] + reach) < least).any():
        np.minimum(least, further, out=least)
        following, reach = following[following], 2 * reach
    del further, following
    first = least >> 32
    lengths = np.bincount(first)
    starts = lengths.cumsum() - lengths
    place = -(least & 0xFFFFFFFF) % lengths[first] + starts[first]
    least[place] = np.arange(len(place))
    return least, starts[lengths > 0]
