"""What a population's design can answer: groups, covariates, and where the variance lies."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.analysis.anova import anova_table
from torchroth.analysis.blind import BlindOutlines
from torchroth.analysis.comparison import Comparison, regions
from torchroth.analysis.effects import PLACES, Effect, banded, normal_rows, outlines_at
from torchroth.analysis.hypothesis import Hypothesis, averaging, crossed, indicators
from torchroth.analysis.measures import MEASURES
from torchroth.analysis.member_difference import MemberDifference
from torchroth.analysis.members import thinned
from torchroth.analysis.mixed_model import Estimates, MixedModel
from torchroth.analysis.outline_test import OutlineTest
from torchroth.analysis.permutation import adjusted
from torchroth.analysis.resolution import shared_harmonics, smoothed_measures
from torchroth.analysis.terms import terms_of
from torchroth.analysis.variability import variability
from torchroth.errors import TorchrothError

MEASURE_VALUES = 2_000_000  # draws times shapes
MOST_DRAWS = 200
COMPLETED = 0.98  # release 1 gave every cloud some chance of a gap, so a share just under 1 is none
COMPARED = (
    *(name for name in MEASURES if not name.startswith("centroid")),
    "solidity",
    "asymmetry",
)
NO_ORIENTATION = (
    "These shapes have no common orientation: they differ from one another about as much as their "
    "central shape does from a circle. So no change of outline is mapped, and outlines are tested "
    "by their elongation, lobes and roughness."
)
BY_WAVES = (
    "Taken together the shapes have no common orientation, so the analysis of variance is of the "
    "heights of the waves along their boundaries."
)
CONFOUNDED = (
    "With one replicate to a group, the treatment can't be told from the dish. So no interval is "
    "given, and nothing is said to differ."
)
TOO_FEW = "The shapes are too few to compare, so no interval is given."
CIRCULAR = "Clusters were chosen for differing, so this describes them and is no test."
BY_REPLICATE = (
    "A covariate that has one value a replicate, among too few replicates, can't be told from the "
    "dish. So its effect is not tested."
)
EARLIER = (
    "An earlier release aligned these shapes with their groups in view, and its tests of outline "
    "report differences too often. Fit the shapes again before relying on one."
)


class Analysis:
    """What all the questions of one population share. `flagged` is a mask of its shapes."""

    def __init__(self, posterior: xr.Dataset, flagged: np.ndarray | None = None) -> None:
        self._posterior = posterior
        self._unit = posterior.attrs["unit"]
        self._groups = posterior["group_index"].values
        self._names = [str(name) for name in posterior["group"].values]
        count = len(self._groups)
        self._flagged = np.zeros(count, bool) if flagged is None else flagged
        self._labels = np.asarray(posterior.get("replicate_index", np.zeros(count, int)))
        self._covariates = np.asarray(posterior.get("covariate_value", np.zeros((count, 0))))
        self._model = MixedModel(self._groups, self._labels, self._covariates)
        self._terms = terms_of(posterior)
        self._is_blind = "blind_curve" in posterior
        self._smoothed: dict[int, dict[str, Estimates]] = {}

    def compare(self, first: int, second: int, level: float) -> Comparison:
        test = self._pair_test(first, second)
        boundary = test.boundary(level, 0.5)
        p_value = test.p_value
        if not self._is_blind:
            boundary, p_value = _as_stored(test, *self._stored_difference(first, second, level))
        boundary = boundary.rename(columns={"change": "difference"})
        rows = {}
        for name, each in self._estimates_at(self._shared_detail(first, second)).items():
            before, after = each.best[[first, second]]
            draws = each.draws[:, second] - each.draws[:, first]
            if not test.hypothesis.testable:
                draws = np.full_like(draws, np.nan)
            rows[name] = before, after, after - before, *_inference(draws, level)
        return Comparison(
            self._names[first],
            self._names[second],
            level,
            boundary,
            regions(boundary),
            _table(rows, ["first", "second", "difference"]),
            self._pair_notices(first, second, test),
            p_value,
            self._variability(first, second, test, level),
            test.scales(level).rename(columns={"change": "difference"}),
        )

    def pairs(
        self, pairs: list[tuple[int, int]], tested: Collection[tuple[int, int]]
    ) -> pd.DataFrame:
        means = averaging(self._groups) @ as_real(self.outlines.curves).numpy()
        rows = []
        for first, second in pairs:
            row: dict[str, object] = {
                "first_group": self._names[first],
                "second_group": self._names[second],
            }
            row |= {"distance": self._unit * np.linalg.norm(means[second] - means[first])}
            if (first, second) in tested:
                row |= self._pair_row(first, second)
            rows.append(row)
        spreads = ["first", "second", "ratio", "lo", "hi", "differs", "p_value", "p_adjusted"]
        columns = ["first_group", "second_group", "distance", "p_value", "p_adjusted"]
        table = pd.DataFrame(rows, columns=columns + [f"variability_{name}" for name in spreads])
        return table.assign(
            p_adjusted=adjusted(table["p_value"].to_numpy()),
            variability_differs=table["variability_differs"].eq(True),
            variability_p_adjusted=adjusted(table["variability_p_value"].to_numpy()),
        )

    def effect(self, index: int, level: float) -> Effect:
        values = self._covariates[:, index]
        others = np.hstack([indicators(self._groups), np.delete(self._covariates, index, 1)])
        random = list(self._terms.random.values())
        hypothesis = Hypothesis(values[:, None], crossed(values), others, random)
        ends = np.quantile(values, [0.1, 0.9])
        if not np.ptp(ends):
            ends = np.array([values.min(), values.max()])
        test = OutlineTest(self.outlines, hypothesis, values, ends)
        boundary = test.boundary(level, values.mean())
        p_value = test.p_value
        if not self._is_blind:
            central = self._curves("central").mean(0)
            stored = banded(self._curves("effect")[:, index], central, level, self._unit)
            boundary, p_value = _as_stored(test, *stored)
        notices = self._test_notices(test, BY_REPLICATE)
        notices += self._doubts(np.ones(len(values), bool), "")
        column = self._groups.max() + 1 + index
        rows = {
            name: (each.best[column], *_inference(each.draws[:, column], level))
            for name, each in self._estimates.items()
        }
        scales = test.scales(level).drop(columns=["first", "second"])
        return Effect(
            str(self._posterior["covariate"].values[index]),
            level,
            boundary.rename(columns={"change": "effect"}),
            p_value,
            _table(rows, ["effect"]),
            outlines_at(test.mean_at(values.mean()), test.slope.nan_to_num(), values, self._unit),
            tuple(notices),
            scales.rename(columns={"change": "effect"}),
        )

    @cached_property
    def outlines(self) -> BlindOutlines:
        return BlindOutlines.of(self._posterior)

    def anova(self) -> pd.DataFrame:
        """Of coordinates, or of the heights of waves if the shapes have no common orientation."""
        notices = [] if self._is_blind else [EARLIER]
        harmonics = self._shared_detail(*range(len(self._names)))
        outlines = self.outlines.some(np.ones(len(self._groups), bool), harmonics)
        values = as_real(outlines.curves).numpy()
        if not outlines.is_oriented:
            values = outlines.heights / 2**0.5
            notices.append(BY_WAVES)
        if harmonics:
            notices.append(
                "The groups differ in resolution, so for the analysis of variance all outlines "
                f"were smoothed to {harmonics} harmonics."
            )
        if "cluster_probability" in self._posterior:
            notices.append(CIRCULAR)
        table = anova_table(self._unit * values, self._terms)
        table.attrs["notices"] = notices
        return table

    def within(self, group: int) -> "Analysis":
        """Of one group's shapes alone."""
        chosen = self._groups == group
        if not self._is_blind:
            raise TorchrothError("An effect within one group needs a new fit of these shapes.")
        own = self._posterior.isel(shape=chosen, group=[group])
        own = own.assign_coords(group_index=0 * own["group_index"])
        return Analysis(own, self._flagged[chosen])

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

    def _pair_test(self, first: int, second: int) -> OutlineTest:
        chosen = np.isin(self._groups, (first, second))
        sides = (self._groups[chosen] == second).astype(float)
        random = [labels[chosen] for labels in self._terms.random.values()]
        hypothesis = Hypothesis(sides[:, None], crossed(sides), self._covariates[chosen], random)
        outlines = self.outlines.some(chosen, self._shared_detail(first, second))
        return OutlineTest(outlines, hypothesis, sides, np.array([0.0, 1.0]))

    def _pair_row(self, first: int, second: int) -> dict[str, float]:
        test = self._pair_test(first, second)
        p_value = test.p_value if self._is_blind else self.compare(first, second, 0.95).p_value
        spread = self._variability(first, second, test, 0.95).iloc[0].add_prefix("variability_")
        return {"p_value": p_value, **spread.to_dict()}

    def _variability(
        self, first: int, second: int, test: OutlineTest, level: float
    ) -> pd.DataFrame:
        """Shapes with no orientation are alike if their waves are equally high."""
        chosen = np.isin(self._groups, (first, second))
        if test.is_mapped:
            values = test.outlines.offsets(test.outlines.curves)
            values = values / values.shape[1] ** 0.5
        else:
            values = test.outlines.heights / 2**0.5
        sides = test.column.astype(int)
        return variability(values, sides, self._labels[chosen], self._covariates[chosen], level)

    def _point_counts(self, *groups: int) -> list[float]:
        counts = self._posterior["point_count"].values
        return [float(np.median(counts[self._groups == index])) for index in groups]

    def _shared_detail(self, *groups: int) -> int | None:
        return shared_harmonics(self._point_counts(*groups)) if self._is_blind else None

    def _estimates_at(self, harmonics: int | None) -> dict[str, Estimates]:
        if harmonics is None:
            return self._estimates
        if harmonics not in self._smoothed:
            sizes = torch.tensor(self._posterior["blind_size"].values)
            found = smoothed_measures(self.outlines.curves, sizes, harmonics)
            self._smoothed[harmonics] = {
                name: self._model(found[name] if name in found else self._values(name))
                for name in COMPARED
                if name in self._posterior
            }
        return self._smoothed[harmonics]

    def _pair_notices(self, first: int, second: int, test: OutlineTest) -> tuple[str, ...]:
        notices = self._test_notices(test, CONFOUNDED)
        for own, other in ((first, second), (second, first)):
            if test.hypothesis.testable and (self._groups == own).sum() == 1:
                notices.append(
                    f"Group '{self._names[own]}' has one shape, so its outline is taken to vary "
                    f"as those of '{self._names[other]}' do."
                )
        if "cluster_probability" in self._posterior:
            notices.append(CIRCULAR)
        names = f"'{self._names[first]}' and '{self._names[second]}'"
        if harmonics := self._shared_detail(first, second):
            before, after = self._point_counts(first, second)
            notices.append(
                f"{names} differ in resolution: their outlines typically have {before:,.0f} and "
                f"{after:,.0f} points. So both were smoothed to {harmonics} harmonics for this "
                "comparison, and its measures are not those of shapes.csv."
            )
        return (*notices, *self._doubts(np.isin(self._groups, (first, second)), f" in {names}"))

    def _test_notices(self, test: OutlineTest, unreplicated: str) -> list[str]:
        notices = []
        if not test.hypothesis.testable:
            notices.append(unreplicated if np.ptp(self._labels) else TOO_FEW)
        if not test.is_mapped:
            notices.append(NO_ORIENTATION)
        if not self._is_blind:
            notices.append(EARLIER)
        return notices

    def _doubts(self, chosen: np.ndarray, where: str) -> list[str]:
        flagged = self._flagged[chosen].sum()
        completed = self._completed[chosen].sum()
        if not flagged and not completed:
            return []
        text = (
            f"Of the {chosen.sum():,} shapes{where}, {completed:,} were completed across a gap and "
            f"{flagged:,} are flagged. All are included."
        )
        if completed and self._is_blind:
            text += " Tests fill gaps with no regard to groups, which can hide a difference there."
        return [text]

    def _stored_difference(
        self, first: int, second: int, level: float
    ) -> tuple[pd.DataFrame, float]:
        """Results of formats 1 and 2 keep the bands that they had."""
        if "member_covariance" in self._posterior:
            boundary = self._members.boundary(first, second, level)
            return boundary.rename(columns={"difference": "change"}), np.nan
        centrals = self._curves("group_central")
        about = centrals[:, [first, second]].mean((0, 1))
        return banded(centrals[:, second] - centrals[:, first], about, level, self._unit)

    @cached_property
    def _completed(self) -> np.ndarray:
        return self._posterior["observed_share"].values.mean((0, 1)) < COMPLETED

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


def _as_stored(
    test: OutlineTest, boundary: pd.DataFrame, p_value: float
) -> tuple[pd.DataFrame, float]:
    """An earlier release's band, as far as the shapes and the design allow one."""
    if not test.is_mapped:
        return boundary.assign(change=np.nan, lo=np.nan, hi=np.nan, differs=False), test.p_value
    if not test.hypothesis.testable:
        return boundary.assign(lo=np.nan, hi=np.nan, differs=False), np.nan
    return boundary, p_value


def _inference(draws: np.ndarray, level: float) -> tuple[float, float, float]:
    """The interval, and the two-sided p value."""
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    beyond = min((draws <= 0).sum(), (draws >= 0).sum())
    return low, high, np.nan if np.isnan(low) else min((2 * beyond + 1) / len(draws), 1.0)


def _table(rows: Mapping[str, tuple[float, ...]], columns: list[str]) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(rows, "index", columns=[*columns, "lo", "hi", "p_value"])
    table.insert(len(columns) + 2, "differs", (table["lo"] > 0) | (table["hi"] < 0))
    table["p_adjusted"] = adjusted(table["p_value"].to_numpy())
    return table.rename_axis("measure").reset_index()
