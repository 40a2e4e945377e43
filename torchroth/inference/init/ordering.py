"""Guesses at the order in which a cloud's points lie along its boundary."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import cKDTree

from torchroth.inference.init.standardise import evenly

TOUR_POINTS = 300
OPEN = 0.5  # of the radius
KEPT_SHARES = (1.0, 0.85, 0.65)  # of the least isolated points: the rest may be clutter


class Order(NamedTuple):
    """Indices of points, clockwise, and their t. `traced` if it is the order they came in."""

    rows: np.ndarray
    t: np.ndarray
    traced: bool


def candidate_orders(points: np.ndarray, ordered: bool | None) -> list[Order]:
    """The rows' own order if it is a clean trace; otherwise several tours, to be tried in turn."""
    xy, rows = np.column_stack([points.real, points.imag]), np.arange(len(points))
    neighbours = cKDTree(xy).query(xy, k=min(5, len(points)))[0]
    steps = np.abs(np.diff(points))
    # On a trace the rows before and after a point are, nearly always, its nearest neighbours.
    adjacent = np.minimum(steps[1:], steps[:-1]) <= neighbours[1:-1, 1] * 1.001
    followed = adjacent.mean() > 0.8 or _evenly_paced(points)
    if ordered or (ordered is None and len(points) >= 12 and followed and _few_jumps(steps)):
        return [parametrised(points, rows, traced=True)]

    # Sorting makes the tours independent of the order of the rows.
    sample = np.argsort(points)
    if len(sample) > TOUR_POINTS:
        sample = sample[evenly(len(sample), TOUR_POINTS)]
        neighbours[sample] = cKDTree(xy[sample]).query(xy[sample], k=5)[0]
    by_crowding = sample[np.argsort(neighbours[sample, 2:].sum(1), kind="stable")]
    subsets = [by_crowding[: max(5, round(share * len(sample)))] for share in KEPT_SHARES]
    orders = [kept[tour] for kept in subsets for tour in _short_tours(points[kept])]
    orders.append(subsets[1][np.argsort(np.angle(points[subsets[1]] - points[subsets[1]].mean()))])
    found = [parametrised(points, order, traced=False) for order in orders]
    nearly = np.median(steps) < 2 * np.median(neighbours[:, -1])
    if ordered is None and nearly and len(points) >= 12:
        found.append(parametrised(points, rows, traced=True, smooth=True))
    return found


def _evenly_paced(points: np.ndarray) -> bool:
    """A resampled trace keeps its step and heading, even along a slit narrower than that step."""
    edges = np.diff(points)
    even = np.abs(np.abs(edges) / np.median(np.abs(edges)) - 1) < 0.15
    return bool((even[1:] & (np.abs(np.angle(edges[1:] / edges[:-1])) < 0.8)).mean() > 0.6)


def _few_jumps(steps: np.ndarray) -> bool:
    """Rows saved as separate arcs, or scanned line by line, jump across the shape often."""
    return bool(steps[steps > 0.7].sum() < 0.35 * steps.sum() and (steps > 0.7).sum() <= 1)


def parametrised(
    points: np.ndarray, index: np.ndarray, traced: bool, smooth: bool = False
) -> Order:
    path = points[index]
    if (path.conj() * np.roll(path, -1)).imag.sum() > 0:
        index, path = index[::-1], path[::-1]
    edges = np.roll(path, -1) - path
    lengths = np.abs(edges)
    if (smooth or not traced) and len(path) > 30:
        # Noise makes a tour zigzag: count only progress along the local heading.
        heading = np.roll(path, -3) - np.roll(path, 2) + 1e-12
        lengths = np.abs((edges * heading.conj()).real / np.abs(heading)) + 1e-9
    return Order(index, 2 * np.pi * (lengths.cumsum() - lengths) / lengths.sum(), traced)


def _short_tours(points: np.ndarray) -> list[np.ndarray]:
    """One grown from the outside in, and one from the longest path of the spanning tree. The
    first would close the mouth of a horseshoe; the second can be led astray by clutter."""
    distance = np.abs(points[:, None] - points).astype(np.float32)
    tree, path = minimum_spanning_tree(np.triu(distance)), [int(distance.max(1).argmax())]
    tours = [_short_tour(distance, path)]
    for _ in range(2):
        lengths, before = dijkstra(tree, directed=False, indices=path[0], return_predecessors=True)
        path = [int(np.where(np.isfinite(lengths), lengths, -1).argmax())]
    while before[path[-1]] >= 0:
        path.append(before[path[-1]])
    tours.append(_short_tour(distance, path))
    lengths = [distance[tour, np.roll(tour, 1)].sum() for tour in tours]
    # Tours of nearly one length take the same way round, and only one need be fitted.
    tours = [tours[np.argmin(lengths)]] if np.ptp(lengths) < 0.01 * min(lengths) else tours
    # A short tour would rather double back along one end of an open arc than cross its gap.
    return tours + [np.array(path)] * bool(distance[path[0], path[-1]] > OPEN and len(path) >= 5)


def _short_tour(distance: np.ndarray, path: list[int]) -> np.ndarray:
    """Farthest insertion into `path`, then the best 2-opt exchanges until none helps."""
    tour, away = np.full(len(distance) + 1, path[0]), distance[path].min(0)
    tour[: len(path)] = path
    for size in range(len(path), len(distance)):
        new = away.argmax()
        reach = distance[new, tour[: size + 1]]
        at = (reach[:-1] + reach[1:] - distance[tour[:size], tour[1 : size + 1]]).argmin() + 1
        tour[at + 1 : size + 2] = tour[at : size + 1]
        tour[at] = new
        np.minimum(away, distance[new], out=away)
    for _ in range(len(distance)):
        between = distance[tour][:, tour]
        edges = between.diagonal(1)
        saving = edges[:, None] + edges - between[:-1, :-1] - between[1:, 1:]
        np.fill_diagonal(saving, 0)
        i, j = sorted(np.unravel_index(saving.argmax(), saving.shape))
        if saving[i, j] < 1e-5:
            break
        tour[i + 1 : j + 1] = tour[i + 1 : j + 1][::-1]
    return tour[:-1]
