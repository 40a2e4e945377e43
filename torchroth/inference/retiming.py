"""Draws whose t runs as a reference curve's does.

Where t is sampled, a curve slides along itself from draw to draw. Summaries compare draws at equal
t, so each is first given the reference's share of its arc length at every t. A population
slides with its members, and is taken back by their mean drift.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import real_matrix, turn
from torchroth.geometry.polygons import interpolate
from torchroth.geometry.series import fourier_basis, grid_sums, on_grid
from torchroth.model.grid import GridClouds, length

FEWEST_NODES = 512  # between which a curve is interpolated
SAMPLES_A_HARMONIC = 8


@dataclass(frozen=True, eq=False)
class Retiming:
    """Attributes:
    wanted: `(shapes, samples)` the reference's share of arc length at evenly spaced t.
    anchors: `(shapes, points)` that at each point's node, which fixes where a draw starts.
    """

    grid: GridClouds
    wanted: Tensor
    anchors: Tensor

    @classmethod
    def of(cls, grid: GridClouds, reference: Tensor, node: Tensor) -> "Retiming":
        shares = _shares(reference, grid)
        size = shares.shape[-1] - 1
        places = sample_t(reference) * (size / (2 * math.pi))
        wanted = interpolate(shares, places.expand(len(node), -1))
        return cls(grid, wanted, shares.gather(-1, node * (size // grid.size)))

    def __call__(self, curve: Tensor, node: Tensor) -> Tensor:
        places, size = self._places(curve, node)
        points = interpolate(on_grid(curve, size), places)
        return grid_sums(points, curve.shape[-1] // 2) / points.shape[-1]

    def drift(self, curve: Tensor, node: Tensor) -> Tensor:
        """`(chains, shapes, samples)` how much later in t a draw reaches the reference's places."""
        places, size = self._places(curve, node)
        return turn(places * (2 * math.pi / size) - sample_t(curve)).angle()

    def _places(self, curve: Tensor, node: Tensor) -> tuple[Tensor, int]:
        """As fractional indices among so many nodes."""
        shares = _shares(curve, self.grid)
        size = shares.shape[-1] - 1
        ahead = shares.gather(-1, node * (size // self.grid.size)) - self.anchors
        start = (turn(2 * math.pi * ahead) * self.grid.present).sum(-1, keepdim=True).angle()
        wanted = (self.wanted + start / (2 * math.pi)) % 1
        cell = torch.searchsorted(shares, wanted, right=True).clamp(1, size) - 1
        below = shares.gather(-1, cell)
        return cell + (wanted - below) / (shares.gather(-1, cell + 1) - below), size


def sample_t(curve: Tensor) -> Tensor:
    """Evenly spaced, and enough for curves of this many harmonics."""
    count = SAMPLES_A_HARMONIC * (curve.shape[-1] // 2)
    return torch.arange(count, device=curve.device).double() * (2 * math.pi / count)


def warp_matrix(t: Tensor, harmonics: int) -> Tensor:
    """`(..., 4K + 2, 4K + 2)` real curves times it reach at `sample_t` what they did at `t`."""
    matrix = grid_sums(fourier_basis(harmonics, t).mT, harmonics) / t.shape[-1]
    return real_matrix(matrix.mT.contiguous()).mT


def _shares(curve: Tensor, grid: GridClouds) -> Tensor:
    """`(..., nodes + 1)` from 0 to 1. A missing arc counts by its t, so that doubt about its length
    does not move what was seen."""
    visible = grid.visible.repeat_interleave(-(-FEWEST_NODES // grid.size), -1)
    speed = length(on_grid(curve, visible.shape[-1], 1))
    seen = (speed + speed.roll(-1, -1)) * visible
    steps = seen * visible.sum(-1, keepdim=True) / seen.sum(-1, keepdim=True) + (1 - visible)
    return pad(steps.cumsum(-1) / visible.shape[-1], (1, 0))
