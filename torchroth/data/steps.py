"""What the steps round an outline show: a grid of pixels, and gaps. All points are complex."""

import numpy as np

LARGEST_PIXEL = 0.2  # of the radius: a polygon of larger steps is meant to be rectilinear
FEWEST_STEPS = 20
SHORTEST_GAP = 0.3  # of the radius
_LONG_STEP = 4  # times those about it


def pixel_of(steps: np.ndarray, radius: float) -> float:
    """The size of a pixel, if nearly every step is along an axis or a diagonal; else zero."""
    if len(steps) < FEWEST_STEPS or _on_lattice(steps).mean() < 0.9:
        return 0.0
    sides = _sides(steps)
    straight = np.abs(steps) < 1.01 * sides
    pixel = float(np.quantile(sides[straight if straight.any() else slice(None)], 0.05))
    return pixel if pixel < LARGEST_PIXEL * radius and (sides < 2.1 * pixel).mean() > 0.3 else 0.0


def are_runs(steps: np.ndarray, pixel: float) -> np.ndarray:
    """The steps that stand for a straight run of pixels, as in OpenCV's simple chains and ImageJ's
    wand. None does if most runs have a row for each pixel."""
    carries_on = np.abs(np.angle(steps / np.roll(steps, 1))) < 0.1
    listed = np.sum(carries_on & ~np.roll(carries_on, 1))
    joined = _on_lattice(steps) & (_sides(steps) > 1.5 * pixel)
    return joined & (pixel > 0 and joined.sum() >= listed)


def are_long(steps: np.ndarray, radius: float) -> np.ndarray:
    """The steps that may be gaps: far longer than those about them, and not small."""
    lengths = np.abs(steps)
    beside = sum(np.roll(lengths, shift) for shift in (-2, -1, 1, 2)) / 4
    is_long = (lengths > _LONG_STEP * beside) & (lengths > SHORTEST_GAP * radius)
    return is_long & (len(steps) >= FEWEST_STEPS)


def skips_pixels(ring: np.ndarray) -> bool:
    """Whether a ring runs along pixels, but for a gap. No vertex follows itself."""
    steps = np.roll(ring, -1) - ring
    radius = float(ring.std())
    is_long = are_long(steps, radius)
    if not is_long.any():
        return False
    pixel = pixel_of(steps, radius)
    return pixel > 0 and bool((is_long & ~are_runs(steps, pixel)).any())


def _on_lattice(steps: np.ndarray) -> np.ndarray:
    x, y = np.abs(steps.real), np.abs(steps.imag)
    return np.minimum(np.minimum(x, y), np.abs(x - y)) < 0.01 * np.abs(steps)


def _sides(steps: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(steps.real), np.abs(steps.imag))
