"""Outlines in which some rows are marked as a break or an occluder's edge."""

from dataclasses import replace

import numpy as np
import shapely

from torchroth.data.batch import MARKED_BREAK, Cloud
from torchroth.data.steps import pixel_of
from torchroth.data.walks import FEWEST_VERTICES, follows_boundary

_LEAST_SEEN = 0.2  # of the length drawn; a straight break leaves at least half
_FEWEST_SEEN_EDGES = 2
_FEWEST_SEEN_POINTS = 5


def walks_round(cloud: Cloud, is_marked: np.ndarray, is_drawn: bool) -> bool:
    """Whether the rows follow an outline, so that their edges mean something.

    Any simple polygon does if it is known that the outline `is_drawn`.
    """
    if cloud.complete or cloud.problem:
        return True
    if cloud.ordered is False or cloud.angles is not None:
        return False
    ring = cloud.points @ [1, 1j]
    if is_drawn and len(ring) > 3 and shapely.linearrings(cloud.points).is_simple:
        return True
    # A ragged break would hide a trace, and a straight one make noisy rows pass for one.
    seen = ring[~is_marked] if len(ring) == len(is_marked) else ring
    return _follows(seen) or (len(seen) < FEWEST_VERTICES and _follows(ring))


def with_breaks(cloud: Cloud, rows: np.ndarray, is_marked: np.ndarray) -> Cloud:
    """The outline that was read from `rows`, with every edge that touches a marked row missing.

    Edges are known by their ends, since reading may have reversed, restarted or trimmed the ring.
    """
    if cloud.problem:
        return cloud
    given = rows @ [1, 1j]
    touches = is_marked | np.roll(is_marked, -1)
    marked_edges = set(map(frozenset, _edges(given)[touches].tolist()))
    marked_points = set(given[is_marked].tolist()) - set(given[~is_marked].tolist())
    edges = _edges(cloud.points @ [1, 1j])
    is_break = np.array(
        [e in marked_edges or bool(e & marked_points) for e in map(frozenset, edges.tolist())]
    )
    cloud = replace(cloud, ordered=None if cloud.complete else True)
    if not is_break.any():
        return cloud
    lengths = np.abs(edges[:, 1] - edges[:, 0])
    seen = lengths[~is_break]
    share = seen.sum() / lengths.sum()
    problem = None
    if share < _LEAST_SEEN or np.count_nonzero(seen) < _FEWEST_SEEN_EDGES:
        problem = f"too little boundary: {1 - share:.0%} of the outline is marked as missing"
    breaks = tuple(np.flatnonzero(is_break).tolist())
    return replace(cloud, breaks=breaks, flags=(*cloud.flags, MARKED_BREAK), problem=problem)


def as_remainder(cloud: Cloud, marked: int) -> Cloud:
    """The cloud that was read from what is left when some `marked` rows are left out."""
    if not marked:
        return cloud
    problem = cloud.problem
    if len(cloud.points) < _FEWEST_SEEN_POINTS:
        total = marked + len(cloud.points)
        problem = f"too little boundary: {marked} of {total} rows are marked as missing"
    return replace(cloud, complete=False, flags=(*cloud.flags, MARKED_BREAK), problem=problem)


def _follows(ring: np.ndarray) -> bool:
    ring = ring[ring != np.roll(ring, -1)]
    if not len(ring):
        return False
    return follows_boundary(ring, pixel_of(np.roll(ring, -1) - ring, ring.std()) > 0)


def _edges(ring: np.ndarray) -> np.ndarray:
    return np.column_stack([ring, np.roll(ring, -1)])
