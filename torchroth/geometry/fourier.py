"""Closed curves as Fourier series, and the conversion to and from control points.

Coefficients are `(*batch, 2K + 1, 2)`: the real and imaginary parts of `z_k` in
`x + iy = sum of z_k exp(ikt)`, in the order `k = 0, -1, 1, -2, 2, ...`. To truncate a series is
then to slice it, and to pad it is to append zeros.
"""

import math

import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.geometry.gains import harmonic_gains
from torchroth.geometry.plane import exact_matmul, quarter_turn, working_dtype

Device = torch.device | str | None


def degree_of(shape: Tensor) -> int:
    """`n`, given `(*batch, 2n + 1, 2)` control points or Fourier coefficients."""
    if shape.ndim < 2 or shape.shape[-1] != 2 or shape.shape[-2] % 2 == 0:
        raise TorchrothError(
            f"A curve is a (*batch, 2n + 1, 2) tensor, but this one is {tuple(shape.shape)}."
        )
    if not shape.is_floating_point():
        raise TorchrothError(f"A curve needs a floating-point dtype, not {shape.dtype}.")
    return shape.shape[-2] // 2


def harmonic_orders(harmonics: int, device: Device = None) -> Tensor:
    """The `2K + 1` integers `0, -1, 1, ..., -K, K` that label the rows of coefficients."""
    row = torch.arange(2 * harmonics + 1, device=device)
    return (row + 1) // 2 * (1 - 2 * (row % 2))


def parameter_grid(
    count: int, *, dtype: torch.dtype | None = None, device: Device = None
) -> Tensor:
    """`count` evenly spaced values of t from `-pi`, without the repeat at `pi`."""
    steps = torch.arange(count, dtype=torch.float64, device=device)
    return (steps * (2 * math.pi / count) - math.pi).to(dtype or torch.get_default_dtype())


def control_parameters(
    degree: int, *, dtype: torch.dtype = torch.float64, device: Device = None
) -> Tensor:
    """`-2 pi j / J`: the t at which each control point pulls hardest (paper, section 3.3)."""
    count = 2 * degree + 1
    steps = torch.arange(count, dtype=torch.float64, device=device)
    return (steps * (-2 * math.pi / count)).to(dtype)


def fourier_curve(coefficients: Tensor, t: Tensor, derivative: int = 0) -> Tensor:
    """The curve, or a derivative of it in t, at `t` `(*batch, T)`. Returns `(*batch, T, 2)`."""
    harmonics = degree_of(coefficients)
    if t.ndim == 0:
        raise TorchrothError("t is a (*batch, T) tensor: for one value, use t[None].")
    if derivative < 0:
        raise TorchrothError(f"The order of a derivative cannot be negative: got {derivative}.")
    t = t.to(working_dtype(coefficients.dtype))
    k = torch.arange(1, harmonics + 1, dtype=t.dtype, device=t.device)
    # Pairing k with -k halves both the trigonometry and the product.
    backward, forward = coefficients[..., 1::2, :], coefficients[..., 2::2, :]
    constant, cosine = coefficients[..., :1, :], forward + backward
    sine = quarter_turn(forward - backward)
    rate = k[:, None].to(coefficients.dtype)
    for _ in range(derivative):
        constant, cosine, sine = torch.zeros_like(constant), rate * sine, -rate * cosine
    weights = torch.cat([constant.mT, cosine.mT, sine.mT], -1)
    return exact_matmul(weights, waves(harmonics, t).to(weights.dtype)).mT.contiguous()


def waves(harmonics: int, t: Tensor) -> Tensor:
    """`(*batch, 2K + 1, T)` ones, then `cos kt` and then `sin kt` for `k = 1 ... K`."""
    k = torch.arange(1, harmonics + 1, dtype=t.dtype, device=t.device)
    angles = k[:, None] * t[..., None, :]
    return torch.cat([torch.ones_like(t)[..., None, :], angles.cos(), angles.sin()], -2)


def to_fourier(control: Tensor) -> Tensor:
    """The coefficients of the Roth curve with these control points; the shape is unchanged."""
    degree = degree_of(control)
    orders = harmonic_orders(degree, control.device)
    angles = -orders[:, None] * control_parameters(degree, device=control.device)
    # Measured from one of its own points, a small curve far from the origin keeps its digits.
    origin = control[..., :1, :]
    sums = _turn_and_sum(control - origin, angles)
    weights = harmonic_gains(degree, device=control.device)[orders.abs()] / (2 * degree + 1)
    coefficients = sums * weights[:, None].to(control.dtype)
    return torch.cat([coefficients[..., :1, :] + origin, coefficients[..., 1:, :]], -2)


def from_fourier(coefficients: Tensor, degree: int) -> Tensor:
    """The `(*batch, 2 degree + 1, 2)` control points whose curve is this series.

    Harmonic k is divided by its gain, which falls like `exp(-k^2 / degree)`. Control points are
    therefore huge, and the curve inexact, unless the degree is well above the highest harmonic
    that matters: at `K^2 / 4` they are magnified about fifty times.
    """
    harmonics = degree_of(coefficients)
    if degree < harmonics:
        raise TorchrothError(
            f"A Roth curve of degree {degree} cannot hold {harmonics} harmonics: raise the degree "
            f"or keep only the first {2 * degree + 1} rows of the coefficients."
        )
    orders = harmonic_orders(harmonics, coefficients.device)
    gains = harmonic_gains(degree, device=coefficients.device)[orders.abs()]
    # In float64, because the last gains of degree 64 and above underflow in float32.
    polygon = coefficients.double() / gains[:, None].clamp_min(torch.finfo(torch.float64).tiny)
    t = control_parameters(degree, device=coefficients.device)
    return fourier_curve(polygon, t).to(coefficients.dtype)


def resize(coefficients: Tensor, harmonics: int) -> Tensor:
    """Truncate a series, or pad it with zeros, to this many harmonics."""
    extra = 2 * (harmonics - degree_of(coefficients))
    return torch.nn.functional.pad(coefficients, (0, 0, 0, extra))


def without_mean(coefficients: Tensor) -> Tensor:
    """The same curve, with its mean point moved to the origin."""
    return torch.nn.functional.pad(coefficients[..., 1:, :], (0, 0, 1, 0))


def samples_to_fourier(points: Tensor, harmonics: int) -> Tensor:
    """The least-squares series through `(*batch, T, 2)` points seen at `parameter_grid(T)`."""
    count = points.shape[-2]
    if count <= 2 * harmonics:
        raise TorchrothError(
            f"{harmonics} harmonics need at least {2 * harmonics + 1} points, but got {count}."
        )
    t = parameter_grid(count, dtype=torch.float64, device=points.device)
    return _turn_and_sum(points, -harmonic_orders(harmonics, points.device)[:, None] * t) / count


def _turn_and_sum(vectors: Tensor, angles: Tensor) -> Tensor:
    """Row k is the sum over j of `vectors[j]` turned by `angles[k, j]`."""
    turns = torch.cat([angles.cos(), angles.sin()], -1).to(vectors.dtype)
    both = torch.cat([vectors.mT, quarter_turn(vectors).mT], -1)
    return exact_matmul(both, turns.mT).mT.contiguous()
