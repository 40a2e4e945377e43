"""Whether a ring of complex points follows a boundary in order, and how far it zigzags."""

import numpy as np
import shapely

FEWEST_VERTICES = 12  # fewer shuffled points could make a simple polygon by chance
ZIGZAG_LIMIT = 0.3  # noise over step: past this, neighbours change places and order says little
MAD_TO_SD = 1.4826


def follows_boundary(z: np.ndarray, on_pixels: bool) -> bool:
    """No vertex of `z` follows itself."""
    from scipy.spatial import cKDTree

    if len(z) < FEWEST_VERTICES:
        return False
    lengths = np.abs(np.roll(z, -1) - z)
    if not on_pixels and zigzag(z)[0] > ZIGZAG_LIMIT * np.median(lengths):
        return False
    xy = np.column_stack([z.real, z.imag])
    if on_pixels or shapely.linearrings(xy).is_simple:
        return True
    # Lobes may overlap. But the rows about a point are still, nearly always, its nearest.
    nearest = cKDTree(xy).query(xy, k=2)[0][:, 1]
    adjacent = np.minimum(lengths, np.roll(lengths, 1)) <= 1.001 * nearest
    # A resampled trace keeps its step, even along a slit narrower than that step.
    even = np.abs(lengths / np.median(lengths) - 1) < 0.15
    return bool(max(adjacent.mean(), even.mean()) > 0.7)


def zigzag(z: np.ndarray, usable: np.ndarray | None = None) -> tuple[float, int]:
    """The vertices' noise, from how far each lies off the cubic through its four neighbours
    (after Gasser, Sroka and Jennen-Steinmetz 1986), and the number of vertices that told."""
    lengths = np.abs(np.roll(z, -1) - z)
    before = np.roll(lengths, 1)
    places = [-before - np.roll(lengths, 2), -before, lengths, lengths + np.roll(lengths, -1)]
    weights = np.array([np.prod([b / (b - a) for b in places if b is not a], 0) for a in places])
    neighbours = np.array([np.roll(z, shift) for shift in (2, 1, -1, -2)])
    heading = np.exp(-1j * np.angle(neighbours[2] - neighbours[1]))
    misses = ((z - (weights * neighbours).sum(0)) * heading).imag / np.sqrt(1 + (weights**2).sum(0))
    misses = misses if usable is None else misses[usable]
    return (MAD_TO_SD * float(np.median(np.abs(misses))) if len(misses) else 0.0), len(misses)
