"""Closed polygons as `(N, 2)` arrays."""

import numpy as np


def signed_area(ring: np.ndarray) -> float:
    """Positive for a ring that runs anticlockwise when y points up."""
    x, y = (ring - ring[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
