"""Group probabilities and atypicality of new shapes, set against stored shapes held out in turn.

Two accounts of a group are weighed: a bell about its mean, which suits cells, and nearness to any
member, which suits classes that take several forms. How far to trust each is learned from the
stored shapes alone, once for closed outlines and once for outlines with a missing arc.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth.analysis.members import even_outlines, member_outlines
from torchroth.data.batch import NO_GROUP, PointBatch
from torchroth.inference.init.members import Member
from torchroth.inference.setup.plan import Plan, make_plan
from torchroth.prediction.arcs import SHIFTS, Arcs, seen_arcs, seen_path
from torchroth.prediction.discriminant import GroupDensity, fit_group_densities, group_evidence
from torchroth.prediction.neighbours import nearness
from torchroth.settings import Model

DRAWS = 8
FOLDS = 4
MOST_NEIGHBOURS = 400
MOST_TRIALS = 300
CUT_SHARES = (0.5, 0.95)
DISCRIMINANT_WEIGHTS = torch.cat([torch.zeros(1), torch.logspace(-2, 0, 13)])
SHARPNESSES = torch.cat([torch.zeros(1), torch.logspace(-0.5, 1.5, 13)])


class Evidence(NamedTuple):
    """`(shapes, groups)` log densities, `(shapes, neighbours)` log squared distances, and the
    share of the nearest neighbour's boundary that each shape spans."""

    discriminant: Tensor
    distances: Tensor
    cover: Tensor


class Calibration(NamedTuple):
    """The weights of the two accounts, and the held-out shapes' log densities and covers."""

    discriminant_weight: float
    sharpness: float
    densities: Tensor
    covers: Tensor


def rough_plan(batch: PointBatch, model: Model) -> Plan:
    """Each shape's rough fit, made with no help from a population."""
    return make_plan(batch, replace(model, kind="independent", degrees=None), torch.device("cpu"))


class Classifier:
    def __init__(self, posterior: xr.Dataset, batch: PointBatch, model: Model) -> None:
        self.groups = tuple(map(str, posterior["group"].values))
        self._model, self._keep_scale = model, bool(posterior.attrs["keep_scale"])
        self._membership = torch.tensor(posterior["group_index"].values)
        self._outlines = member_outlines(posterior, DRAWS, 2 * SHIFTS) * posterior.attrs["unit"]
        clouds = {cloud.name: cloud for cloud in batch.clouds}
        self._clouds = [clouds[name] for name in posterior["shape"].values]
        self._counts = torch.bincount(self._membership).float()
        self._labelled = torch.tensor([group != NO_GROUP for group in self.groups])
        self._neighbours = self._spread_over_groups(MOST_NEIGHBOURS)
        self._calibrations: dict[bool, Calibration] = {}

    def __call__(self, members: list[Member]) -> pd.DataFrame:
        """A row for each: `atypicality` and, given several labels, `predicted_group` with its
        `probability`, and `probability_NAME` for each label."""
        arcs = seen_arcs(members)
        discriminant = fit_group_densities(self._outlines, self._membership, self._keep_scale)
        evidence = Evidence(self._group_evidence(arcs, discriminant), *self._nearness(arcs))
        logs, atypicality = torch.empty_like(evidence.discriminant), torch.empty(len(members))
        for closed in arcs.closed.unique().tolist():
            rows = arcs.closed == closed
            own = Evidence(*(part[rows] for part in evidence))
            known = self.calibration(closed)
            logs[rows] = self._log_probabilities(own, known.sharpness, known.discriminant_weight)
            atypicality[rows] = _atypicality(self._density(own), own.cover, known)

        table = pd.DataFrame({"atypicality": atypicality.double().numpy()})
        labels = np.array(self.groups, object)[self._labelled.numpy()]
        if len(labels) < 2:
            return table
        chances = logs[:, self._labelled].double().softmax(-1).numpy()
        best = {"predicted_group": labels[chances.argmax(-1)], "probability": chances.max(-1)}
        each = pd.DataFrame(chances, columns=[f"probability_{label}" for label in labels])
        return pd.concat([table.assign(**best), each], axis=1)

    def calibration(self, closed: bool) -> Calibration:
        if closed not in self._calibrations:
            self._calibrations[closed] = self._calibrate(closed)
        return self._calibrations[closed]

    @cached_property
    def _trials(self) -> tuple[Tensor, list[Member]]:
        """Stored shapes, fitted afresh: their posterior outlines already lean to their group."""
        index = self._neighbours
        batch = PointBatch(tuple(self._clouds[i] for i in index))
        return index, rough_plan(batch, self._model).members

    @cached_property
    def _templates(self) -> Tensor:
        """A neighbour that was seen whole stands for itself, since the population may have pulled
        an unusual form towards its group. Only one with a gap needs its posterior outline."""
        outlines = self._outlines[:, self._neighbours].mean(0)
        for row, member in enumerate(self._trials[1]):
            if seen_path(member).closed:
                curve = torch.from_numpy(member.pilot.curve) * member.cloud.size
                outlines[row] = even_outlines(curve, outlines.shape[-1])
        return outlines

    def _calibrate(self, closed: bool) -> Calibration:
        index, members = self._trials
        cuts = None
        if not closed:
            repeats = int(np.clip(MOST_TRIALS // len(members), 1, 4))
            index, members = index.repeat(repeats), members * repeats
            # Multiples of these two irrationals fill the square evenly.
            cuts = np.arange(len(members))[:, None] * [0.7548776662, 0.5698402910] % 1
            cuts[:, 1] = np.interp(cuts[:, 1], (0, 1), CUT_SHARES)
        arcs = seen_arcs(members, cuts)
        fold = self._membership.argsort(stable=True).argsort() % FOLDS
        densities = torch.empty(len(members), len(self.groups))
        for held in fold[index].unique():
            kept, rows = fold != held, fold[index] == held
            discriminant = fit_group_densities(
                self._outlines[:, kept], self._membership[kept], self._keep_scale
            )
            densities[rows] = self._group_evidence(arcs.subset(rows), discriminant)
        evidence = Evidence(densities, *self._nearness(arcs, index))
        weights = self._best_weights(evidence, self._membership[index])
        return Calibration(*weights, self._density(evidence), evidence.cover)

    def _best_weights(self, evidence: Evidence, truth: Tensor) -> tuple[float, float]:
        """The least log loss. One in every n + 2 labels is taken to be wrong, so that groups
        which happen to separate do not earn certainty."""
        usable = self._labelled[truth] & (self._counts[truth] > 1)
        if not usable.any():
            return 0.0, 1.0
        own = Evidence(*(part[usable] for part in evidence))
        possible = own.discriminant.isfinite() & self._labelled
        doubt = 1 / (min(int(usable.sum()), len(self._membership)) + 2)
        target = doubt * possible / possible.sum(-1, keepdim=True)
        target[torch.arange(len(target)), truth[usable]] += 1 - doubt
        logs = [
            self._log_probabilities(own, s, DISCRIMINANT_WEIGHTS[:, None, None])
            for s in SHARPNESSES
        ]
        best = (torch.stack(logs).where(possible, 0.0) * target).sum((-2, -1)).argmax()
        sharpness, weight = divmod(int(best), len(DISCRIMINANT_WEIGHTS))
        return float(DISCRIMINANT_WEIGHTS[weight]), float(SHARPNESSES[sharpness])

    def _log_probabilities(
        self, evidence: Evidence, sharpness: float | Tensor, discriminant_weight: float | Tensor
    ) -> Tensor:
        inside = (
            self._membership[self._neighbours, None] == torch.arange(len(self.groups))
        ).double()
        counted = evidence.distances.isfinite()
        kernel = (-sharpness * evidence.distances.double()).exp().where(counted, 0.0)
        near = ((kernel @ inside) / (counted.double() @ inside)).log().float()
        logs = self._counts.log() + near + discriminant_weight * evidence.discriminant
        return logs.where(
            evidence.discriminant.isfinite() & self._labelled, -torch.inf
        ).log_softmax(-1)

    def _group_evidence(self, arcs: Arcs, discriminant: dict[int, GroupDensity]) -> Tensor:
        found = torch.full((len(arcs.closed), len(self.groups)), -torch.inf)
        for group, student in discriminant.items():
            found[:, group] = group_evidence(arcs, student, self._model.mirror)
        return found

    def _nearness(self, arcs: Arcs, held_out: Tensor | None = None) -> tuple[Tensor, Tensor]:
        distances, covers = nearness(arcs, self._templates, self._model.mirror, self._keep_scale)
        if held_out is not None:
            distances[held_out[:, None] == self._neighbours] = torch.inf
        return distances, covers.gather(1, distances.argmin(1, keepdim=True))[:, 0]

    def _density(self, evidence: Evidence) -> Tensor:
        return (evidence.discriminant + self._counts.log()).logsumexp(-1)

    def _spread_over_groups(self, most: int) -> Tensor:
        """About `most` members, in proportion to their groups but two or more of each."""
        chosen = []
        for group, count in enumerate(self._counts.long().tolist()):
            kept = min(count, max(2, count * most // len(self._membership)))
            chosen.append((self._membership == group).nonzero()[torch.arange(kept) * count // kept])
        return torch.cat(chosen)[:, 0]


def _atypicality(densities: Tensor, covers: Tensor, known: Calibration) -> Tensor:
    """The share of held-out shapes that are more probable. An arc's density depends on how much
    was seen, so only the third that are most alike in that respect count."""
    apart = (covers[:, None] - known.covers).abs()
    alike = apart <= apart.quantile(1 / 3, dim=1, keepdim=True) + 0.01
    return (alike & (known.densities > densities[:, None])).sum(1) / (alike.sum(1) + 1)
