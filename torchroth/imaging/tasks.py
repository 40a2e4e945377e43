"""How outlines are proposed and chosen: unaided, from centres, or from outlines already drawn."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchroth.geometry.polygons import resample
from torchroth.imaging import outlines, proposals
from torchroth.imaging.evidence import Traits
from torchroth.imaging.refine import VERTICES
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.search import nearest_others
from torchroth.imaging.selection import ANYWHERE, apart, firsts, holding, unclumped

SURVEYED = 60  # blobs of each size, or centres, in the first pass
BLURS = (1.2, 2.4, 5)  # before its thresholds, in units of the finest smoothing
UNLIKELY = -4.0  # log odds below which an outline has no say
OFF_CENTRE = 5.0  # the log odds lost when a centre lies on its outline
MISPLACED = 5.0  # and when it lies outside it, or another lies inside
GIVE = 3.0  # the most log odds that a centre gives up to keep clear of a neighbour


class Task(Protocol):
    def propose(self, space: ScaleSpace, width: float | None) -> tuple[Tensor, Tensor]:
        """Rough outlines and the owner of each. The usual `width` is unknown in the first pass."""

    def choose(self, shapes: Tensor, owners: Tensor, odds: Tensor) -> Tensor:
        """The indices of the outlines that together describe the objects best."""

    def fitness(self, space: ScaleSpace, shapes: Tensor, owners: Tensor) -> Tensor:
        """The log odds that each outline earns by agreeing with what the user pointed out."""

    def votes(self, traits: Traits, odds: Tensor) -> Tensor:
        """The say that each chosen outline has in what the objects are like."""


@dataclass(frozen=True)
class Unaided:
    def propose(self, space: ScaleSpace, width: float | None) -> tuple[Tensor, Tensor]:
        if width is None:
            quotas = dict.fromkeys(proposals.sizes(space, 0, math.inf, 2), SURVEYED)
            parts = [proposals.thresholded(space, blur * space.finest) for blur in BLURS]
        else:
            # Enough to pack the picture with usual objects, and fewer of the smaller ones.
            room = space.picture.numel() / (2 * width) ** 2
            radii = proposals.sizes(space, width / 3, 2.5 * width, 2)
            quotas = {r: SURVEYED + int(room * min(r / width, 1) ** 2) for r in radii}
            parts = [proposals.thresholded(space, width / 7), proposals.flooded(space, width / 4)]
        parts.append(proposals.traced_blobs(space, quotas))
        shapes = torch.cat(parts)
        return shapes, torch.full((len(shapes),), ANYWHERE, device=shapes.device)

    def choose(self, shapes: Tensor, owners: Tensor, odds: Tensor) -> Tensor:
        likely = (odds > UNLIKELY).nonzero()[:, 0]
        return likely[unclumped(shapes[likely], owners[likely], odds[likely])]

    def fitness(self, space: ScaleSpace, shapes: Tensor, owners: Tensor) -> Tensor:
        return torch.zeros_like(shapes.real[:, 0])

    def votes(self, traits: Traits, odds: Tensor) -> Tensor:
        # By length, or specks would outvote cells; by area, a colony would outvote its members.
        return odds.sigmoid() * traits.length


@dataclass(frozen=True)
class Pointed:
    """One outline round each of the `centres`."""

    centres: Tensor

    def propose(self, space: ScaleSpace, width: float | None) -> tuple[Tensor, Tensor]:
        asked = torch.arange(len(self.centres), device=self.centres.device)
        if width is None:
            asked = asked[:: math.ceil(len(asked) / SURVEYED)]
            radii, blur = proposals.sizes(space, 0, math.inf, 1), 1.5 * space.finest
        else:
            radii, blur = proposals.sizes(space, 0, 3 * width, 2), width / 8
        owners = asked.repeat(len(radii))
        rivals = self.centres[nearest_others(self.centres, 8)][owners]
        each = self.centres.real.new_tensor(radii).repeat_interleave(len(asked))
        rays = proposals.traced(space, self.centres[owners], each, rivals)

        patches = proposals.flooded(space, blur, self.centres)
        patch, owner = holding(patches, self.centres)
        wanted = (patch.bincount()[patch] == 1) & torch.isin(owner, asked)
        return torch.cat([rays, patches[patch[wanted]]]), torch.cat([owners, owner[wanted]])

    def choose(self, shapes: Tensor, owners: Tensor, odds: Tensor) -> Tensor:
        best = firsts(owners, odds.argsort(descending=True, stable=True))
        close = (odds > odds[best][torch.searchsorted(owners[best], owners)] - GIVE).nonzero()[:, 0]
        kept = close[apart(shapes[close], owners[close], odds[close])]
        # What finds no room is likelier a bud or a speck than a second copy of its neighbour.
        modest = (odds - GIVE * outlines.radii(shapes).log()).argsort(descending=True, stable=True)
        return firsts(owners, torch.cat([kept, modest]))

    def fitness(self, space: ScaleSpace, shapes: Tensor, owners: Tensor) -> Tensor:
        """A centre lies inside its own outline, more often near the middle, and in no other."""
        rows, columns = space.picture.shape
        seen = torch.complex(shapes.real.clamp(-1, columns), shapes.imag.clamp(-1, rows))
        depth = (seen - self.centres[owners, None]).abs().amin(-1)
        squared = (1 - depth / outlines.depths(seen)).clamp(min=0) ** 2
        outline, centre = holding(shapes, self.centres)
        own = centre == owners[outline]
        held = outline[own].bincount(minlength=len(shapes))
        # A centre just inside another's outline is a bud's or a speck's, and no sign of a clump.
        outline, centre = outline[~own], centre[~own]
        inset = (shapes[outline] - self.centres[centre, None]).abs().amin(-1)
        shares = (2 * inset / outlines.depths(shapes)[outline]).clamp(max=1)
        others = torch.zeros_like(depth).index_add_(0, outline, shares)
        return -OFF_CENTRE * squared - MISPLACED * (1 - held + others)

    def votes(self, traits: Traits, odds: Tensor) -> Tensor:
        return odds.sigmoid()


@dataclass(frozen=True)
class Drawn:
    """The outlines of masks or examples."""

    shapes: Tensor

    def propose(self, space: ScaleSpace, width: float | None) -> tuple[Tensor, Tensor]:
        return resample(self.shapes, VERTICES), torch.arange(len(self.shapes)).to(
            self.shapes.device
        )

    def choose(self, shapes: Tensor, owners: Tensor, odds: Tensor) -> Tensor:
        return firsts(owners, odds.argsort(descending=True, stable=True))

    def fitness(self, space: ScaleSpace, shapes: Tensor, owners: Tensor) -> Tensor:
        return torch.zeros_like(shapes.real[:, 0])

    def votes(self, traits: Traits, odds: Tensor) -> Tensor:
        return odds.sigmoid()
