"""Rough outlines of regions of pixels. Unlike a search along rays, these may have any shape."""

from typing import Any

import contourpy
import numpy as np
import torch
from skimage import measure, segmentation
from torch import Tensor

from torchroth.imaging.refine import VERTICES

SHORTEST = 12  # the fewest pixel crossings of a line that is worth following


def level_lines(plane: np.ndarray, levels: np.ndarray) -> Tensor:
    """The outlines of the patches that lie above each level. They close just outside the border."""
    padded = np.pad(np.pad(plane, 1, mode="edge"), 1, constant_values=levels.min() - 1e3)
    tracer = contourpy.contour_generator(z=padded, line_type="ChunkCombinedOffset")
    found = [np.empty((0, VERTICES), complex)]
    for level in levels:
        lines: Any = tracer.lines(level)
        (corners,), (starts,) = lines
        if corners is not None:
            found.append(
                _rings(corners @ [1, 1j] - (2 + 2j), starts.astype(int), SHORTEST, VERTICES)
            )
    rings = np.concatenate(found)
    return torch.from_numpy(rings[_is_outer(rings)]).to(torch.complex64)


def divides(relief: np.ndarray, markers: np.ndarray | None) -> np.ndarray:
    """The pixels on either side of a watershed's lines. Without `markers`, every pit is a seed."""
    return segmentation.find_boundaries(segmentation.watershed(relief, markers))


def label_outlines(labels: np.ndarray, count: int) -> Tensor:
    """One outline for each label, in order. Of a label in pieces, the longest is taken."""
    polygons = []
    for region in measure.regionprops(labels):
        rows, columns = max(measure.find_contours(np.pad(region.image, 1), 0.5), key=len).T
        polygons.append(columns + region.bbox[1] - 1 + 1j * (rows + region.bbox[0] - 1))
    return polygon_outlines(polygons, count)


def polygon_outlines(polygons: list[np.ndarray], count: int = VERTICES) -> Tensor:
    """Complex polygons that run either way round, as outlines."""
    closed = [np.append(polygon, polygon[0]) for polygon in polygons]
    rings = _rings(np.concatenate(closed), np.cumsum([0, *map(len, closed)]), 0, count)
    rings = np.where(_is_outer(rings)[:, None], rings, rings[:, ::-1])
    return torch.from_numpy(rings).to(torch.complex64)


def _is_outer(rings: np.ndarray) -> np.ndarray:
    return (rings.conj() * np.roll(rings, -1, 1)).imag.sum(1) > 0


def _rings(corners: np.ndarray, starts: np.ndarray, shortest: int, count: int) -> np.ndarray:
    """Evenly spaced vertices on closed lines that lie end to end in `corners`."""
    travelled = np.r_[0, np.abs(np.diff(corners)).cumsum()]
    long = np.diff(starts) > shortest
    first, last = travelled[starts[:-1][long], None], travelled[starts[1:][long] - 1, None]
    return np.interp(first + (last - first) * np.arange(count) / count, travelled, corners)
