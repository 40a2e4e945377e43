"""Polygons as `(..., vertices)` complex numbers, and places along them by arc length."""

import numpy as np
import torch
from torch import Tensor


def interpolate(values: Tensor, place: Tensor) -> Tensor:
    """Periodic `(..., n)` values at fractional indices."""
    below, count = place.floor(), values.shape[-1]
    index = below.long()
    left, right = (values.gather(-1, (index + step) % count) for step in (0, 1))
    return left + (place - below) * (right - left)


def even_places(polygon: Tensor, count: int) -> Tensor:
    """The fractional indices of `count` points evenly spaced along a closed polygon."""
    edges = (polygon.roll(-1, -1) - polygon).abs()
    ends = edges.cumsum(-1)
    wanted = ends[..., -1:] * torch.arange(count, device=ends.device) / count
    index = torch.searchsorted(ends, wanted, right=True).clamp_max(polygon.shape[-1] - 1)
    return index + 1 - (ends.gather(-1, index) - wanted) / edges.gather(-1, index).clamp_min(1e-30)


def outward(outline: Tensor) -> Tensor:
    """Unit normals of a clockwise polygon."""
    return 1j * (outline.roll(-1, -1) - outline.roll(1, -1)).sgn()


def pose_motions(
    shape: Tensor, rescale: bool, shift: Tensor | None = None, rotate: bool = True
) -> Tensor:
    """`(2 to 4, n)` how a shape changes as it moves along x and y and, if it may, turns and grows.
    `shift` is a unit step along x, if the shape is not given as points."""
    shift = torch.ones_like(shape) if shift is None else shift
    return torch.stack([shift, 1j * shift] + [1j * shape] * rotate + [shape] * rescale)


def resample(polygon: Tensor, count: int) -> Tensor:
    """`count` points evenly spaced along a closed polygon, from its first vertex."""
    return interpolate(polygon, even_places(polygon, count))


def arc_shares(path: np.ndarray) -> np.ndarray:
    """How far along one open path each of its vertices lies, from 0 to 1."""
    lengths = np.r_[0, np.abs(np.diff(path)).cumsum()]
    return lengths / lengths[-1]


def along(path: np.ndarray, shares: np.ndarray, closed: bool = False) -> np.ndarray:
    """The points at any shares of one path's length."""
    path = np.append(path, path[0]) if closed else path
    return np.interp(shares, arc_shares(path), path)
