"""Rows of points that may be noisy samples, or may plainly be a polygon."""

from dataclasses import replace

import numpy as np
import shapely

from torchroth.data.batch import Cloud
from torchroth.data.steps import skips_pixels
from torchroth.readers.loops import is_walk
from torchroth.readers.polygons import HOLE, OVERSHOT, PIECES, polygon_cloud
from torchroth.readers.seams import split_at_seams, without_overshoot

_MOST_CORNERS = 50  # closed rows with more, and no long edge, are known for a trace by the fit
_LONG_EDGE = 4  # times the edges beside it, where the fit would see a missing arc
_WIDEST_TANGENT = 0.4  # radians
_FEWEST_IN_TRACE = 12
_LONGEST_TRACE = 20  # times its reach from its start; shuffled rows make a longer path


def row_cloud(name: str, points: np.ndarray, are_vertices: bool = False) -> Cloud:
    """Rows keep their order. `are_vertices` says that their headings call them a polygon's."""
    cloud = Cloud(name, points)
    if len(points) < 4 - are_vertices:
        return cloud
    is_closed = bool((points[0] == points[-1]).all())
    if not (is_closed or are_vertices or _may_be_more(points)):
        return cloud
    if len(parts := split_at_seams(points)) > 1 and all(map(_is_simple, parts)):
        joined = polygon_cloud(name, [points])
        # Closed rings in turn with no name between them may as well be several objects.
        if HOLE in joined.flags or (PIECES in joined.flags and (is_closed or are_vertices)):
            return joined
    lap = without_overshoot(points)
    if lap is not None and _FEWEST_IN_TRACE <= len(lap) < len(points) - 2 and _is_trace(lap):
        return replace(cloud, points=lap, flags=(OVERSHOT,))
    ring = points[(points != np.roll(points, 1, axis=0)).any(axis=1)]
    if len(ring) < 3:
        return cloud
    edges = (np.roll(ring, -1, axis=0) - ring) @ [1, 1j]
    lengths = np.abs(edges)
    is_long = lengths > _LONG_EDGE * (np.roll(lengths, 1) + np.roll(lengths, -1)) / 2
    # A contour of pixels still ends on its first when some of its rows have been taken out.
    is_drawn_shut = is_closed and not skips_pixels(ring @ [1, 1j])
    is_meant = are_vertices or (is_drawn_shut and (len(ring) < _MOST_CORNERS or is_long.any()))
    if is_meant or _are_straight_sides(edges, is_long):
        return replace(cloud, complete=_is_simple(ring) or (are_vertices and is_closed))
    return cloud


def _may_be_more(points: np.ndarray) -> bool:
    """A quick test that passes over shuffled rows and plain traces, which are most input."""
    z = points[:, 0] + 1j * points[:, 1]
    steps = np.abs(z[1:] - z[:-1])
    from_start = np.abs(z - z[0])
    if steps.sum() > _LONGEST_TRACE * from_start.max():
        return False
    passes_start = from_start[len(z) // 3 :].min() < from_start[-1]
    is_uneven = steps.max() > _LONG_EDGE * steps.min()
    return bool(passes_start or is_uneven or len(set(z.tolist())) < len(z))


def _is_simple(ring: np.ndarray) -> bool:
    return bool(shapely.linearrings(ring).is_simple)


def _is_trace(ring: np.ndarray) -> bool:
    """A tracing may cross itself in small loops; noisy samples double back everywhere."""
    steps = np.diff(ring @ [1, 1j])
    turns_back = np.mean((steps[1:] * steps[:-1].conj()).real < 0)
    return _is_simple(ring) or bool(is_walk(ring) and turns_back < 0.05)


def _are_straight_sides(edges: np.ndarray, is_long: np.ndarray) -> bool:
    """Whether several long edges each carry on from the bends at their ends, as a rod's sides do.

    The chord of a missing arc turns away more sharply than the boundary beside it bends.
    """
    if is_long.sum() < 2 or len(edges) < _FEWEST_IN_TRACE:
        return False
    turns = np.abs(np.angle(edges / np.roll(edges, 1)))  # at the start of each edge
    leaving = turns <= np.minimum(1.05 * np.roll(turns, 1), _WIDEST_TANGENT)
    arriving = np.roll(turns <= np.minimum(1.05 * np.roll(turns, -1), _WIDEST_TANGENT), -1)
    return bool((leaving & arriving)[is_long].all())
