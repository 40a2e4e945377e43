"""Group probabilities and atypicality of new shapes, from a fitted population."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth.analysis.members import even_outlines, thinned_curves
from torchroth.data.batch import NO_GROUP, PointBatch
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.arcs import HARMONICS, Arcs, seen_arcs
from torchroth.inference.init.densities import NODES, noise_levels
from torchroth.inference.init.members import Member
from torchroth.prediction.evidence import Evidence, Judge, fit_weights, placed_in_classes
from torchroth.prediction.holdout import Holdout, spread_over_groups
from torchroth.settings import Model

DRAWS = 16
MOST_MEMBERS = 5000
CHUNK = 2000
ATYPICALITY = ["atypicality", "atypicality_ceiling"]


class Classifier:
    """Attributes:
    labelled: Whether each of `groups` is one that a shape can be assigned to.
    """

    def __init__(self, posterior: xr.Dataset, batch: PointBatch, model: Model) -> None:
        self.groups = tuple(map(str, posterior["group"].values))
        self.labelled = torch.tensor([group != NO_GROUP for group in self.groups])
        self._posterior, self._model = posterior, model
        self._membership = torch.tensor(posterior["group_index"].values)
        self._harmonics = min(posterior.sizes["harmonic"] // 2, HARMONICS)
        clouds = {cloud.name: cloud for cloud in batch.clouds}
        fitted = [clouds[name] for name in posterior["shape"].values]
        self.holdout = Holdout(fitted, self._membership, self._harmonics, model)

    def __call__(self, members: list[Member]) -> pd.DataFrame:
        """A row for each: `atypicality` with its ceiling and, given several labels,
        `predicted_group` with its `probability`, and `probability_NAME` for each label."""
        arcs, atypicality = seen_arcs(members), torch.empty(len(members), 2)
        logs = torch.empty(len(members), len(self.groups), dtype=torch.float64)
        several = self.labelled.sum() > 1
        for closed in arcs.closed.unique().tolist():
            shapes, _, _, known = self.holdout.trials(closed)
            weights = fit_weights(known, self.holdout.groups[shapes], self.labelled)
            neighbours = self.holdout.whole[1]
            for rows in (arcs.closed == closed).nonzero()[:, 0].split(CHUNK):
                atypicality[rows] = self._atypicality(arcs.subset(rows))
                if several:
                    found = self._judge(arcs.subset(rows), neighbours if weights[-1] > 0 else None)
                    logs[rows] = found.log_probabilities(weights, self.labelled)
        table = pd.DataFrame(atypicality.double().numpy(), columns=ATYPICALITY)
        return table.join(self.verdicts(logs)) if several else table

    def verdicts(self, logs: Tensor) -> pd.DataFrame:
        labels = np.array(self.groups, object)[self.labelled.numpy()]
        chances = logs[:, self.labelled].exp().numpy()
        best = {"predicted_group": labels[chances.argmax(-1)], "probability": chances.max(-1)}
        each = pd.DataFrame(chances, columns=[f"probability_{label}" for label in labels])
        return pd.DataFrame(best).join(each)

    def _atypicality(self, arcs: Arcs) -> Tensor:
        """A density is ranked among the held-out ones, so it is found as they were. Noise alone
        lowers it, so they are judged with as much."""
        closed, levels = bool(arcs.closed[0]), noise_levels(arcs)
        found, ranks = self.holdout.whole[0](arcs, None), torch.empty(len(levels), 2)
        for level in levels.unique().tolist():
            known = self.holdout.evidence_at(closed, level)
            ranks[levels == level] = _rank(found.subset(levels == level), known)
        return ranks

    @cached_property
    def _judge(self) -> Judge:
        """From the posterior draws of the members."""
        chosen = spread_over_groups(self._membership, MOST_MEMBERS)
        draws = self._posterior[["curve"]]
        step = max(1, draws.sizes["chain"] * draws.sizes["draw"] // DRAWS)
        draws = draws.isel(draw=slice(None, None, step)).isel(shape=chosen.numpy())
        curves = thinned_curves(draws, "curve", DRAWS) * torch.tensor(draws["size"].values)[:, None]
        if self._posterior.attrs.get("uneven_speed"):
            even = torch.stack([even_outlines(draw, NODES) for draw in curves])
            curves = torch.fft.fft(even, norm="forward")[..., harmonic_orders(self._harmonics)]
        outlines = curves[..., 1 : 2 * self._harmonics + 1]
        outlines = placed_in_classes(outlines, self._membership[chosen], self._model)
        return Judge.of(
            outlines, self._membership[chosen], self._membership.bincount(), self._model
        )


def _rank(new: Evidence, known: Evidence) -> Tensor:
    """`(shapes, 2)` the share of held-out shapes that are more probable, and the most that it
    could be. An arc's density depends on how much was seen, so only the third that are most alike
    in that respect count."""
    apart = (new.cover[:, None] - known.cover).abs()
    alike = apart <= apart.quantile(1 / 3, dim=1, keepdim=True) + 0.01
    above, count = (alike & (known.density > new.density[:, None])).sum(1), alike.sum(1)
    return torch.stack([above, count], 1) / (count[:, None] + 1)
