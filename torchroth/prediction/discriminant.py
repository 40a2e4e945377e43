"""How likely an arc is under a group that is one heavy-tailed bell about its mean outline.

The density is summed over every start, cover and handedness, so no pose has to be chosen.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, real_matrix
from torchroth.prediction.arcs import (
    COVERS,
    NOISE_FLOOR,
    SAMPLES,
    SHIFTS,
    Arcs,
    normalised,
    read_places,
    stretch_places,
)

FREEDOM = 8.0  # of the Student t
BORROWED = 20.0  # the shapes' worth of weight that a covariance gives to a simpler one
NOISE_STEP = 3.0
CHUNK = 10_000  # stretches times shapes


class GroupDensity(NamedTuple):
    """A group's `(nodes,)` complex mean outline, and a new member's real covariance about it.
    Sizes are logs of radii; `size_sd` is None where size is not part of shape."""

    mean: Tensor
    covariance: Tensor
    log_size: Tensor
    size_sd: Tensor | None


def fit_group_densities(
    outlines: Tensor, groups: Tensor, keep_scale: bool
) -> dict[int, GroupDensity]:
    """From `(draws, shapes, nodes)` aligned outlines. A group's covariance borrows from the pooled
    one, and then from one that is alike all round the boundary, so a group of one has one too."""
    outlines, sizes = normalised(outlines)
    present, groups, counts = groups.unique(return_inverse=True, return_counts=True)
    shares = (torch.arange(len(counts))[:, None] == groups) / counts[:, None]
    means, log_sizes = (shares + 0j) @ outlines.mean(0), shares @ sizes.log().mean(0)
    apart, larger = outlines - means[groups], sizes.log() - log_sizes[groups]
    freedom = len(groups) - len(counts)

    def scatter(deviations: Tensor) -> Tensor:
        rows = as_real(deviations).flatten(0, 1)
        return rows.T @ rows / len(deviations)

    # One shape's worth of the spread about the overall mean stands in where no group has two.
    pooled = (scatter(apart) + scatter(outlines - means.mean(0)) / len(groups)) / (freedom + 1)
    size_variance = ((larger**2).mean(0).sum() + 0.1**2) / (freedom + 1)
    discriminant = {}
    for index, count in enumerate(counts.tolist()):
        own = scatter(apart[:, groups == index])
        ratio = (own.trace() / pooled.trace().clamp_min(1e-12) + 2) / (count + 1)
        covariance = (own + BORROWED * ratio * pooled) / (count - 1 + BORROWED)
        covariance = covariance.lerp(_alike(covariance), BORROWED / (BORROWED + freedom))
        spread = (size_variance * (1 + 1 / count)).sqrt() if keep_scale else None
        student = GroupDensity(means[index], covariance * (1 + 1 / count), log_sizes[index], spread)
        discriminant[int(present[index])] = student
    return discriminant


def _alike(covariance: Tensor) -> Tensor:
    """The covariance with the same variance in each harmonic, and no correlation among them."""
    nodes = len(covariance) // 2
    fourier = torch.fft.fft(torch.eye(nodes), norm="ortho")
    change = real_matrix(fourier)
    power = ((change @ covariance) * change).sum(-1).view(nodes, 2).mean(-1)
    return real_matrix((fourier.mH * power) @ fourier)


def group_evidence(arcs: Arcs, student: GroupDensity, mirror: bool) -> Tensor:
    """`(shapes,)` log densities, up to one constant, summed over start, cover and handedness."""
    found = torch.empty(len(arcs.closed))
    # Arcs of like noise share their factorisations.
    steps = ((arcs.noise / NOISE_FLOOR).log() / math.log(NOISE_STEP)).round().clamp_min(0)
    for closed, step in torch.stack([arcs.closed.float(), steps], -1).unique(dim=0).tolist():
        rows = (arcs.closed == closed) & (steps == step)
        own, noise = arcs.subset(rows), NOISE_FLOOR * NOISE_STEP**step
        parts = stretch_places(bool(closed)).split(max(1, min(SHIFTS, CHUNK // len(own.closed))))
        density = torch.cat([_log_density(own, student, p, mirror, noise) for p in parts]).flatten(
            0, 1
        )
        found[rows] = density.logsumexp(0) - math.log(len(density))
    return found


def _log_density(
    arcs: Arcs, student: GroupDensity, places: Tensor, mirror: bool, noise: float
) -> Tensor:
    """`(stretches, sides, shapes)`."""
    mean, size = normalised(read_places(student.mean, places))
    node = (places * len(student.mean)).round().long() % len(student.mean)
    index = torch.stack([2 * node, 2 * node + 1], -1).flatten(1)
    covariance = student.covariance[index[:, :, None], index[:, None]] / size[:, None, None] ** 2

    # Position, rotation and size are free. Start and cover may move by their grids' steps.
    velocity = (student.mean.roll(-1) - student.mean.roll(1)) * len(student.mean) / 2
    slide = read_places(velocity, places) / size[:, None]
    stretch = torch.linspace(-0.5, 0.5, SAMPLES) * (COVERS[1] - COVERS[0]) * ~arcs.closed[0]
    one = torch.ones_like(mean)
    moves = [one, 1j * one, mean, 1j * mean, slide / (2 * SHIFTS), slide * stretch / 2]
    free = as_real(torch.stack(moves, 1))
    covariance = torch.baddbmm(covariance, free.mT, free)
    covariance.diagonal(dim1=-2, dim2=-1).add_(noise**2)
    factor = torch.linalg.cholesky_ex(covariance).L

    constant, found = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True), []
    for samples in arcs.sides(mirror):
        turned = samples * (mean @ samples.mH).sgn()[..., None]
        misses = as_real(turned - mean[:, None]).mT
        squares = (torch.linalg.solve_triangular(factor, misses, upper=False) ** 2).sum(-2)
        found.append(-(FREEDOM + 2 * SAMPLES - 4) / 2 * (squares / FREEDOM).log1p() - constant)
    density = torch.stack(found, 1)
    if student.size_sd is not None:
        larger = (arcs.log_size - student.log_size - size.log()[:, None, None]) / student.size_sd
        density -= (FREEDOM + 1) / 2 * (larger**2 / FREEDOM).log1p() + student.size_sd.log()
    return density
