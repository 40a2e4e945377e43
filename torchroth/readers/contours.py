"""The contour of each object in a label image."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage import measure

from torchroth import limits
from torchroth.data.batch import Cloud
from torchroth.readers.polygons import HOLE, PIECES, polygon_cloud, unusable

BORDER = "cut by the image border"

_FEWEST_PIXELS = 5


def trace_objects(labels: np.ndarray, where: str) -> list[Cloud]:
    """A cloud for each label, half way between its pixels and their neighbours outside."""
    values = np.union1d(labels, [0])
    limits.check_limit(len(values) - 1, limits.MAX_SHAPES, "objects", where)
    index = np.searchsorted(values, labels)
    return [
        _trace(str(values[number]), index[box] == number, box, labels.shape)
        for number, box in enumerate(ndimage.find_objects(index), 1)
    ]


def _trace(name: str, mask: np.ndarray, box: tuple[slice, ...], size: tuple[int, ...]) -> Cloud:
    pieces = measure.label(mask, connectivity=2)
    piece = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    if piece.sum() < _FEWEST_PIXELS:
        return unusable(name, f"covers only {piece.sum()} of the {_FEWEST_PIXELS} pixels needed")
    filled = ndimage.binary_fill_holes(piece)
    corner = np.array([box[0].start, box[1].start])
    contour = measure.find_contours(np.pad(filled, 1), 0.5, fully_connected="high")[0]
    cloud = polygon_cloud(name, [(contour - 1 + corner)[:, ::-1]], on_pixels=True)
    pixels = np.argwhere(piece) + corner
    flags = {
        HOLE: filled.sum() > piece.sum(),
        PIECES: pieces.max() > 1,
        BORDER: (pixels == 0).any() or (pixels + 1 == size).any(),
    }
    # The contour leaves the picture where the object does, and there it is no boundary.
    outside = ((cloud.points < 0) | (cloud.points > np.subtract(size[::-1], 1))).any(axis=1)
    breaks = tuple(np.flatnonzero(outside | np.roll(outside, -1)).tolist())
    return replace(
        cloud, flags=tuple(flag for flag, holds in flags.items() if holds), breaks=breaks
    )
