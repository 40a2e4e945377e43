"""Measures of each draw of a curve, named as scikit-image names them."""

import math

import shapely
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchroth.analysis.bands import trace
from torchroth.geometry import harmonic_orders

MOMENT_HARMONICS = 16

# The power of length in each measure's unit.
MEASURES = {
    "area": 2,
    "perimeter": 1,
    "centroid_x": 1,
    "centroid_y": 1,
    "axis_major_length": 1,
    "axis_minor_length": 1,
    "eccentricity": 0,
    "circularity": 0,
}


def measure(curves: Tensor, even: bool = False) -> dict[str, Tensor]:
    """`MEASURES` of `(draws, ..., 2K + 1)` clockwise curves.

    Fine harmonics hardly move the moments from draw to draw, so there only their mean counts.
    If the true curve is known to be at `even` speed, its perimeter follows from its power alone.
    That keeps the length of tips which a draw has smoothed.
    """
    orders, coarse = harmonic_orders(curves.shape[-1] // 2), curves[..., : 2 * MOMENT_HARMONICS + 1]
    found, whole = _moments(torch.cat([coarse, coarse.mean(0)[None]])), _moments(curves.mean(0))
    centroid, spread, stretch = (a[:-1] + (b - a[-1]) for a, b in zip(found, whole))
    power, orders = curves.real**2 + curves.imag**2, orders.to(spread.dtype)
    area, perimeter = (math.pi * power @ orders).abs(), 2 * math.pi * (power @ orders**2).sqrt()
    if not even:
        velocity = trace(curves, next_fast_len(max(64, 2 * len(orders))), derivative=1)
        perimeter = 2 * math.pi * (velocity.real**2 + velocity.imag**2).sqrt().mean(-1)
    major, minor = (
        (8 * (spread + sign * stretch.abs())).clamp_min(1e-12).sqrt() for sign in (1, -1)
    )
    eccentricity, circularity = (1 - (minor / major) ** 2).sqrt(), 4 * math.pi * area / perimeter**2
    values = (area, perimeter, centroid.real, centroid.imag, major, minor)
    return dict(zip(MEASURES, (*values, eccentricity, circularity)))


def _moments(curves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The centroid, and the second moments about it, by Green's theorem."""
    count = next_fast_len(max(32, 3 * curves.shape[-1] // 2))
    z, velocity = trace(curves, count), trace(curves, count, derivative=1)
    swept = math.pi * (z.imag * velocity.real - z.real * velocity.imag)
    area = swept.mean(-1)
    centroid = (swept * z).mean(-1) / (1.5 * area)
    spread = (swept * (z.real**2 + z.imag**2)).mean(-1) / (2 * area) - centroid.abs() ** 2
    return centroid, spread, (swept * z * z).mean(-1) / (2 * area) - centroid**2


def solidity(polygons: Tensor) -> Tensor:
    """Area over the area of the convex hull, of `(..., nodes)` polygons."""
    rings = shapely.polygons(torch.view_as_real(polygons).numpy())
    return torch.from_numpy(shapely.area(rings) / shapely.area(shapely.convex_hull(rings)))
