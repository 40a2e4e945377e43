"""The search of `starts` for outlines that are `(..., points)` complex numbers, evenly spaced and
centred, where only some starts are to be tried."""

import torch
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth.geometry.procrustes import radius


def overlaps(source: Tensor, target: Tensor, phases: Tensor | None = None) -> Tensor:
    """The inner product of centred, evenly spaced outlines, with the source started later by
    each of `phases` (in radians of the way round), or else at each of its points."""
    product = torch.fft.fft(source) * torch.fft.fft(target).conj().to(source.dtype)
    if phases is None:
        return torch.fft.ifft(product)
    return product @ _delays(source, phases).T


def best_start(source: Tensor, target: Tensor, phases: Tensor) -> tuple[Tensor, Tensor]:
    """The best of `phases`, and the `(..., 1)` rotation, a unit number, that goes with it."""
    overlap = overlaps(source, target, phases)
    best = (overlap.real**2 + overlap.imag**2).argmax(-1, keepdim=True)
    return phases[best[..., 0]], overlap.gather(-1, best).sgn().conj()


def lay_on(source: Tensor, target: Tensor, phases: Tensor, rescale: bool) -> Tensor:
    """Centred outlines, turned and restarted at the best of `phases` to fit the target."""
    phase, rotation = best_start(source, target, phases)
    laid = torch.fft.ifft(torch.fft.fft(source) * _delays(source, phase)) * rotation
    return laid * (radius(target) / radius(laid)).to(laid.real.dtype) if rescale else laid


def _delays(outlines: Tensor, phases: Tensor) -> Tensor:
    count = outlines.shape[-1]
    orders = torch.fft.fftfreq(count, 1 / count, dtype=torch.float64, device=phases.device)
    return turn(phases[..., None] * orders).to(outlines.dtype)
