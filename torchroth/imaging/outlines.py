"""Closed polygons as complex `(objects, vertices)` tensors, in order of increasing angle."""

import math

import torch
from torch import Tensor

from torchroth.geometry.polygons import outward
from torchroth.imaging.filters import TINY

LOBED = 1.35  # times as long as a circle of the same area


def circle(count: int, like: Tensor) -> Tensor:
    """`count` unit vectors, with the precision and device of `like`."""
    angles = torch.arange(count, dtype=like.real.dtype, device=like.device) * (2 * math.pi / count)
    return torch.complex(angles.cos(), angles.sin())


def normals(outlines: Tensor) -> Tensor:
    """Outward unit normals."""
    return -outward(outlines)


def perimeters(outlines: Tensor) -> Tensor:
    return (outlines.roll(-1, -1) - outlines).abs().sum(-1)


def radii(outlines: Tensor) -> Tensor:
    """The radius of the disc of the same area."""
    centred = outlines - outlines.mean(-1, keepdim=True)
    area = (centred.conj() * centred.roll(-1, -1)).imag.sum(-1) / 2
    return (area / math.pi).clamp(min=0.25).sqrt()


def widths(outlines: Tensor) -> Tensor:
    """Twice the area over the perimeter: a disc's radius, or a long rod's width."""
    radius = radii(outlines)
    return (2 * math.pi * radius**2 / (perimeters(outlines) + TINY)).minimum(radius)


def depths(outlines: Tensor) -> Tensor:
    """About the radius of the largest disc inside. It is exact for a disc and for a long rod."""
    width = widths(outlines)
    return width / (2 - (width / radii(outlines)) ** 4)


def smooth(outlines: Tensor, harmonics: float | Tensor) -> Tensor:
    """Damp detail beyond about `harmonics` waves a lap, without shrinking the outline."""
    if not outlines.numel():
        return outlines  # MKL refuses an empty batch
    count = outlines.shape[-1]
    waves = torch.fft.fftfreq(count, 1 / count, dtype=outlines.real.dtype, device=outlines.device)
    return torch.fft.ifft(torch.fft.fft(outlines) / (1 + ((waves - 1) / harmonics) ** 6))


def lobed(outlines: Tensor) -> Tensor:
    """Whether an outline is longer, for its area, than two or three touching discs are."""
    return radii(outlines) > LOBED * widths(outlines)


def simplify(outlines: Tensor, harmonics: float) -> Tensor:
    """`smooth`, with twice the waves for lobed outlines."""
    return smooth(outlines, harmonics * (1 + lobed(outlines)[..., None]))


def signed_distance(points: Tensor, outlines: Tensor) -> tuple[Tensor, Tensor]:
    """From `(..., P)` points to `(..., V)` outlines: negative inside. Also the nearest normal."""
    origin = outlines[..., :1]
    gaps = torch.cdist(torch.view_as_real(points - origin), torch.view_as_real(outlines - origin))
    nearest = gaps.min(-1).indices
    facing = normals(outlines).gather(-1, nearest)
    offset = points - outlines.gather(-1, nearest)
    return (offset * facing.conj()).real, facing


def curvature(outlines: Tensor) -> Tensor:
    """Positive where the outline is convex."""
    ahead, behind = outlines.roll(-1, -1) - outlines, outlines - outlines.roll(1, -1)
    return 2 * (ahead * behind.conj()).angle() / (ahead.abs() + behind.abs() + TINY)
