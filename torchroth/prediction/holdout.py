"""Stored shapes, judged in turn by the others.

Everything starts again from each shape's own rough fit, since its posterior outline already leans
to its group. Each fold's templates, alignment, means and covariance are made without its shapes.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchroth.analysis.bands import trace
from torchroth.data.batch import Cloud, PointBatch
from torchroth.inference.init.arcs import Arcs, pilot_outlines, seen_arcs
from torchroth.inference.init.densities import NODES, noise_levels
from torchroth.inference.init.members import Member, fill_from_population
from torchroth.inference.setup.plan import Plan
from torchroth.inference.setup.planning import make_plan
from torchroth.model.levels import with_centre
from torchroth.prediction.evidence import Evidence, Judge, Neighbours, placed_in_classes
from torchroth.settings import Model

FOLDS = 5
MOST_SHAPES = 1000
MOST_NEIGHBOURS = 400
CUT_TRIALS = 300
CUT_SHARES = (0.5, 0.95)
FEWEST_CLOSED = 5


class Trials(NamedTuple):
    """`shapes` index `Holdout.clouds`. `as_seen` is False where one was cut or closed for this."""

    shapes: Tensor
    as_seen: Tensor
    arcs: Arcs
    evidence: Evidence


def rough_plan(batch: PointBatch, model: Model) -> Plan:
    """Each shape's rough fit, made with no help from a population."""
    priors = replace(model.priors, process=None)
    lone = replace(
        model, kind="independent", degrees=None, clusters=None, formula=None, priors=priors
    )
    return make_plan(batch, lone, torch.device("cpu"), extents="none")


def spread_over_groups(groups: Tensor, most: int) -> Tensor:
    """About `most` indices, in proportion to their groups but ten or more of each if there is
    room, and two in any case."""
    counts, chosen = groups.bincount().tolist(), []
    least = int(np.clip(most // len(counts), 2, 10))
    for rows, count in zip(groups.argsort(stable=True).split(counts), counts):
        kept = min(count, max(least, count * most // len(groups)))
        chosen.append(rows[torch.arange(kept) * count // max(kept, 1)])
    return torch.cat(chosen).sort().values


def deal(units: np.ndarray, groups: np.ndarray) -> Tensor:
    """Each shape's fold. A unit stays whole, and those of one group go to different folds."""
    first = np.unique(units, return_index=True)[1]
    return torch.from_numpy(groups[first].argsort(kind="stable").argsort()[units] % FOLDS)


def neighbours_among(members: list[Member], groups: Tensor) -> Neighbours:
    chosen = spread_over_groups(groups, MOST_NEIGHBOURS)
    curves = with_centre(pilot_outlines([members[i] for i in chosen], NODES // 4))
    return Neighbours(trace(curves, NODES), groups[chosen])


class Holdout:
    """Attributes:
    clouds, groups: At most about `MOST_SHAPES` of the stored shapes.
    units: What is held out whole: each one's replicate, or else itself, as a number.
    confounded: Whether too few groups have a second replicate, so that `units` ignores them.
    """

    def __init__(self, clouds: list[Cloud], groups: Tensor, harmonics: int, model: Model) -> None:
        chosen = spread_over_groups(groups, MOST_SHAPES)
        self.clouds, self.groups = [clouds[i] for i in chosen], groups[chosen]
        self._counts, self._harmonics, self._model = groups.bincount(), harmonics, model
        names = [i if c.replicate is None else c.replicate for i, c in enumerate(self.clouds)]
        self.units, labels = pd.factorize(np.array(names, object))[0], self.groups.numpy()
        repeated = (pd.Series(self.units).groupby(labels).nunique() > 1).sum()
        self.confounded = repeated < min(2, int((self.groups.bincount() > 1).sum()))
        if self.confounded or not self.units.any():
            self.units = np.arange(len(chosen))
        self.folds = deal(self.units, labels)
        self._trials: dict[bool, Trials] = {}
        self._noisier: dict[tuple[bool, float], Evidence] = {}

    @cached_property
    def members(self) -> list[Member]:
        members = rough_plan(PointBatch(tuple(self.clouds)), self._model).members
        return [replace(member, group=int(group)) for member, group in zip(members, self.groups)]

    @cached_property
    def closed(self) -> Tensor:
        return torch.tensor([not member.gaps for member in self.members])

    @cached_property
    def whole(self) -> tuple[Judge, Neighbours | None]:
        """What a fold would be that held nothing out."""
        return self._judge(torch.arange(len(self.groups)))

    def trials(self, closed: bool) -> Trials:
        if closed not in self._trials:
            shapes, arcs = self._arcs(closed)
            order = self.folds[shapes].argsort(stable=True)
            shapes, arcs = shapes[order], arcs.subset(order)
            evidence = self._judged(shapes, arcs, with_neighbours=True)
            self._trials[closed] = Trials(shapes, self.closed[shapes] == closed, arcs, evidence)
        return self._trials[closed]

    def evidence_at(self, closed: bool, noise: float) -> Evidence:
        """The trials' evidence, with densities as if they had at least this level of noise."""
        shapes, _, arcs, evidence = self.trials(closed)
        if noise <= noise_levels(arcs).median():
            return evidence
        if (closed, noise) not in self._noisier:
            arcs = arcs._replace(noise=arcs.noise.clamp_min(noise))
            self._noisier[closed, noise] = self._judged(shapes, arcs, with_neighbours=False)
        return self._noisier[closed, noise]

    def _arcs(self, closed: bool) -> tuple[Tensor, Arcs]:
        if closed:
            shapes = (self.closed | (self.closed.sum() < FEWEST_CLOSED)).nonzero()[:, 0]
            arcs = seen_arcs([self.members[i] for i in shapes])
            arcs = arcs._replace(closed=torch.ones_like(arcs.closed))
        else:
            broken, whole = (~self.closed).nonzero()[:, 0], self.closed.nonzero()[:, 0]
            count = int(np.clip(CUT_TRIALS - len(broken), 0, 4 * len(whole)))
            shapes = torch.cat([broken, whole[torch.arange(count) * len(whole) // max(count, 1)]])
            # Multiples of these two irrationals fill the square evenly.
            cuts = np.arange(len(shapes))[:, None] * [0.7548776662, 0.5698402910] % 1
            cuts[:, 1] = np.interp(cuts[:, 1], (0, 1), CUT_SHARES)
            arcs = seen_arcs([self.members[i] for i in shapes], cuts)
        return shapes, arcs

    def _judged(self, shapes: Tensor, arcs: Arcs, with_neighbours: bool) -> Evidence:
        """Each by its own fold's judge. They must be in order of fold."""
        folds, found = self.folds[shapes], []
        for fold in folds.unique().tolist():
            judge, neighbours = self._judges[fold]
            found.append(judge(arcs.subset(folds == fold), neighbours if with_neighbours else None))
        return Evidence(*(torch.cat(part) for part in zip(*found)))

    @cached_property
    def _judges(self) -> list[tuple[Judge, Neighbours | None]]:
        return [self._judge((self.folds != fold).nonzero()[:, 0]) for fold in self.folds.unique()]

    def _judge(self, kept: Tensor) -> tuple[Judge, Neighbours | None]:
        members, groups = [self.members[i] for i in kept], self.groups[kept]
        members = fill_from_population(members, self._model, self._model.priors)
        outlines = pilot_outlines(members, self._harmonics)
        placed = placed_in_classes(outlines[None], groups, self._model)
        judge = Judge.of(placed, groups, self._counts, self._model)
        return judge, neighbours_among(members, groups) if len(self._counts) > 1 else None
