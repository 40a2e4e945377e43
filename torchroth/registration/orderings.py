"""The distinct orders in which a few points may lie along an outline."""

import numpy as np
import shapely

MOST_ORDERINGS = 5
LONGER = 4.0  # a tour's length counts as its power of minus the points: this many nats are allowed
DISTINCT = 0.08  # of the area: tours that differ by less only swap close neighbours
MOVED_RUNS = (1, 2, 3)
MOST_TRIED = 60


def rival_tours(points: np.ndarray, tour: np.ndarray) -> list[np.ndarray]:
    """Simple polygons, shortest first, that are one 2-opt or Or-opt exchange from this tour of
    complex points, and enclose another region than it and each other."""
    tours = np.vstack([_reversals(len(tour)), *(_moves(len(tour), run) for run in MOVED_RUNS)])
    tours = tour[tours]
    lengths = _lengths(points[tours])
    limit = _lengths(points[tour]) * np.exp(LONGER / len(tour))
    tours = tours[np.argsort(lengths)[: (lengths < limit).sum()]]
    if not len(tours):
        return []
    regions = _regions(points[tours])
    first = shapely.make_valid(_regions(points[tour]))
    # Tours that enclose nearly one region have nearly the same moments, which are quick to find.
    moments = _moments(points[tours]) - _moments(points[tour])
    rows = np.flatnonzero(np.abs(moments).sum(-1) > DISTINCT / 2 * first.area)
    kept = [first]
    found: list[np.ndarray] = []
    for row in rows[shapely.is_valid(regions[rows])][:MOST_TRIED]:
        apart = shapely.area(shapely.symmetric_difference(regions[row], kept))
        if apart.min() > DISTINCT * first.area and len(found) < MOST_ORDERINGS:
            kept.append(regions[row])
            found.append(tours[row])
    return found


def _reversals(count: int) -> np.ndarray:
    first, last = (ends[:, None] for ends in np.triu_indices(count, 1))
    places = np.arange(count)
    return np.where((first <= places) & (places <= last), first + last - places, places)


def _moves(count: int, run: int) -> np.ndarray:
    """Each run of so many points, put in each other place, and either way round."""
    places = np.arange(count)
    after = np.arange(1, count - run)[:, None]
    rest = np.where(places < after, places + run, places)
    inside = (after <= places) & (places < after + run)
    forwards = np.where(inside, places - after, rest)
    backwards = np.where(inside, after + run - 1 - places, rest)
    return ((np.vstack([forwards, backwards]) + places[:, None, None]) % count).reshape(-1, count)


def _lengths(polygons: np.ndarray) -> np.ndarray:
    return np.abs(polygons - np.roll(polygons, 1, -1)).sum(-1)


def _moments(polygons: np.ndarray) -> np.ndarray:
    """`(..., 3)` the integrals of 1, z and z squared over each, which are of radius about one."""
    following = np.roll(polygons, -1, -1)
    areas = (polygons.conj() * following).imag / 2
    areas = areas * np.sign(areas.sum(-1, keepdims=True))
    squares = (polygons**2 + polygons * following + following**2) / 6
    means = np.stack([np.ones_like(polygons), (polygons + following) / 3, squares], -1)
    return (areas[..., None] * means).sum(-2)


def _regions(polygons: np.ndarray) -> np.ndarray:
    return shapely.polygons(np.stack([polygons.real, polygons.imag], -1))
