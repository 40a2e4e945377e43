"""Measures of each draw of a curve, named as scikit-image names them."""

import math

import shapely
import torch
from torch import Tensor

from torchroth.analysis.bands import trace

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


def measure(curves: Tensor) -> dict[str, Tensor]:
    """`MEASURES` of clockwise curves, by Green's theorem on a grid that makes moments exact."""
    count = max(64, 4 * curves.shape[-1])
    z, velocity = trace(curves, count), trace(curves, count, derivative=1)
    swept = math.pi * (z.imag * velocity.real - z.real * velocity.imag)
    area = swept.mean(-1)
    centroid = (swept * z).mean(-1) / (1.5 * area)
    spread = (swept * (z.real**2 + z.imag**2)).mean(-1) / (2 * area) - centroid.abs() ** 2
    stretch = ((swept * z * z).mean(-1) / (2 * area) - centroid**2).abs()
    major, minor = ((8 * (spread + sign * stretch)).clamp_min(1e-12).sqrt() for sign in (1, -1))
    perimeter = 2 * math.pi * (velocity.real**2 + velocity.imag**2).sqrt().mean(-1)
    eccentricity = (1 - (minor / major) ** 2).sqrt()
    circularity = 4 * math.pi * area.abs() / perimeter**2
    values = (area.abs(), perimeter, centroid.real, centroid.imag, major, minor)
    return dict(zip(MEASURES, (*values, eccentricity, circularity)))


def solidity(polygons: Tensor) -> Tensor:
    """Area over the area of the convex hull, of `(draws, nodes)` polygons."""
    rings = shapely.polygons(torch.view_as_real(polygons).numpy())
    return torch.from_numpy(shapely.area(rings) / shapely.area(shapely.convex_hull(rings)))
