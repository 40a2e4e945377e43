"""Mean outlines and bands that depend on where curves lie, not on how t runs along them."""

import numpy as np
import torch
from scipy import special
from scipy.fft import next_fast_len
from torch import Tensor

from torchroth.geometry.polygons import even_places, interpolate, outward, pose_motions
from torchroth.geometry.series import on_grid

OUTLINE_POINTS = 204
NODES = 240
LEVEL = 0.95


def trace(curves: Tensor, count: int = NODES, derivative: int = 0) -> Tensor:
    """Complex `(..., 2K + 1)` coefficients as `(..., count)` points, evenly spaced in t."""
    return on_grid(curves, count, derivative)


def points_at(curves: Tensor, t: Tensor) -> Tensor:
    """`(..., 2K + 1)` coefficients at `(..., points)` values of t, which broadcast against them."""
    count = next_fast_len(max(1024, 8 * curves.shape[-1]))
    places = (t * (count / (2 * np.pi))).to(curves.real.dtype)
    return interpolate(trace(curves, count), places.expand(*curves.shape[:-1], -1))


def normal_offsets(polygons: Tensor, outline: Tensor, start: Tensor, stride: int = 1) -> Tensor:
    """How far along the outline's normals each of `(draws, nodes)` polygons lies.

    The search starts from the index `start`, and so stays on its own side of a thin shape.
    Only every `stride`th point of the outline is looked at.
    """
    count, inverse = polygons.shape[-1], outward(outline).conj()[::stride]
    outline, start = outline[::stride], start[::stride]
    edges = polygons.roll(-1, -1) - polygons
    lengths = (edges.real**2 + edges.imag**2).sqrt()
    pace = lengths + lengths.mean(-1, keepdim=True) / 8
    wrap = torch.arange(3 * count) % count
    node = (start.round().long() % count).expand(len(polygons), -1)
    first = (polygons.gather(-1, node) - outline) * inverse
    for _ in range(4):
        aside = ((polygons.gather(-1, node) - outline) * inverse).imag
        step = (aside / pace.gather(-1, node)).nan_to_num().clamp(-count / 24, count / 24)
        node = wrap.index_select(0, (node + (step + (count + 0.5)).long()).flatten()).view_as(step)
    offset = (polygons.gather(-1, node) - outline) * inverse
    edge = (edges + edges.roll(1, -1)).gather(-1, node) * inverse
    slope = (edge.real / edge.imag).nan_to_num().clamp(-1, 1)
    # At a sharp tip a normal can miss a draw altogether, and the search then wanders off.
    apart, near = (z.real**2 + z.imag**2 for z in (offset, first))
    lost = (apart > 3 * near) | (offset.imag.abs() > 1.5 * pace.gather(-1, node))
    return torch.where(lost, first.real, offset.real - slope * offset.imag)


def mean_outline(polygons: Tensor, even_in_t: bool = False) -> tuple[Tensor, Tensor]:
    """The mean of `(draws, nodes)` clockwise polygons, and where its points lie on them.

    Averaging at equal t cuts corners, as draws slide along themselves; the mean normal offset
    puts them back. Points are evenly spaced by arc length, or else in t, which runs slowly round
    the sharp tips of a central shape.
    """
    average = polygons.mean(0)
    start = even_places(average, OUTLINE_POINTS)
    if even_in_t:
        start = torch.arange(OUTLINE_POINTS).to(start) * (len(average) / OUTLINE_POINTS)
    outline = interpolate(average, start)
    some = polygons[:: -(-len(polygons) // 100)]
    offsets = normal_offsets(torch.cat([some, some.mean(0)[None]]), outline, start)
    offset = offsets[:-1].mean(0) - offsets[-1]
    offset = (2 * offset + offset.roll(1) + offset.roll(-1)) / 4
    return outline + offset * outward(outline), start


def without_pose(offsets: Tensor, outline: Tensor, rescale: bool) -> Tensor:
    """`(draws, points)` normal offsets, less what moving, turning or resizing a draw would undo."""
    arms = (outline - outline.mean()) / outline.std()
    poses = (pose_motions(arms, rescale) * outward(outline).conj()).real
    return offsets - offsets @ torch.linalg.pinv(poses, rtol=0.02) @ poses


def interval(draws: Tensor, level: float = LEVEL) -> tuple[Tensor, Tensor]:
    """The equal-tailed interval along the first axis."""
    ordered = np.sort(draws.movedim(0, -1).contiguous().numpy())
    place = (len(draws) - 1) * (1 + np.array([-level, level])) / 2
    below = place.astype(int)
    above = np.minimum(below + 1, len(draws) - 1)
    ends = ordered[..., below] + (place - below) * (ordered[..., above] - ordered[..., below])
    low, high = torch.from_numpy(ends).unbind(-1)
    return low, high


def student_interval(draws: Tensor) -> tuple[Tensor, Tensor]:
    """As `interval`, from a few independent draws that are nearly normal. It holds one more draw,
    and so the truth, with the stated probability."""
    count, mean = len(draws), draws.mean(0)
    reach = special.stdtrit(count - 1, (1 + LEVEL) / 2) * (1 + 1 / count) ** 0.5 * draws.std(0)
    return mean - reach, mean + reach
