"""Mend rings that are not one boundary: several joined by seams, or a trace that overshoots."""

import numpy as np
import shapely

_USUAL_RUN = 3  # pixels
_LONGEST_OVERLAP = 0.45  # of the trace; a whole second lap may be another tracing
_SHORTEST_OVERLAP = 0.01  # less is a slip of the pen, which the fit smooths
_WIDEST_OVERLAP = 0.025  # of the trace's length, or a sixth of a circle's radius
_FEWEST_TO_CROSS = 50  # vertices; with fewer, a ring that still crosses itself is no trace


def split_at_seams(ring: np.ndarray) -> list[np.ndarray]:
    """The rings that a format with one ring an object has joined into one.

    They follow each other closed, or a seam of no width leads to each and back.
    """
    ring = _without_repeats(ring)
    z = ring[:, 0] + 1j * ring[:, 1]
    if len(z) - len(set(z.tolist())) < 2:
        return [ring]
    vertices = np.unique(z, return_inverse=True)[1]
    parts = _closed_in_turn(vertices) or _between_retraced_edges(ring, vertices)
    parts = [part for part in parts if len(set(vertices[part])) >= 3]
    return [ring[part] for part in parts] if len(parts) > 1 else [ring]


def without_overshoot(ring: np.ndarray) -> np.ndarray | None:
    """One lap of a trace that goes on alongside its own start; None if it does not."""
    ring = _without_repeats(ring)
    ring = ring[:-1] if len(ring) and (ring[0] == ring[-1]).all() else ring
    if len(ring) < 5:
        return None
    along = np.append(0, np.hypot(*np.diff(ring, axis=0).T).cumsum())
    length = along[-1]
    from_start = np.hypot(*(ring - ring[0]).T)
    in_tail = np.searchsorted(along, (1 - _LONGEST_OVERLAP) * length, "right") - 1
    if from_start[in_tail:].min() >= from_start[-1]:
        return None
    in_head = np.searchsorted(along, _LONGEST_OVERLAP * length)
    head = shapely.LineString(ring[: in_head + 1])
    tail = shapely.LineString(ring[in_tail:])
    head_overlap = head.project(shapely.Point(ring[-1]))
    tail_overlap = tail.length - tail.project(shapely.Point(ring[0]))
    shorter, longer = sorted([head_overlap, tail_overlap])
    if shorter < max(_SHORTEST_OVERLAP * length, longer / 2):
        return None
    # The two stretches must lie side by side, and run the same way.
    shares = np.linspace(0, 1, 17)
    first = shapely.line_interpolate_point(head, shares * head_overlap)
    second = shapely.line_interpolate_point(tail, tail.length - (1 - shares) * tail_overlap)
    gaps = shapely.distance(first, second)
    if gaps.max() > min(_WIDEST_OVERLAP * length, shorter / 2):
        return None
    share = shares[gaps.argmin()]
    end = length - (1 - share) * tail_overlap
    lap = ring[(along >= share * head_overlap) & (along < end - 1e-9 * length)]
    is_trace = len(lap) >= _FEWEST_TO_CROSS or (len(lap) >= 3 and shapely.LinearRing(lap).is_simple)
    return lap if is_trace else None


def _without_repeats(ring: np.ndarray) -> np.ndarray:
    is_new = np.ones(len(ring), bool)
    is_new[1:] = (ring[1:] != ring[:-1]).any(axis=1)
    return ring[is_new]


def _closed_in_turn(vertices: np.ndarray) -> list[list[int]]:
    """The rows of each ring, if there are several and every one ends on its own first vertex."""
    parts = []
    start = 0
    numbers = vertices.tolist()
    for row, vertex in enumerate(numbers):
        if row > start + 2 and vertex == numbers[start]:
            parts.append(list(range(start, row)))
            start = row + 1
    is_whole = numbers[start:] in ([], numbers[:1])
    starts_differ = len({numbers[part[0]] for part in parts}) == len(parts)
    is_plain = all(len(set(vertices[part])) == len(part) for part in parts)
    return parts if len(parts) > 1 and is_whole and starts_differ and is_plain else []


def _between_retraced_edges(ring: np.ndarray, vertices: np.ndarray) -> list[list[int]]:
    """The rows of each loop that is left when edges that are walked both ways are taken out."""
    following = np.roll(vertices, -1)
    is_retraced = np.isin(vertices * len(ring) + following, following * len(ring) + vertices)
    is_retraced &= vertices != following
    is_retraced &= ~_are_necks(ring, is_retraced)
    if not is_retraced.any():
        return []
    loops = []
    path: list[int] = []
    waiting: dict[tuple[int, int], int] = {}  # each edge's place in the path
    for row, edge in enumerate(zip(vertices.tolist(), following.tolist())):
        if is_retraced[row] and (place := waiting.get(edge[::-1])) is not None:
            loops.append(path[place + 1 :])
            for passed in path[place:]:
                waiting.pop((vertices[passed], following[passed]), None)
            del path[place:]
        else:
            waiting[edge] = len(path)
            path.append(row)
    return [*loops, path]


def _are_necks(ring: np.ndarray, is_retraced: np.ndarray) -> np.ndarray:
    """A contour through pixels' centres also goes both ways along a neck one pixel wide."""
    if np.abs(ring - ring.round()).max() > 0.01:
        return np.zeros(len(ring), bool)
    across, along = np.sort(np.abs(np.roll(ring, -1, axis=0) - ring).round(), axis=1).T
    on_lattice = (across == 0) | (across == along)
    # OpenCV joins the steps of a straight run into one.
    is_contour = on_lattice[~is_retraced].all() and np.median(along) <= _USUAL_RUN
    return on_lattice & (along <= (along[~is_retraced].max(initial=1) if is_contour else 1))
