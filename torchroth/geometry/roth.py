"""Roth curves (Roth et al. 2009; paper, section 2.2): the basis, evaluation and degree elevation.

Control points are `(*batch, J, 2)` with `J = 2n + 1` at degree `n`. Listed anticlockwise they give
a curve that runs clockwise in t, the orientation that the whole package assumes.
"""

import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.geometry.fourier import (
    control_parameters,
    degree_of,
    fourier_curve,
    from_fourier,
    to_fourier,
)
from torchroth.geometry.gains import harmonic_gains
from torchroth.geometry.plane import working_dtype


def basis(degree: int, t: Tensor) -> Tensor:
    """`B_j(t)` as `(*t.shape, J)`: never negative, summing to one, largest at `-2 pi j / J`."""
    if degree < 1:
        raise TorchrothError(f"The degree of a Roth curve is at least 1, not {degree}.")
    dtype = working_dtype(t.dtype)
    peaks = control_parameters(degree, dtype=dtype, device=t.device)
    # The height of the peak is the sum of its harmonics, which needs no factorial.
    height = (2 * harmonic_gains(degree, dtype=dtype, device=t.device).sum() - 1) / (2 * degree + 1)
    values = height * torch.cos((t[..., None] - peaks) / 2) ** (2 * degree)
    return values.to(t.dtype) if t.is_floating_point() else values


def curve(control: Tensor, t: Tensor, derivative: int = 0) -> Tensor:
    """The curve, or a derivative of it in t, at `t` `(*batch, T)`. Returns `(*batch, T, 2)`."""
    return fourier_curve(to_fourier(control), t, derivative)


def hodograph(control: Tensor, t: Tensor) -> Tensor:
    """The curve's velocity (paper, section 2.3) at `t` `(*batch, T)`. Returns `(*batch, T, 2)`."""
    return curve(control, t, derivative=1)


def elevate(control: Tensor, degree: int) -> Tensor:
    """The `(*batch, 2 degree + 1, 2)` control points of the same curve at a higher degree."""
    if degree < degree_of(control):
        raise TorchrothError(
            f"Elevation cannot lower the degree, here from {degree_of(control)} to {degree}."
        )
    # Gains rise with the degree, so this divides no harmonic by less than it was multiplied by.
    return from_fourier(to_fourier(control.double()), degree).to(control.dtype)
