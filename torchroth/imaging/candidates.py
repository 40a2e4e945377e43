"""A pool of competing outlines, each moved onto the boundary and given its log odds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.evidence import Traits, assess
from torchroth.imaging.refine import refine
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.selection import ANYWHERE
from torchroth.imaging.tasks import SURVEYED, UNLIKELY, Task
from torchroth.settings import ImageSettings

ABOVE_NOISE = 4.0  # the least strength of an object that nobody pointed out
RANGE = 3.0  # the factor by which an object may differ from `ImageSettings.radius`
BARRED = -50.0  # the log odds of an outline that fails either test
PER_OWNER = 4  # rough outlines of one centre that are worth refining
CHUNK = 512  # outlines handled at once, to bound memory


class Candidates(NamedTuple):
    """A row for each outline.

    Attributes:
        shapes: Its vertices.
        owners: The centre or mask that it answers, or `ANYWHERE`.
        traits: What the picture shows there.
        odds: The log odds that it is an object.
        fitness: The part of them that comes from the user's centres and settings.
    """

    shapes: Tensor
    owners: Tensor
    traits: Traits
    odds: Tensor
    fitness: Tensor

    def take(self, rows: Tensor) -> "Candidates":
        shapes, owners, traits, odds, fitness = self
        return Candidates(shapes[rows], owners[rows], traits[rows], odds[rows], fitness[rows])

    def joined(self, other: "Candidates") -> "Candidates":
        return Candidates(
            torch.cat([self.shapes, other.shapes]),
            torch.cat([self.owners, other.owners]),
            Traits.join(self.traits, other.traits),
            torch.cat([self.odds, other.odds]),
            torch.cat([self.fitness, other.fitness]),
        )

    def chosen(self, task: Task) -> "Candidates":
        return self.take(task.choose(self.shapes, self.owners, self.odds))


def gather(
    space: ScaleSpace,
    task: Task,
    width: float | None,
    judge: Callable[[Traits], Tensor],
    settings: ImageSettings,
    known: Candidates | None = None,
) -> Candidates:
    """The promising outlines among the task's proposals and those `known` from a first pass."""

    def judged(shapes: Tensor, owners: Tensor) -> Candidates:
        traits = Traits.join(*(assess(space, part) for part in shapes.split(CHUNK)))
        barred = (owners == ANYWHERE) & (traits.strength < ABOVE_NOISE * traits.noise)
        if settings.radius:
            barred |= (traits.radius / settings.radius).log().abs() > math.log(RANGE)
        fitness = task.fitness(space, shapes, owners) + BARRED * barred
        return Candidates(shapes, owners, traits, judge(traits) + fitness, fitness)

    shapes, owners = task.propose(space, width)
    if known is not None:
        shapes, owners = torch.cat([shapes, known.shapes]), torch.cat([owners, known.owners])
    rough = judged(outlines.simplify(shapes, 8), owners)
    rough = rough.take(_promising(rough, first_pass=width is None))
    if not len(rough.shapes):
        return rough
    parts = [refine(space, part, 1, compete=False) for part in rough.shapes.split(CHUNK)]
    return _unspoilt(rough, judged(torch.cat(parts), rough.owners))


def settle(space: ScaleSpace, found: Candidates, rounds: int, compete: bool) -> Candidates:
    """Chosen outlines moved onto the boundary that `space` shows. Their odds stay."""
    moved = refine(space, found.shapes, rounds, compete)
    before = found._replace(traits=assess(space, found.shapes))
    return _unspoilt(before, found._replace(shapes=moved, traits=assess(space, moved)))


def _unspoilt(before: Candidates, after: Candidates) -> Candidates:
    """Refining rounds off spines, so a lobed outline that it made clearly worse is left alone."""
    spoilt = outlines.lobed(before.shapes) & (after.traits.evidence < before.traits.evidence - 1)
    rows = torch.arange(len(spoilt), device=spoilt.device)
    return after.joined(before).take(rows + len(rows) * spoilt)


def _promising(rough: Candidates, first_pass: bool) -> Tensor:
    """The best outline of each size at each place or for each owner, and an owner's best few."""
    ranked = rough.odds.argsort(descending=True, stable=True)
    columns = (rough.owners, rough.odds, rough.traits.radius, rough.shapes.mean(-1))
    owners, odds, radii, middles = (column[ranked].cpu().numpy() for column in columns)
    if (owners != ANYWHERE).any():
        octaves = 32 * owners + np.log2(radii).round()
        return ranked[torch.from_numpy((_ranks(owners) < PER_OWNER) | (_ranks(octaves) == 0))]
    size = (3 * np.log2(radii)).round()
    place = (middles / 2 ** (size / 3 - 1)).round()
    cells = np.unique(np.c_[size, place.real, place.imag], axis=0, return_inverse=True)[1]
    first = _ranks(cells.ravel()) == 0
    if first_pass:
        wanted = _ranks(size[first]) < SURVEYED * np.where(odds[first] > UNLIKELY / 2, 5, 1)
    else:
        wanted = odds[first] > UNLIKELY - 1
    return ranked[torch.from_numpy(np.flatnonzero(first)[wanted])]


def _ranks(keys: np.ndarray) -> np.ndarray:
    """How many equal keys come before each."""
    order = np.argsort(keys, kind="stable")
    ranks = np.empty(len(keys), int)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks
