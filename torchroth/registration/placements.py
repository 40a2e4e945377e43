"""What registration is given, and what it finds."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.geometry.polygons import interpolate
from torchroth.registration.starts import sides_of

HARMONICS = 24  # of a template
NODES = 128  # of a warp
SAME_START = 0.3  # radians: placements that start closer than this are one


@dataclass(frozen=True)
class Specimens:
    """Outlines to be placed.

    Attributes:
        sides: `(shapes, 1 or 2, 2K)` of norm one; see `sides_of`.
        landmarks: `(shapes, 1 or 2, landmarks)` the t of each on each side, or NaN.
    """

    sides: Tensor
    landmarks: Tensor
    keep_rotation: bool = False

    @classmethod
    def of(
        cls,
        outlines: Tensor,
        mirror: bool = False,
        keep_rotation: bool = False,
        landmarks: Tensor | None = None,
    ) -> "Specimens":
        """From `(shapes, 2K)` outlines at any size, and `(shapes, landmarks)` t."""
        units = (outlines / outlines.norm(dim=-1, keepdim=True)).to(torch.complex64)
        if landmarks is None:
            landmarks = units.real[:, :0]
        both = torch.stack([landmarks, -landmarks], 1).float()
        return cls(sides_of(units, mirror), both[:, : 1 + mirror], keep_rotation)

    def __len__(self) -> int:
        return len(self.sides)

    def __getitem__(self, rows: Tensor | slice) -> "Specimens":
        return replace(self, sides=self.sides[rows], landmarks=self.landmarks[rows])

    @property
    def mirror(self) -> bool:
        return self.sides.shape[1] == 2

    def coarse(self, harmonics: int = HARMONICS) -> Tensor:
        """`sides`, cut to a template's harmonics."""
        return self.sides[..., : 2 * harmonics]

    def sample(self, most: int) -> "Specimens":
        return self[self.sample_rows(most)]

    def sample_rows(self, most: int) -> Tensor:
        """About this many, evenly through the list. Those with landmarks may take half the room,
        and every landmark is among them."""
        rows = torch.arange(len(self), device=self.sides.device)
        given = ~self.landmarks[:, 0].isnan()
        unmarked = rows[~given.any(-1)]
        marked = _evenly(rows[given.any(-1)], max(most // 2, most - len(unmarked)))
        chosen = [marked, _evenly(unmarked, most - len(marked))]
        lacking = ~given[marked].any(0)
        return torch.cat([*chosen, given[:, lacking].byte().argmax(0)]).unique()


class Template(NamedTuple):
    """Attributes:
    mean: `(2K,)` of the placed outlines; if they were warped, see `root_velocity_outlines`.
    weights: `(2K,)` on the squares about `mean`, by which placements are fitted.
    landmarks: `(landmarks,)` the t of each, or NaN.
    residuals: `(shapes, 2K)` of the outlines that it was made from, if they were warped.
    """

    mean: Tensor
    weights: Tensor
    landmarks: Tensor
    residuals: Tensor | None = None


class Placements(NamedTuple):
    """`(shapes, candidates)`, most probable first. A placed outline is, at each t, `rotation`
    times its `side` at `t + start + warp(t)`.

    Attributes:
        warp: With one more axis, of `NODES` values of t. Its mean is zero.
        log_prior: Of the warp and of the landmarks' misfit, which leaves out the outline's own.
        probability: Given the template. It is zero where a candidate only repeats another.
    """

    side: Tensor
    start: Tensor
    rotation: Tensor
    warp: Tensor
    log_prior: Tensor
    probability: Tensor

    def take(self, index: Tensor) -> "Placements":
        """The candidates at `(shapes, count)` places."""
        rows = torch.arange(len(index), device=index.device)[:, None]
        return Placements(*(part[rows, index] for part in self))

    def first(self) -> "Placements":
        return Placements(*(part[:, :1] for part in self))

    def of(self, shapes: Tensor | slice) -> "Placements":
        return Placements(*(part[shapes] for part in self))

    def moved(self, rotation: Tensor, start: Tensor) -> "Placements":
        """On the template turned by a unit number, and started later."""
        nodes = torch.arange(NODES, device=start.device) + start * (NODES / (2 * math.pi))
        warp = interpolate(self.warp, nodes.expand_as(self.warp)).to(self.warp.dtype)
        return self._replace(start=self.start + start, rotation=self.rotation * rotation, warp=warp)

    def own_t(self, places: Tensor) -> Tensor:
        """`(shapes, candidates, n)` each side's t at `(n,)` of the template's."""
        nodes = (places * (NODES / (2 * math.pi))).expand(*self.start.shape, -1)
        return places + self.start[..., None] + interpolate(self.warp, nodes)

    @classmethod
    def cat(cls, parts: list["Placements"]) -> "Placements":
        return cls(*(torch.cat(each) for each in zip(*parts)))


def wrapped(angle: Tensor) -> Tensor:
    """Into [-pi, pi)."""
    return (angle + math.pi) % (2 * math.pi) - math.pi


def _evenly(rows: Tensor, most: int) -> Tensor:
    count = min(most, len(rows))
    return rows[torch.arange(count, device=rows.device) * len(rows) // max(count, 1)]
