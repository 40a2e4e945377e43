"""How likely what was seen of a shape is in each group.

An open arc's density is that of the same stretch of a new member, summed over every start, cover
and handedness, so no pose has to be chosen.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, half_log_det, real_matrix, turn
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.arcs import (
    COVERS,
    NOISE_FLOOR,
    SAMPLES,
    SHIFTS,
    Arcs,
    arc_places,
)
from torchroth.model.predictive import (
    Predictive,
    band_densities,
    good_poses,
    size_densities,
    student,
)
from torchroth.registration.stretches import normalised, read_places

NODES = 2 * SHIFTS
LEAST_NOISE = 0.001  # of a closed outline's samples, in radii
PAIRS = 20_000  # of a shape and a group, or of a shape and a stretch, at once


class Densities(NamedTuple):
    """Logs, each up to a constant.

    Attributes:
        bands: `(shapes, groups, bands)` of the form. An open arc's is one band.
        size: `(shapes, groups)` of the size, given the form.
        cover: `(shapes, groups)` the share of the boundary that was most likely seen.
    """

    bands: Tensor
    size: Tensor
    cover: Tensor


def whole_densities(
    groups: Predictive, outlines: Tensor, mirror: bool, noise: float = 0.0
) -> Densities:
    """Of closed outlines, as coefficients in physical units."""
    outlines = outlines[:, : groups.means.shape[-1]]
    bands = [
        band_densities(groups, *good_poses(part, groups.means, mirror), noise)
        for part in outlines.split(max(1, PAIRS // len(groups.means)))
    ]
    size = size_densities(groups, outlines.norm(dim=-1, keepdim=True).log().float())
    return Densities(torch.cat(bands), size, torch.ones_like(size))


def noise_levels(arcs: Arcs) -> Tensor:
    """Their noise, rounded so that arcs of like noise can share their factorisations."""
    least, ratio = (LEAST_NOISE, 1.5) if arcs.closed[0] else (NOISE_FLOOR, 3.0)
    steps = ((arcs.noise / least).log() / math.log(ratio)).round().clamp_min(0)
    return least * ratio ** steps.double()


def seen_densities(groups: Predictive, arcs: Arcs, mirror: bool) -> Densities:
    """Of arcs that are all closed, or all open."""
    closed, levels, parts = bool(arcs.closed[0]), noise_levels(arcs), []
    for noise in levels.unique().tolist():
        own = arcs.subset(levels == noise)
        if closed:
            parts.append(whole_densities(groups, own.outlines, mirror, noise / SAMPLES**0.5))
            continue
        each = [_open(Predictive(*group), own, mirror, noise) for group in zip(*groups)]
        form, size, cover = (torch.stack(part, 1) for part in zip(*each))
        parts.append(Densities(form[..., None], size, cover))
    back = levels.argsort(stable=True).argsort()
    return Densities(*(torch.cat(part)[back] for part in zip(*parts)))


def _open(
    group: Predictive, arcs: Arcs, mirror: bool, noise: float
) -> tuple[Tensor, Tensor, Tensor]:
    """`(shapes,)` each part of `Densities`, for one group."""
    if not group.counts:
        return (torch.zeros(len(arcs.closed)),) * 3
    orders = harmonic_orders(len(group.means) // 2)[1:]
    waves = turn(2 * math.pi / NODES * torch.arange(NODES)[:, None] * orders)
    root = real_matrix(waves) @ torch.linalg.cholesky_ex(group.covariances).L
    # The finer harmonics count as noise. Their power falls as k^-4, as that of corners does.
    last = (as_real(group.means) ** 2 + group.covariances.diagonal())[-8:].sum() / 2
    noise = math.sqrt(noise**2 + float(last) * len(orders) / 12)
    every, parts = arc_places(False), []
    for places in every.split(max(1, min(SHIFTS, PAIRS // len(arcs.closed)))):
        form, radii = _stretches(waves @ group.means, root, places, arcs.sides(mirror), noise)
        parts.append((form, size_densities(group, arcs.log_size - radii.log()[:, None])))
    form, size = (torch.cat(part) for part in zip(*parts))
    total = form.logsumexp(0)
    return total, (form + size).logsumexp(0) - total, COVERS[form.argmax(0) // SHIFTS]


def _stretches(
    outline: Tensor, root: Tensor, places: Tensor, sides: Tensor, noise: float
) -> tuple[Tensor, Tensor]:
    """`(stretches, shapes)` log densities, and the radius of each stretch of the mean outline.
    `root` is a factor of the covariance of its nodes."""
    mean, size = normalised(read_places(outline, places))
    node = (places * NODES).round().long() % NODES
    rows = root.view(NODES, -1).index_select(0, node.flatten()).view(len(node), 2 * SAMPLES, -1)
    rows /= size[:, None, None]

    # Position, rotation and size are free. Start and cover may move by their grids' steps.
    velocity = (outline.roll(-1) - outline.roll(1)) * NODES / 2
    slide = read_places(velocity, places) / size[:, None]
    stretch = torch.linspace(-0.5, 0.5, SAMPLES) * (COVERS[1] - COVERS[0])
    one = torch.ones_like(mean)
    moves = [one, 1j * one, mean, 1j * mean, slide / (2 * SHIFTS), slide * stretch / 2]
    free = as_real(torch.stack(moves, 1))
    covariance = torch.baddbmm(rows @ rows.mT, free.mT, free)
    covariance.diagonal(dim1=-2, dim2=-1).add_(noise**2)
    factor = torch.linalg.cholesky_ex(covariance).L

    samples = sides.flatten(0, 1)
    misses = as_real(samples * (mean @ samples.mH).sgn()[..., None] - mean[:, None])
    white = misses @ torch.linalg.solve_triangular(factor, torch.eye(2 * SAMPLES), upper=False).mT
    found = student(white.norm(dim=-1) ** 2, 2 * SAMPLES - 4) - half_log_det(factor)[:, None]
    return found.unflatten(1, sides.shape[:2]).logsumexp(1), size
