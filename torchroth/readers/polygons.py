"""Polygons, whose vertices are the observations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from torchroth.data.batch import Cloud
from torchroth.data.rings import signed_area
from torchroth.data.steps import skips_pixels
from torchroth.limits import MAX_COORDINATE
from torchroth.readers.seams import split_at_seams, without_overshoot

HOLE = "has a hole; its outer boundary was used"
PIECES = "is in several pieces; the largest was used"
OVERSHOT = "runs past its start; one lap was used"
BORDER = "cut by the image border"
# The key among a polygon's landmarks of the vertex that was given first. `read` takes it away.
FIRST_POINT = ""


def polygon_cloud(name: str, rings: Sequence[np.ndarray], *, on_pixels: bool = False) -> Cloud:
    """The largest of some `(N, 2)` rings; the others are its holes or further pieces.

    Rings traced `on_pixels` have `(0, 0)` at a pixel's centre.
    """
    if not all((np.abs(ring) < MAX_COORDINATE).all() for ring in rings):
        return unusable(name, "a corner is not a finite number")
    rings = [np.asarray(ring, dtype=float) for ring in rings]
    flags = set()
    if not on_pixels:
        rings = [part for ring in rings for part in split_at_seams(ring)]
        if len(rings) == 1 and (lap := without_overshoot(rings[0])) is not None:
            rings = [lap]
            flags.add(OVERSHOT)
    firsts = [np.asarray(ring[0], float) for ring in rings if len(ring)]
    rings = [corners for ring in rings if len(corners := _corners(ring)) >= 3]
    if not rings:
        return unusable(name, "fewer than three distinct corners")
    outer = max(rings, key=lambda ring: (abs(signed_area(ring)), tuple(ring[0])))
    if len(rings) > 1:
        region = shapely.Polygon(outer)
        for ring in rings:
            if ring is not outer:
                inside = shapely.intersects_xy(region, *ring.T).mean() > 0.5
                flags.add(HOLE if inside else PIECES)
    cloud = Cloud(name, outer, pixel_centred=on_pixels, complete=True, flags=tuple(sorted(flags)))
    first = min(firsts, key=lambda point: np.abs(outer - point).sum(1).min())
    return replace(cloud, landmarks={FIRST_POINT: tuple(first.tolist())})


def has_lost_its_start(cloud: Cloud) -> bool:
    """Whether a polygon starts where `polygon_cloud` starts it, and has no note of its first."""
    is_unmarked = cloud.complete and FIRST_POINT not in cloud.landmarks
    return is_unmarked and np.array_equal(_corners(cloud.points), cloud.points)


def with_holes(rings: list[np.ndarray]) -> list[list[np.ndarray]]:
    """Each outer ring, with the rings inside it."""
    if len(rings) < 2:
        return [rings] * len(rings)
    regions = [shapely.Polygon(ring) for ring in rings]
    tree = shapely.STRtree([shapely.Point(ring[0]) for ring in rings])
    owners = np.full(len(rings), -1)
    for number in np.argsort(-shapely.area(regions), kind="stable"):
        if owners[number] < 0:
            inside = tree.query(regions[number], "contains")
            owners[[number, *inside[owners[inside] < 0]]] = number
    parts: dict[int, list[np.ndarray]] = {}
    for owner, ring in zip(owners.tolist(), rings):
        parts.setdefault(owner, []).append(ring)
    return list(parts.values())


def at_border(cloud: Cloud, size: Sequence[float], pixel: np.ndarray | float = 1.0) -> Cloud:
    """Flag a polygon that reaches the edge of a picture of this `(width, height)`.

    Its edges along the border are missing arcs. Those that were traced through the outermost
    pixels lie a pixel short of the far sides.
    """
    inside = np.hstack([cloud.points / pixel, (size - cloud.points) / pixel])
    reaches = inside < (0.51, 0.51, 1.01, 1.01)
    if not (reaches & np.roll(reaches, -1, axis=0)).any():
        return cloud
    on_edge = reaches & (inside >= -1)
    breaks = np.flatnonzero((on_edge & np.roll(on_edge, -1, axis=0)).any(axis=1))
    return replace(cloud, flags=(*cloud.flags, BORDER), breaks=tuple(breaks.tolist()))


def unusable(name: str, problem: str) -> Cloud:
    return Cloud(name, np.empty((0, 2)), problem=problem)


def looks_traced(points: np.ndarray) -> bool:
    """Whether the rows walk all the way round a boundary, in order and without noise."""
    ring = _corners(points)
    if len(ring) < 3 or skips_pixels(ring @ [1, 1j]):
        return False
    steps = (ring - np.roll(ring, 1, axis=0)) @ [1, 1j]
    edges = np.sort(np.abs(steps))
    turns = np.sign((steps * np.roll(steps, 1).conj()).imag)
    if len(ring) >= 20 and (ring % 1).any() and np.mean(turns * np.roll(turns, 1) < 0) > 0.5:
        return False  # noise zigzags; a tracing does so only along whole pixels
    if len(ring) >= 20 and edges[-1] > max(0.1 * edges.sum(), 4 * edges[-2]):
        return False  # one long jump is a missing arc
    line = shapely.LinearRing(ring)
    # Lobes that overlap cross a tracing over itself; shuffled rows make it many times longer.
    return line.is_simple or (len(ring) >= 50 and edges.sum() < 3 * line.convex_hull.length)


def _corners(ring: np.ndarray) -> np.ndarray:
    """The ring without repeats, in a direction and from a start that its shape alone decides."""
    ring = np.asarray(ring, dtype=float)
    ring = ring[(ring != np.roll(ring, 1, axis=0)).any(axis=1)]
    if len(ring) < 3:
        return ring
    if signed_area(ring) < 0:
        ring = ring[::-1]
    following = np.roll(ring, -1, axis=0)
    start = np.lexsort((*following.T, ring[:, 1], ring[:, 0]))[0]
    return np.roll(ring, -start, axis=0)
