"""Procrustes alignment of outlines held as `(..., points)` complex numbers.

As complex numbers the best rotation is the argument of an inner product (Dryden and Mardia 1998,
chapter 3), and one FFT gives that product for every starting point. Sizes are matched, not
regressed, so that an outline which fits badly is not shrunk.
"""

import torch
from torch import Tensor

from torchroth._util.linalg import turn


def radius(outlines: Tensor) -> Tensor:
    """`(..., 1)` the root mean square distance of centred points from the origin."""
    return (outlines.real**2 + outlines.imag**2).mean(-1, keepdim=True).sqrt()


def centred(outlines: Tensor) -> Tensor:
    return outlines - outlines.mean(-1, keepdim=True)


def similarity(source: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The `(..., 1)` factor and offset that lay `source` on `target`, point for point."""
    moving, fixed = centred(source), centred(target)
    factor = (fixed * moving.conj()).sum(-1, keepdim=True).sgn() * radius(fixed) / radius(moving)
    return factor, target.mean(-1, keepdim=True) - factor * source.mean(-1, keepdim=True)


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
