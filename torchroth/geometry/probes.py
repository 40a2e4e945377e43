"""Offsets along a curve's normals at evenly spaced t, as linear functions of its harmonics."""

import torch
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.geometry.fourier import harmonic_orders
from torchroth.geometry.series import fourier_basis

PROBES = 12  # places round the boundary at which convergence is checked


def probe_waves(harmonics: int, device: torch.device | str = "cpu", count: int = PROBES) -> Tensor:
    """`(2K + 1, count)` what takes complex coefficients to the curve's points there."""
    t = 2 * torch.pi / count * torch.arange(count, device=device).double()
    return fourier_basis(harmonics, t).T.contiguous()


def probe_normals(curves: Tensor, count: int = PROBES) -> Tensor:
    """`(..., count)` the outward unit normals of clockwise curves."""
    harmonics, device = curves.shape[-1] // 2, curves.device
    waves = probe_waves(harmonics, device, count).to(curves.dtype)
    return (-harmonic_orders(harmonics, device) * curves @ waves).sgn()


def probe_rows(curve: Tensor) -> Tensor:
    """`(PROBES, 4K + 2)` what takes a real change of a curve to offsets along its normals."""
    return as_real(probe_normals(curve)[:, None] * probe_waves(len(curve) // 2).mH.contiguous())
