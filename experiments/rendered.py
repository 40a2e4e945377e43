"""Pictures of cells whose true boundary, blur and noise are known."""

import numpy as np
import shapely
from scipy import ndimage

ZOOM = 5  # odd, so that one fine pixel sits on each coarse pixel's centre


def cell_outlines(
    rng: np.random.Generator, radius: float, side: int
) -> tuple[list[np.ndarray], int]:
    """A `side` by `side` grid of lumpy ovals as complex outlines, and the picture's width."""
    pitch = 3.2 * radius + 10
    turn = np.linspace(0, 2 * np.pi, 240, endpoint=False)
    outlines = []
    for row, column in np.ndindex(side, side):
        waves = sum(
            size * (rng.normal() * np.cos(k * turn) + rng.normal() * np.sin(k * turn))
            for k, size in ((2, 0.07), (3, 0.025), (4, 0.01))
        )
        centre = pitch * (column + 0.5 + 1j * (row + 0.5)) + complex(*rng.uniform(-1, 1, 2))
        outlines.append(centre + radius * rng.uniform(0.85, 1.15) * np.exp(waves + 1j * turn))
    return outlines, round(side * pitch)


def render(
    outlines: list[np.ndarray],
    width: int,
    rng: np.random.Generator,
    boundary: str = "falling",
    blur: float = 1.0,
    noise: float = 0.05,
) -> np.ndarray:
    """Draw filled or rimmed objects of contrast 1, blur them, then add white noise."""
    axis = (np.arange(width * ZOOM) - ZOOM // 2) / ZOOM
    fine = np.zeros((len(axis), len(axis)))
    for outline in outlines:
        polygon = shapely.Polygon(np.c_[outline.real, outline.imag])
        if boundary.endswith("ridge"):
            polygon = polygon.exterior.buffer(0.75)
        left, top, right, bottom = np.searchsorted(axis, polygon.bounds)
        inside = shapely.contains_xy(polygon, axis[left:right], axis[top:bottom, None])
        fine[top:bottom, left:right][inside] = 1
    picture = fine
    for _ in range(2):  # blur and shrink one axis at a time, which is far cheaper
        picture = ndimage.gaussian_filter1d(picture, blur * ZOOM)
        picture = picture.reshape(len(picture), width, ZOOM).mean(-1).T
    picture /= picture.max()
    sign = 1 if boundary in ("falling", "bright_ridge") else -1
    return sign * picture + noise * rng.normal(size=picture.shape)
