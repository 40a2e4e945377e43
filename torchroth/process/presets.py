"""Ready-made shape processes, about one unit in radius."""

import math

import torch
from torch import Tensor

from torchroth.geometry.fourier import parameter_grid, samples_to_fourier
from torchroth.geometry.plane import direction
from torchroth.process.covariance import NormalTangential
from torchroth.process.shape_process import ShapeProcess
from torchroth.process.symmetry import Symmetry

# Shared, so that moons and stars can be stacked in one batch.
DEGREES = (1, 4, 22)
HARMONICS = 6


def moon(
    variation: float = 1.0, *, symmetry: Symmetry | None = None, dtype: torch.dtype | None = None
) -> ShapeProcess:
    """Crescents that open downward. No angle sort about the centre can order their points.

    `variation` multiplies every level's standard deviation.
    """
    t = parameter_grid(64, dtype=torch.float64)
    # An ellipse, bent around a circle.
    outline = (0.8 + 0.3 * t.cos())[:, None] * direction(math.pi / 2 - 1.7 * t.sin())
    return _around(outline, (0.06, 0.06, 0.05), variation, symmetry, dtype)


def star(
    variation: float = 1.0, *, symmetry: Symmetry | None = None, dtype: torch.dtype | None = None
) -> ShapeProcess:
    """Five-armed stars with one arm up. `variation` multiplies every level's standard deviation."""
    t = parameter_grid(64, dtype=torch.float64)
    outline = (0.85 + 0.27 * (5 * t).cos())[:, None] * direction(math.pi / 2 - t)
    return _around(outline, (0.08, 0.12, 0.15), variation, symmetry, dtype)


def _around(
    outline: Tensor,
    sds: tuple[float, ...],
    variation: float,
    symmetry: Symmetry | None,
    dtype: torch.dtype | None,
) -> ShapeProcess:
    coefficients = samples_to_fourier(outline, HARMONICS).to(dtype or torch.get_default_dtype())
    coefficients[0] = 0
    spreads = [NormalTangential(variation * sd, variation * sd / 2) for sd in sds]
    return ShapeProcess.around(coefficients, DEGREES, spreads, symmetry=symmetry)
