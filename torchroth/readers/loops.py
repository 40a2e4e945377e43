"""Whether some rows of points go once round a boundary."""

import numpy as np
import shapely

_LONGEST_WALK = 2.5  # times the convex hull; shuffled rows make a far longer path
_WIDEST_GAP = 0.25  # of the convex hull; half a circle leaves 0.39


def closes(points: np.ndarray) -> bool:
    """Whether the way from the last point back to the first is no longer than a usual step."""
    steps = np.hypot(*np.diff(points, axis=0).T)
    return len(points) >= 3 and bool(np.hypot(*(points[0] - points[-1])) <= 1.5 * steps.max())


def is_walk(points: np.ndarray) -> bool:
    """Whether the rows follow a line in order."""
    line = shapely.LineString(points) if len(points) >= 3 else None
    return line is not None and (
        line.length < _LONGEST_WALK * line.convex_hull.length or line.is_simple
    )


def is_closed_walk(points: np.ndarray) -> bool:
    return closes(points) and is_walk(points) and shapely.MultiPoint(points).convex_hull.area > 0


def is_ring(points: np.ndarray) -> bool:
    """Whether points in any order lie all round their centre, and leave it empty."""
    if len(points) < 5:
        return False
    axes, spread, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    radii, ring = np.hypot(*axes.T), points[np.argsort(np.arctan2(*axes.T))]
    chords = np.hypot(*(ring - np.roll(ring, 1, axis=0)).T)
    is_hollow = np.quantile(radii, 0.1) > 0.4 * np.median(radii)
    is_round = chords.max() < _WIDEST_GAP * shapely.MultiPoint(points).convex_hull.length
    return bool(spread[1] > 1e-6 * spread[0] and is_hollow and is_round)


def lie_apart(parts: list[np.ndarray]) -> bool:
    """Whether points are nearest to their own part, as those of two samples of a loop are not."""
    from scipy.spatial import KDTree

    points = np.vstack(parts)
    owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    nearest = KDTree(points).query(points, k=2)[1]
    chance = np.sum((np.bincount(owners) / len(owners)) ** 2)
    return bool(np.mean(owners[nearest[:, 0]] == owners[nearest[:, 1]]) > 1 - (1 - chance) / 4)
