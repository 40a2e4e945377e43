"""What a population's design can answer: groups, covariates, and where the variance lies."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth.analysis.comparison import Comparison, regions
from torchroth.analysis.effects import PLACES, Effect, banded, normal_rows, outlines_at
from torchroth.analysis.measures import MEASURES
from torchroth.analysis.member_difference import MemberDifference
from torchroth.analysis.members import aligned_members, thinned
from torchroth.analysis.mixed_model import Estimates, MixedModel
from torchroth.geometry import harmonic_orders
from torchroth.model.levels import resized
from torchroth.model.pose import align, pose_factors

MEASURE_VALUES = 2_000_000  # draws times shapes
MOST_DRAWS = 200
ORIENTED = 2.0  # lining up chance bulges can give a mean as much power as is left about it
COMPARED = (
    *(name for name in MEASURES if not name.startswith("centroid")),
    "solidity",
    "asymmetry",
)
NO_ORIENTATION = (
    "These shapes have no common orientation: they differ from one another about as much as their "
    "central shape does from a circle. So no change of outline is mapped; the measures still hold."
)
CONFOUNDED = (
    "With one replicate to a group, the treatment can't be told from the dish. So no interval is "
    "given, and nothing is said to differ."
)
CIRCULAR = "Clusters were chosen for differing, so this describes them and is no test."
BY_REPLICATE = (
    "A covariate that has one value a replicate, among too few replicates, can't be told from the "
    "dish. So its effect is not tested."
)


class Analysis:
    """What all the questions of one population share."""

    def __init__(self, posterior: xr.Dataset) -> None:
        self._posterior, self._unit = posterior, posterior.attrs["unit"]
        self._groups = posterior["group_index"].values
        count = len(self._groups)
        self._labels = np.asarray(posterior.get("replicate_index", np.zeros(count, int)))
        self._covariates = np.asarray(posterior.get("covariate_value", np.zeros((count, 0))))
        self._model = MixedModel(self._groups, self._labels, self._covariates)
        self._dispersions: dict[bool, tuple[list[int], Estimates] | None] = {}

    def compare(self, first: int, second: int, level: float) -> Comparison:
        names = [str(self._posterior["group"].values[index]) for index in (first, second)]
        counts, centrals = np.bincount(self._groups), self._curves("group_central")
        notices = [
            f"Group '{name}' has one shape, "
            + (
                "so it is taken to vary as the others do."
                if counts.max() > 1
                else "too few to compare."
            )
            for name, index in zip(names, (first, second))
            if counts[index] == 1
        ]
        if "member_covariance" in self._posterior:
            boundary, p_value = self._members.boundary(first, second, level), np.nan
        else:
            about, change = (
                centrals[:, [first, second]].mean((0, 1)),
                centrals[:, second] - centrals[:, first],
            )
            boundary, p_value = banded(change, about, level, self._unit)
            boundary = boundary.rename(columns={"change": "difference"})
            if not any(self._is_oriented(centrals[:, i].mean(0), i) for i in (first, second)):
                notices.append(NO_ORIENTATION)
                boundary["difference"] = np.nan
        notices += [CIRCULAR] * ("cluster_probability" in self._posterior)
        notices += [CONFOUNDED] * self._model.confounded
        if self._model.confounded or counts.max() == 1 or NO_ORIENTATION in notices:
            boundary, p_value = boundary.assign(lo=np.nan, hi=np.nan, differs=False), np.nan
        rows = {
            name: _contrast(each, first, second, level) for name, each in self._estimates.items()
        }
        measures = _table(rows, ["first", "second", "difference"])
        found = boundary, regions(boundary), measures, tuple(notices), p_value
        variability = self._variability(first, second, level, NO_ORIENTATION in notices)
        return Comparison(names[0], names[1], level, *found, variability)

    def effect(self, index: int, level: float) -> Effect:
        central, slopes = self._curves("central").mean(0), self._curves("effect")[:, index]
        boundary, p_value = banded(slopes, central, level, self._unit)
        boundary, notices = boundary.rename(columns={"change": "effect"}), []
        values, slope = self._covariates[:, index], slopes.mean(0)
        ends = (
            central + (value - values.mean()) * slope for value in np.quantile(values, [0.1, 0.9])
        )
        column = self._groups.max() + 1 + index
        notices += [NO_ORIENTATION] * (not any(self._is_oriented(end, None) for end in ends))
        notices += [BY_REPLICATE] * bool(self._model.untested[column])
        if notices:
            p_value = np.nan
            boundary = boundary.assign(effect=np.nan, lo=np.nan, hi=np.nan, differs=False)
        rows = {
            name: (each.best[column], *_interval(each.draws[:, column], level))
            for name, each in self._estimates.items()
        }
        name, outlines = (
            str(self._posterior["covariate"].values[index]),
            outlines_at(central, slope, values, self._unit),
        )
        return Effect(
            name, level, boundary, p_value, _table(rows, ["effect"]), outlines, tuple(notices)
        )

    def variance_shares(self) -> pd.DataFrame:
        rows = {"outline": self._outline_variances()}
        for name, each in self._estimates.items():
            error = self._values(name).var(0, ddof=1).mean()
            explained = self._explained(
                np.where(np.isnan(each.draws), each.best, each.draws)[..., None]
            )
            # A draw's error adds to that of the estimate, and the model saw both.
            rows[name] = (
                *explained,
                each.cell_variance,
                max(each.shape_variance - 2 * error, 0),
                error,
            )
        table = pd.DataFrame.from_dict(
            rows, "index", columns=["group", "covariates", "replicate", "shape", "tracing"]
        )
        return table.div(table.sum(axis=1), axis=0).rename_axis("measure").reset_index()

    def _outline_variances(self) -> tuple[float, ...]:
        posterior, rows = self._posterior, normal_rows(self._curves("central").mean(0), PLACES)[0]
        curves = [self._curves(name) for name in ("group_central", "effect") if name in posterior]
        explained = self._explained(self._unit * (torch.cat(curves, 1) @ rows).real.numpy())
        within = posterior["boundary_variance"].mean("probe")
        between = within * posterior.attrs.get("replicate_variance", 0.0)
        scales = posterior["size"] / posterior["scale"].mean(("chain", "draw"))
        error = (posterior["offset"].var(("chain", "draw"), ddof=1) * scales**2).mean()
        return (*explained, *(float(each.median()) for each in (between, within)), float(error))

    def _explained(self, draws: np.ndarray) -> tuple[float, float]:
        """From `(draws, groups + covariates, places)`: the variance among the shapes' means that
        groups and covariates give, less what the estimates' own error adds."""
        shares, count = np.bincount(self._groups) / len(self._groups), self._groups.max() + 1
        apart = self._covariates - self._covariates.mean(0)
        forms = np.diag(shares) - np.outer(shares, shares), apart.T @ apart / len(apart)
        found = []
        for part, form in zip(np.split(draws, [count], 1), forms):
            mean = part.mean(0)
            error = ((form @ (part - mean)) * (part - mean)).sum(1).mean()
            found.append(max(float(((form @ mean) * mean).sum(0).mean() - error), 0.0))
        return found[0], found[1]

    def _variability(self, first: int, second: int, level: float, circle: bool) -> pd.DataFrame:
        """As Levene's test does, on the logs of the shapes' distances from their means. Shapes
        with no orientation are measured from a `circle`, as their means are partly chance."""
        row = np.full(5, np.nan)
        if circle not in self._dispersions:
            self._dispersions[circle] = self._dispersion(circle)
        if (found := self._dispersions[circle]) is not None:
            kept, estimates = found
            if first in kept and second in kept:
                row = np.exp(_contrast(estimates, kept.index(first), kept.index(second), level))
        table = pd.DataFrame([row], columns=["first", "second", "ratio", "lo", "hi"])
        return table.assign(differs=(table["lo"] > 1) | (table["hi"] < 1))

    def _dispersion(self, circle: bool) -> tuple[list[int], Estimates] | None:
        model = self._model
        central = self._curves("central").mean(0)
        # A shape alone in its cell has only its group's mean to be measured from. About the mean
        # of a pair, two shapes would be equal and opposite.
        if not model.replicated or model.mostly_single.any():
            model = MixedModel(self._groups, np.zeros_like(self._labels), self._covariates)
        sizes = model.counts[model.cell]
        # The two shapes of a pair are equally far from their mean, so only one counts.
        first = np.isin(np.arange(len(sizes)), np.unique(model.cell, return_index=True)[1])
        if not (known := (sizes > 2) | ((sizes == 2) & first)).any():
            return None
        curves = self._aligned_curves(len(central) // 2)
        offsets = (curves @ normal_rows(central, PLACES)[0]).real.numpy()
        squares = (
            (model.residuals(offsets.T) ** 2).mean(0)[known] * sizes[known] / (sizes[known] - 1)
        )
        if circle:
            squares = (curves[:, 2:].abs() ** 2).sum(-1).numpy()[known]
        kept, groups = np.unique(self._groups[known], return_inverse=True)
        among = MixedModel(groups, self._labels[known], np.zeros((len(groups), 0)))
        return kept.tolist(), among(np.log(squares + 1e-300)[None] / 2)

    def _aligned_curves(self, harmonics: int) -> Tensor:
        """Each member's mean curve in the population's frame, centred."""
        posterior = self._posterior
        orders = harmonic_orders(harmonics)
        if "aligned" in posterior:
            spectra = torch.fft.fft(aligned_members(posterior), norm="forward")
            return spectra[:, orders] * (orders != 0)
        means = {
            name: torch.tensor(posterior[name].values[0].mean(0), dtype=torch.float64)
            for name in ("curve", "rotation", "phase", "scale", "mirrored")
        }
        log_scale = (means["scale"] / torch.tensor(posterior["size"].values)).log()
        pose = torch.stack([log_scale, means["rotation"].deg2rad(), means["phase"].deg2rad()], -1)
        curves = resized(torch.view_as_complex(means["curve"]), harmonics)
        return align(curves, pose_factors(pose, orders), means["mirrored"] > 0.5) * (orders != 0)

    def _is_oriented(self, curve: Tensor, group: int | None) -> bool:
        """Whether a central shape is further from a circle than its members are from it."""
        variance = float(self._posterior["boundary_variance"].mean()) / self._unit**2
        if group is not None and "group_spread" in self._posterior:
            variance *= float((self._posterior["group_spread"][..., group] ** 2).mean())
        variance *= 1 + self._posterior.attrs.get("replicate_variance", 0.0)
        # If size is part of shape, a circle of another size is a difference that can be mapped.
        return (
            bool(self._posterior.attrs["keep_scale"])
            or float(curve[2:].norm() ** 2) > ORIENTED * variance
        )

    def _curves(self, name: str) -> Tensor:
        values = torch.tensor(self._posterior[name].values, dtype=torch.float64)
        return torch.view_as_complex(values.flatten(0, 1))

    def _values(self, name: str) -> np.ndarray:
        if name == "solidity":
            return self._posterior[name].values
        most = int(np.clip(MEASURE_VALUES // len(self._groups), 8, MOST_DRAWS))
        return thinned(self._posterior, name, most).numpy()

    @cached_property
    def _estimates(self) -> dict[str, Estimates]:
        return {
            name: self._model(self._values(name)) for name in COMPARED if name in self._posterior
        }

    @cached_property
    def _members(self) -> MemberDifference:
        return MemberDifference(self._posterior)


def _interval(draws: np.ndarray, level: float) -> tuple[float, float]:
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    return low, high


def _contrast(estimates: Estimates, first: int, second: int, level: float) -> tuple[float, ...]:
    (before, after), draws = estimates.best[[first, second]], estimates.draws
    return before, after, after - before, *_interval(draws[:, second] - draws[:, first], level)


def _table(rows: Mapping[str, tuple[float, ...]], columns: list[str]) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(rows, "index", columns=[*columns, "lo", "hi"])
    table = table.assign(differs=(table["lo"] > 0) | (table["hi"] < 0))
    return table.rename_axis("measure").reset_index()
