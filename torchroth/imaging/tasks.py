"""How outlines are proposed and chosen: unaided, from centres, or from outlines already drawn."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import shapely
import torch
from torch import Tensor

from torchroth.imaging import outlines, proposals
from torchroth.imaging.evidence import Traits
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.search import nearest_others

SURVEYED = 60  # blobs of each size, or centres, in the first pass
OVERLAP = 0.3  # the most that two objects may share, of the smaller one's area
UNLIKELY = -4.0  # log odds below which an outline has no say
OFF_CENTRE = 5.0  # the log odds lost when a centre lies on its outline
MISPLACED = 5.0  # and when it lies outside it, or another lies inside
GIVE = 3.0  # the most log odds that a centre gives up to keep clear of a neighbour
ANYWHERE = -1  # the owner of an outline that no centre asked for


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
            parts = [proposals.traced_blobs(space, 0, math.inf, SURVEYED)]
            parts += [proposals.patches(space, blur * space.finest) for blur in (1.5, 4)]
        else:
            room = SURVEYED + int(space.picture.numel() / (2 * width) ** 2)
            parts = [proposals.traced_blobs(space, width / 3, 2.5 * width, room)]
            parts += [proposals.patches(space, width / 8), proposals.patches(space, width / 4, True)]
        shapes = torch.cat(parts)
        return shapes, torch.full((len(shapes),), ANYWHERE, device=shapes.device)

    def choose(self, shapes: Tensor, owners: Tensor, odds: Tensor) -> Tensor:
        likely = (odds > UNLIKELY).nonzero()[:, 0]
        return likely[_apart(shapes[likely], owners[likely], odds[likely])]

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

        patches = proposals.patches(space, blur, cut=True, seeds=self.centres)
        pairs = self._held(patches)
        alone = pairs[:, np.bincount(pairs[0], minlength=1)[pairs[0]] == 1]
        patch, owner = torch.as_tensor(alone, device=asked.device)
        wanted = torch.isin(owner, asked)
        return torch.cat([rays, patches[patch[wanted]]]), torch.cat([owners, owner[wanted]])

    def choose(self, shapes: Tensor, owners: Tensor, odds: Tensor) -> Tensor:
        best = _firsts(owners, odds.argsort(descending=True, stable=True))
        close = (odds > odds[best][torch.searchsorted(owners[best], owners)] - GIVE).nonzero()[:, 0]
        kept = close[_apart(shapes[close], owners[close], odds[close])]
        return _firsts(owners, torch.cat([kept, best]))

    def fitness(self, space: ScaleSpace, shapes: Tensor, owners: Tensor) -> Tensor:
        """A centre lies inside its own outline, more often near the middle, and in no other."""
        rows, columns = space.picture.shape
        seen = torch.complex(shapes.real.clamp(-1, columns), shapes.imag.clamp(-1, rows))
        depth = (seen - self.centres[owners, None]).abs().amin(-1)
        widths, radii = outlines.widths(seen), outlines.radii(seen)
        deepest = widths / (2 - (widths / radii).clamp(max=1) ** 2)  # exact for a disc or a long rod
        squared = (1 - depth / deepest).clamp(min=0) ** 2
        outline, centre = self._held(shapes)
        own = centre == owners.cpu().numpy()[outline]
        held, others = (np.bincount(outline[k], minlength=len(shapes)) for k in (own, ~own))
        return -OFF_CENTRE * squared - MISPLACED * squared.new_tensor(1 - held + others)

    def _held(self, shapes: Tensor) -> np.ndarray:
        """The `(2, pairs)` indices of each outline and a centre that it holds."""
        points = shapely.STRtree(shapely.points(torch.view_as_real(self.centres).cpu().numpy()))
        return points.query(_polygons(shapes), "intersects")

    def votes(self, traits: Traits, odds: Tensor) -> Tensor:
        return odds.sigmoid()


@dataclass(frozen=True)
class Drawn:
    """The outlines of masks or examples."""

    shapes: Tensor

    def propose(self, space: ScaleSpace, width: float | None) -> tuple[Tensor, Tensor]:
        return self.shapes, torch.arange(len(self.shapes), device=self.shapes.device)

    def choose(self, shapes: Tensor, owners: Tensor, odds: Tensor) -> Tensor:
        return _firsts(owners, odds.argsort(descending=True, stable=True))

    def fitness(self, space: ScaleSpace, shapes: Tensor, owners: Tensor) -> Tensor:
        return torch.zeros_like(shapes.real[:, 0])

    def votes(self, traits: Traits, odds: Tensor) -> Tensor:
        return odds.sigmoid()


def _firsts(owners: Tensor, order: Tensor) -> Tensor:
    """Each owner's first outline in `order`."""
    return order[np.unique(owners[order].cpu().numpy(), return_index=True)[1]]


def _apart(shapes: Tensor, owners: Tensor, odds: Tensor) -> Tensor:
    """Outlines taken from the likeliest down, which share no owner and little area."""
    order = odds.argsort(descending=True, stable=True)
    polygons, whose = shapely.make_valid(_polygons(shapes[order, ::2])), owners[order].cpu().numpy()
    tree, areas = shapely.STRtree(polygons), shapely.area(polygons)
    alive, kept = np.ones(len(order), bool), []
    for index, polygon in enumerate(polygons):
        if alive[index]:
            kept.append(index)
            alive[index] = False
            if whose[index] != ANYWHERE:
                alive[whose == whose[index]] = False
            near = tree.query(polygon)
            near = near[alive[near]]
            shared = shapely.area(shapely.intersection(polygon, polygons[near]))
            alive[near[shared > OVERLAP * np.minimum(areas[near], areas[index])]] = False
    return order[kept]


def _polygons(shapes: Tensor) -> np.ndarray:
    return shapely.polygons(torch.view_as_real(shapes).cpu().numpy())
