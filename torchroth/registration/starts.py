"""The search for the start and rotation at which a closed outline best fits a template.

Their overlap is a Fourier series in the shift of the start. Its length is what to maximise, and
its angle is the rotation to undo (Dryden and Mardia 1998, chapter 3).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth.geometry import harmonic_orders
from torchroth.geometry.plane import exact_matmul

STARTS = 64


class Peaks(NamedTuple):
    """`(..., count)` local maxima, highest first. Where there are too few, the highest is
    repeated and `distinct` is False."""

    side: Tensor
    start: Tensor
    distinct: Tensor


class RigidFits(NamedTuple):
    """`(..., count)`: `outlines` are the given ones, mirrored if `side` is 1, started later by
    `start` and multiplied by `rotation`. They have one more axis, of harmonics."""

    side: Tensor
    start: Tensor
    rotation: Tensor
    distinct: Tensor
    outlines: Tensor


def outline_orders(outlines: Tensor) -> Tensor:
    return harmonic_orders(outlines.shape[-1] // 2, outlines.device)[1:]


def sides_of(outlines: Tensor, mirror: bool) -> Tensor:
    """`(..., 1 or 2, 2K)`: as given, and with left and right exchanged. The mirror image runs
    backwards, so that it stays clockwise."""
    if not mirror:
        return outlines[..., None, :]
    return torch.stack([outlines, -outlines.conj()], -2)


def restarted(outlines: Tensor, start: Tensor) -> Tensor:
    return outlines * turn(start[..., None] * outline_orders(outlines))


def start_grid(count: int, like: Tensor) -> Tensor:
    dtype = like.real.dtype if like.is_complex() else like.dtype
    return torch.arange(count, dtype=dtype, device=like.device) * (2 * math.pi / count)


def overlap_peaks(
    series: Tensor, count: int, starts: int = STARTS, keep_rotation: bool = False
) -> Peaks:
    """From `(..., sides, 2K, 2)` an outline's harmonics times the template's conjugates.

    It uses real pairs, which `torch.compile` and `torch.vmap` need for the `nn` losses.
    """
    orders = harmonic_orders(series.shape[-2] // 2, series.device)[1:]
    angles = orders[:, None] * start_grid(starts, series)
    cos = angles.cos()
    sin = angles.sin()
    height = exact_matmul(series.flatten(-2), torch.stack([cos, -sin], 1).flatten(0, 1))
    if not keep_rotation:
        imaginary = exact_matmul(series.flatten(-2), torch.stack([sin, cos], 1).flatten(0, 1))
        height = height**2 + imaginary**2
    before = height.roll(1, -1)
    after = height.roll(-1, -1)
    is_peak = (height >= before) & (height >= after)
    top, index = height.where(is_peak, -torch.inf).flatten(-2).topk(count)
    distinct = top > -torch.inf
    index = index.where(distinct, index[..., :1])
    left, top, right = (each.flatten(-2).gather(-1, index) for each in (before, height, after))
    # The top of the parabola through three starts.
    shift = (right - left) / (2 * (2 * top - left - right)).clamp_min(1e-12)
    start = (index % starts + shift.clamp(-1, 1)) * (2 * math.pi / starts)
    return Peaks(index // starts, start, distinct)


def rigid_fits(
    outlines: Tensor,
    templates: Tensor,
    count: int = 1,
    mirror: bool = False,
    keep_rotation: bool = False,
    starts: int = STARTS,
) -> RigidFits:
    """The `count` best fits of `(..., 2K)` outlines to templates that broadcast against them."""
    sides = sides_of(outlines, mirror)
    conjugates = templates.conj()[..., None, :]
    series = sides * conjugates
    peaks = overlap_peaks(torch.view_as_real(series), count, starts, keep_rotation)
    chosen = sides.expand_as(series).take_along_dim(peaks.side[..., None], -2)
    moved = restarted(chosen, peaks.start)
    rotation = best_rotation(moved, templates[..., None, :], keep_rotation)
    return RigidFits(peaks.side, peaks.start, rotation, peaks.distinct, moved * rotation[..., None])


def best_rotation(outlines: Tensor, templates: Tensor, keep_rotation: bool = False) -> Tensor:
    """The unit number that turns each outline nearest to its template, point for point."""
    return undoing((outlines * templates.conj()).sum(-1), keep_rotation)


def undoing(overlap: Tensor, keep_rotation: bool = False) -> Tensor:
    """The rotation that makes an overlap real."""
    if keep_rotation:
        return torch.ones_like(overlap)
    return turn(-overlap.angle())
