"""Whether a shape's rows walk along its boundary, and if so, the polygons that they make."""

from typing import NamedTuple

import numpy as np
import shapely

from torchroth.data.batch import MARKED_BREAK, Cloud
from torchroth.data.steps import SHORTEST_GAP, are_long, are_runs, pixel_of
from torchroth.data.walks import FEWEST_VERTICES, follows_boundary, zigzag
from torchroth.inference.init.standardise import Standard

SHORTEST_BREAK = 0.05  # of the radius, if marked: a narrow break may have taken a long tip
STEP = 0.5  # of the radius: shuffled rows lie further apart
MOST_JUMPS = 3  # a simple polygon with more has long straight edges
MOST_MISSING = 0.6
SHARP, BLUNT = 1.0, 0.5  # turns, in radians, that are always and that may be corners
SLIP_A_VERTEX = 0.0012  # of the radius


class Polygon(NamedTuple):
    """Clockwise and standardised. Edge i follows vertex i, and is no boundary where `missing`.
    `pixel` is the size of the pixels that it runs along, or zero."""

    vertices: np.ndarray
    missing: np.ndarray
    pixel: float

    @property
    def edges(self) -> np.ndarray:
        return np.roll(self.vertices, -1) - self.vertices


def traced_polygons(cloud: Cloud, standard: Standard, gaps: bool = True) -> list[Polygon]:
    """One for each tracing, or none if the points are to be taken as a cloud."""
    if cloud.ordered is False or standard.normals.any():
        return []
    points = (cloud.points * cloud.pixel_size @ [1, 1j] - standard.centre) / standard.size
    unit = np.sqrt(np.prod(cloud.pixel_size)) / standard.size
    breaks, polygons = np.isin(np.arange(len(points)), cloud.breaks), []
    is_marked = MARKED_BREAK in cloud.flags
    for rows in np.split(np.arange(len(points)), cloud.starts[1:]):
        rows = rows[points[rows] != np.roll(points[rows], -1)]
        if len(rows) < 3:
            continue
        on_pixels = cloud.pixel_centred and cloud.complete
        given = cloud.points[rows] @ [1, 1j]
        steps = np.roll(given, -1) - given
        pixel = 1.0 if on_pixels else pixel_of(steps[~(breaks[rows] & is_marked)], given.std())
        polygon = Polygon(points[rows], breaks[rows], float(unit * pixel))
        if not cloud.complete:
            jumps = _jumps(polygon, are_runs(steps, pixel))
            polygon = polygon._replace(missing=polygon.missing | jumps)
        drawn = cloud.tracers and (_is_simple(polygon) or np.median(np.abs(polygon.edges)) < STEP)
        if not (cloud.complete or cloud.ordered or drawn or _is_walk(polygon)):
            return []
        polygon = polygon._replace(missing=polygon.missing & gaps)
        if not is_marked and _is_mostly_missing(polygon):
            polygon = polygon._replace(missing=np.zeros_like(polygon.missing))
        shortest = SHORTEST_BREAK if is_marked else SHORTEST_GAP
        polygons.append(_clockwise(_without_short_gaps(polygon, shortest)))
    return polygons


def is_mostly_cut(cloud: Cloud) -> bool:
    """Whether so much of the contour is a picture's border that the rest cannot be completed."""
    if MARKED_BREAK in cloud.flags:
        return False
    lengths = np.hypot(*((np.roll(cloud.points, -1, 0) - cloud.points) * cloud.pixel_size).T)
    return bool(lengths[list(cloud.breaks)].sum() > MOST_MISSING * lengths.sum())


def corners(polygon: Polygon) -> np.ndarray:
    """The vertices that are meant as corners: sharp turns, and blunter ones that stand out."""
    turns = np.abs(np.angle(polygon.edges / np.roll(polygon.edges, 1)))
    beside = np.maximum(np.roll(turns, 1), np.roll(turns, -1))
    found = (turns > SHARP) | ((turns > BLUNT) & ((turns > 3 * beside) | (len(turns) <= 10)))
    if found.mean() > 0.4 or len(turns) < FEWEST_VERTICES:
        return found
    # Between close vertices, a slip of the hand makes a sharp turn too.
    inverse = 1 / np.abs(polygon.edges), 1 / np.abs(np.roll(polygon.edges, 1))
    chance = slips(polygon)[0] * np.sqrt(sum(x**2 for x in inverse) + sum(inverse) ** 2)
    return found & (turns > BLUNT + 3 * chance)


def slips(polygon: Polygon, usable: np.ndarray | None = None) -> tuple[float, int]:
    """As `zigzag`. But someone who clicks only a few times puts the clicks where the outline
    turns, so there a wide zigzag is shape."""
    noise, count = zigzag(polygon.vertices, usable)
    return min(noise, SLIP_A_VERTEX * len(polygon.vertices)), count


def _jumps(polygon: Polygon, runs: np.ndarray) -> np.ndarray:
    """The long edges that are neither straight `runs` of pixels nor known to be missing."""
    seen = ~polygon.missing  # how closely a break was drawn says nothing of the steps beside it
    jumps = np.zeros_like(seen)
    jumps[seen] = are_long(polygon.edges[seen], 1.0) & ~runs[seen]
    return jumps & (jumps.sum() <= MOST_JUMPS or not _is_simple(polygon))


def _is_simple(polygon: Polygon) -> bool:
    return shapely.linearrings(polygon.vertices.real, polygon.vertices.imag).is_simple


def _is_walk(polygon: Polygon) -> bool:
    # One gap may be of any width: a shape that is split lengthwise leaves nearly half.
    if polygon.missing.sum() > 1:
        lengths = np.abs(polygon.edges)
        if lengths[polygon.missing].sum() > 0.4 * lengths.sum() or not _is_simple(polygon):
            return False
    return follows_boundary(polygon.vertices, polygon.pixel > 0)


def _is_mostly_missing(polygon: Polygon) -> bool:
    lengths = np.abs(polygon.edges)
    return bool(lengths[polygon.missing].sum() > MOST_MISSING * lengths.sum())


def _without_short_gaps(polygon: Polygon, shortest: float) -> Polygon:
    """Each run of missing edges becomes one. A short one is as good as seen."""
    joined = _subset(polygon, ~(polygon.missing & np.roll(polygon.missing, 1)))
    joined = _subset(joined, joined.edges != 0)  # a run may end where it began
    return joined._replace(missing=joined.missing & (np.abs(joined.edges) > shortest))


def _subset(polygon: Polygon, kept: np.ndarray) -> Polygon:
    return Polygon(polygon.vertices[kept], polygon.missing[kept], polygon.pixel)


def _clockwise(polygon: Polygon) -> Polygon:
    z = polygon.vertices
    if (z.conj() * np.roll(z, -1)).imag.sum() <= 0:
        return polygon
    return Polygon(z[::-1].copy(), np.roll(polygon.missing[::-1], -1), polygon.pixel)
