"""Mirror and radial symmetry of a curve at even speed, as conditions on its harmonics.

With n-fold symmetry only the harmonics k = -1 (mod n) remain. With a mirror all are real, once the
axis is the x axis and t starts on it.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, turn
from torchroth.geometry import harmonic_orders

STARTS = 90


def asymmetric_parts(harmonics: int, symmetry: Mapping[str, Any]) -> Tensor:
    """`(4K + 2,)` which of a real curve's numbers are zero if it is symmetric about its centre."""
    orders = harmonic_orders(harmonics)
    real = (orders + 1) % symmetry["radial"] != 0
    return (torch.stack([real, real | symmetry["mirror"]], -1) & (orders != 0)[:, None]).flatten()


def best_axis(curves: Tensor, symmetry: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
    """The rotation and phase at which each curve is most nearly its own mirror image."""
    orders = harmonic_orders(curves.shape[-1] // 2).to(curves.real.dtype)
    if not symmetry["mirror"]:
        return 0 * curves.real[..., 0], 0 * curves.real[..., 0]
    squares = curves**2 * ((orders != 0) & ((orders + 1) % symmetry["radial"] == 0))
    step = math.pi / STARTS
    phases = step * torch.arange(-1, STARTS + 1).to(orders.dtype)
    overlap = (squares @ turn(-2 * orders[:, None] * phases)).abs()
    best = overlap[..., 1:-1].argmax(-1, keepdim=True)
    left, top, right = (overlap.gather(-1, best + shift)[..., 0] for shift in range(3))
    phase = step * (
        best[..., 0] + ((left - right) / (left - 2 * top + right) / 2).nan_to_num(0, 0, 0)
    )
    return (squares * turn(-2 * orders * phase[..., None])).sum(-1).angle() / 2, phase


def asymmetry(curves: Tensor, symmetry: Mapping[str, Any]) -> Tensor:
    """The root mean square distance to the nearest symmetric curve, as a share of the radius."""
    harmonics = curves.shape[-1] // 2
    rotation, phase = (angle[..., None] for angle in best_axis(curves, symmetry))
    laid = as_real(curves * turn(-rotation - harmonic_orders(harmonics) * phase))
    return (laid * asymmetric_parts(harmonics, symmetry)).norm(dim=-1) / laid[..., 2:].norm(dim=-1)
