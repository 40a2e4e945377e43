"""How far outlines depart from a circle at each scale, whichever way they are turned."""

import numpy as np
import torch
from torch import Tensor

from torchroth.analysis.members import even_outlines

POINTS = 256
MOST_WAVES = 32
# The fewest and most waves round the boundary.
SCALES = {
    "elongation": (2, 2),
    "3 lobes": (3, 3),
    "4 lobes": (4, 4),
    "5 lobes": (5, 5),
    "6 to 8 lobes": (6, 8),
    "roughness": (9, MOST_WAVES),
}


def amplitudes(curves: Tensor) -> np.ndarray:
    """`(shapes, waves)` the height in radii of 2, 3, ... waves along each of the clockwise curves.

    By arc length, m waves on the circle of order -1 have the orders -1 - m and -1 + m.
    """
    spectra = torch.cat([torch.fft.fft(even_outlines(part, POINTS)) for part in curves.split(2048)])
    waves = torch.arange(2, MOST_WAVES + 1)
    relative = spectra / spectra[:, -1:]
    return (relative[:, -1 - waves].conj() + relative[:, -1 + waves]).abs().numpy()


def by_scale(heights: np.ndarray) -> dict[str, np.ndarray]:
    """The root sum of squares of the `amplitudes` at each scale that they reach."""
    parts = {name: heights[:, low - 2 : high - 1] for name, (low, high) in SCALES.items()}
    return {name: np.linalg.norm(part, axis=1) for name, part in parts.items() if part.size}
