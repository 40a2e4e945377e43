"""Whether some rows of points go once round a boundary."""

import numpy as np
import shapely

from torchroth.limits import MAX_COORDINATE

_LONGEST_WALK = 2.5  # times the convex hull; shuffled rows make a far longer path
_WIDEST_GAP = 0.25  # of the convex hull; half a circle leaves 0.39
_FEWEST_POINTS = 4
_FEWEST_SURE = 12
_MOST = 0.75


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


def outline_share(shapes: np.ndarray) -> float:
    """How well the rows of `(S, N, 2)` pass for outlines; a walk is surer than a ring."""
    votes = [0.0] * (not len(shapes))
    for points in shapes:
        points = points[(np.abs(points) < MAX_COORDINATE).all(axis=1)].astype(float)
        is_walk = len(points) >= _FEWEST_POINTS and is_closed_walk(points)
        votes.append(1.0 if is_walk else 0.9 * is_ring(points))
    return float(np.mean(votes))


def are_separate_loops(parts: list[np.ndarray], is_in_turn: bool) -> bool:
    """Whether the parts are whole outlines, and not arcs or samples of one outline.

    Parts whose rows come `is_in_turn`, one after another, may be outlines that overlap.
    """
    if min(map(len, parts)) < 4:  # any three points make a loop
        return False
    if max(map(len, parts)) < _FEWEST_SURE:
        # So few may close by chance: they must be polygons, and together not one loop.
        if not is_in_turn or not all(is_closed_walk(p) and _is_simple(p) for p in parts):
            return False
        whole = np.vstack(parts)
        are_apart = shapely.MultiPolygon([shapely.Polygon(part) for part in parts]).is_valid
        return not is_ring(whole) or (are_apart and not _is_simple(whole))
    walks = [is_closed_walk(part) and not _jumps(part) for part in parts]
    if is_in_turn and np.mean(walks) >= _MOST:
        return True
    rings = [(walk and len(p) >= _FEWEST_SURE) or is_ring(p) for walk, p in zip(walks, parts)]
    return bool(np.mean(rings) >= _MOST) and _lie_apart(parts)


def second_lap(points: np.ndarray) -> int | None:
    """The row at which another outline starts, if the rows come back to their start before it."""
    if len(points) < 2 * _FEWEST_SURE:
        return None
    distances, step = np.hypot(*(points - points[0]).T), np.hypot(*np.diff(points, axis=0).T)
    reach = 2 * np.median(step)
    is_back = (distances < reach) & (np.maximum.accumulate(distances) > 2 * reach)
    if not is_back[:-_FEWEST_SURE].any():
        return None
    near = int(is_back.argmax())
    start = near + 1 + int(step[near : near + 3].argmax())
    is_new = is_closed_walk(points[:start]) and is_walk(points[start : 2 * start - 3])
    return start if is_new and start >= _FEWEST_SURE else None


def _is_simple(points: np.ndarray) -> bool:
    return shapely.LinearRing(points).is_simple


def _jumps(points: np.ndarray) -> bool:
    """Whether one step cuts across what would be a gap in a ring."""
    steps = np.hypot(*(points - np.roll(points, 1, axis=0)).T)
    return len(points) >= _FEWEST_SURE and bool(steps.max() > _WIDEST_GAP * steps.sum())


def _lie_apart(parts: list[np.ndarray]) -> bool:
    """Whether points are nearest to their own part, as those of two samples of a loop are not."""
    from scipy.spatial import KDTree

    points = np.vstack(parts)
    owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    nearest = KDTree(points).query(points, k=2)[1]
    chance = np.sum((np.bincount(owners) / len(owners)) ** 2)
    return bool(np.mean(owners[nearest[:, 0]] == owners[nearest[:, 1]]) > 1 - (1 - chance) / 4)
