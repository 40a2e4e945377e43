"""Where along the boundary two groups differ, and by how much in size and other measures.

Both come from the members' posterior outlines. The model's own group curves are shrunk towards
their parent and share one spread, which understates a local difference.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth.analysis.bands import OUTLINE_POINTS, mean_outline, normal_offsets
from torchroth.analysis.measures import MEASURES
from torchroth.analysis.members import (
    affordable_draws,
    member_outlines,
    realigned,
    thinned,
)
from torchroth.geometry.polygons import outward

BAND_DRAWS = 800
MEASURE_DRAWS = 200
MEAN_DRAWS = 4000
RESISTANT_ROUNDS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Every difference is `second` less `first`, in physical units.

    Attributes:
        level: The probability that the band holds the whole difference, and that an interval
            holds its measure's.
        boundary: `x, y` of the outline midway between the groups' mean outlines, the `difference`
            along its outward normal, the simultaneous band `lo, hi`, and `differs` where that
            leaves out zero.
        regions: A row for each stretch that differs, strongest first: its `start` and `end` rows
            in `boundary`, its `share` of the boundary, and `boundary`'s columns at its peak.
        measures: For each `measure`, the means `first` and `second`, their `difference` with its
            interval `lo, hi`, and `differs`.
        notices: What was assumed for a small group.
    """

    first: str
    second: str
    level: float
    boundary: pd.DataFrame
    regions: pd.DataFrame
    measures: pd.DataFrame
    notices: tuple[str, ...]

    def __repr__(self) -> str:
        changed = ", ".join(self.measures.query("differs")["measure"]) or "no measure"
        return (
            f"<Comparison: {self.second!r} differs from {self.first!r} along "
            f"{self.boundary['differs'].mean():.0%} of the boundary, and in {changed}>"
        )


class Groups:
    """What all the comparisons within one population share."""

    def __init__(self, posterior: xr.Dataset) -> None:
        self._posterior = posterior
        self._membership = posterior["group_index"].values
        self._counts = np.bincount(self._membership)
        self._rescale = not posterior.attrs["keep_scale"]
        self._outlines = member_outlines(posterior, affordable_draws(posterior), OUTLINE_POINTS)

    def compare(self, first: int, second: int, level: float) -> Comparison:
        names = [str(self._posterior["group"].values[index]) for index in (first, second)]
        boundary = self._boundary(first, second, level)
        lone = [name for name, index in zip(names, (first, second)) if self._counts[index] == 1]
        known = self._counts.max() > 1
        notices = tuple(
            f"Group '{name}' has one shape, "
            + ("so it is taken to vary as the other groups do." if known else "too few to compare.")
            for name in lone
        )
        if not known:
            boundary = boundary.assign(lo=np.nan, hi=np.nan, differs=False)
        measures = self._measures(first, second, level)
        return Comparison(
            names[0], names[1], level, boundary, _regions(boundary), measures, notices
        )

    def _boundary(self, first: int, second: int, level: float) -> pd.DataFrame:
        pair = np.flatnonzero(np.isin(self._membership, (first, second)))
        mirror = bool(self._posterior["mirrored"].any())
        outlines = realigned(self._outlines[:, pair], mirror, self._rescale)
        means = [self._mean_outlines(outlines, self._membership[pair], i) for i in (first, second)]
        outline, start = mean_outline((means[0] + means[1]) / 2)
        before, after = (normal_offsets(each, outline, start).double() for each in means)
        draws = _without_pose(after - before, outline.to(torch.complex128), self._rescale)
        mean, spread = draws.mean(0), draws.std(0).clamp_min(1e-12)
        reach = spread * ((draws - mean) / spread).abs().amax(-1).quantile(level)
        columns = {"x": outline.real, "y": outline.imag, "difference": mean}
        columns |= {"lo": mean - reach, "hi": mean + reach}
        unit = self._posterior.attrs["unit"]
        table = pd.DataFrame({name: unit * v.double().numpy() for name, v in columns.items()})
        return table.assign(differs=(mean.abs() > reach).numpy())

    def _mean_outlines(self, outlines: Tensor, labels: np.ndarray, group: int) -> Tensor:
        """Draws of a group's mean outline: for each draw of its members, a multivariate t about
        their mean. They come in opposite pairs, so that chance does not move their centre."""
        own, count = outlines[:, labels == group], self._counts[group]
        mean = own.mean(1, keepdim=True)
        apart, freedom = (own - mean, count - 1) if count > 1 else self._pooled
        rng, size = np.random.default_rng(group), (len(own), BAND_DRAWS // (2 * len(own)))
        chi = rng.chisquare(max(freedom, 1), (*size, 1))
        weights = rng.normal(size=(*size, apart.shape[1])) / np.sqrt(count * chi)
        errors = torch.from_numpy(weights).to(apart.dtype) @ apart
        return (mean + torch.cat([errors, -errors], 1)).flatten(0, 1)

    @cached_property
    def _pooled(self) -> tuple[Tensor, int]:
        """Every shape's departure from its group, and their degrees of freedom."""
        each = [self._outlines[:, self._membership == i] for i in range(len(self._counts))]
        apart = torch.cat([own - own.mean(1, keepdim=True) for own in each], 1)
        return apart, int((self._counts - 1).sum())

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        """`(draws, shapes)` of each measure."""
        names = [name for name in MEASURES if not name.startswith("centroid")]
        values = {name: thinned(self._posterior, name, MEASURE_DRAWS).numpy() for name in names}
        return values | {"solidity": self._posterior["solidity"].values}

    def _measures(self, first: int, second: int, level: float) -> pd.DataFrame:
        rows = []
        for name, values in self._values.items():
            before, after = (self._mean_draws(values, index) for index in (first, second))
            low, high = np.quantile(after - before, [(1 - level) / 2, (1 + level) / 2])
            means = [values[:, self._membership == index].mean() for index in (first, second)]
            rows.append((name, *means, means[1] - means[0], low, high, low > 0 or high < 0))
        columns = ["measure", "first", "second", "difference", "lo", "hi", "differs"]
        return pd.DataFrame(rows, columns=columns)

    def _mean_draws(self, values: np.ndarray, group: int) -> np.ndarray:
        """The posterior of a group's mean: for each draw of the outlines, a Student t about the
        members' mean. Each group has its own spread, but for a group of one."""
        own, count = values[:, self._membership == group], self._counts[group]
        sources = [group] if count > 1 else range(len(self._counts))
        freedom = sum(self._counts[index] - 1 for index in sources)
        if freedom == 0:
            return np.full(MEAN_DRAWS, np.nan)
        squares = sum(values[:, self._membership == i].var(1) * self._counts[i] for i in sources)
        error = np.resize(np.sqrt(squares / freedom / count), MEAN_DRAWS)
        student = np.random.default_rng(group).standard_t(freedom, MEAN_DRAWS)
        return np.resize(own.mean(1), MEAN_DRAWS) + error * student


def _without_pose(differences: Tensor, outline: Tensor, rescale: bool) -> Tensor:
    """Take out of each draw the change of pose that leaves the least absolute difference.
    Least squares would answer a bump on one side with a dent on every other."""
    outline = outline / outline.abs().mean()
    motions = [torch.ones_like(outline), 1j * torch.ones_like(outline), 1j * outline, outline]
    poses = (torch.stack(motions[: 3 + rescale], -1) * outward(outline).conj()[:, None]).real
    products = (poses[:, :, None] * poses[:, None]).flatten(1)
    left, floor = differences, differences.std(0).mean() + 1e-12
    for _ in range(RESISTANT_ROUNDS):
        weights = (left**2 + floor**2).rsqrt()
        gram = (weights @ products).unflatten(-1, (len(poses.T), -1))
        # The ridge matters for a circle, whose rotation has no normal part to take out.
        gram.diagonal(dim1=-2, dim2=-1).add_(1e-3 * weights.sum(-1, keepdim=True))
        left = differences - torch.linalg.solve(gram, (weights * differences) @ poses) @ poses.T
    return left


def _regions(boundary: pd.DataFrame) -> pd.DataFrame:
    side = (np.sign(boundary["difference"]) * boundary["differs"]).to_numpy()
    strength = (boundary["difference"].abs() / (boundary["hi"] - boundary["lo"])).to_numpy()
    starts = np.flatnonzero(side != np.roll(side, 1)) if np.ptp(side) else np.zeros(1, int)
    runs = np.split(np.roll(np.arange(len(side)), -starts[0]), starts[1:] - starts[0])
    runs = sorted((run for run in runs if side[run[0]]), key=lambda run: -strength[run].max())
    spans = [(run[0], run[-1], len(run) / len(side)) for run in runs]
    peaks = boundary.iloc[[run[strength[run].argmax()] for run in runs]].drop(columns="differs")
    extents = pd.DataFrame(spans, columns=["start", "end", "share"])
    return pd.concat([extents, peaks.reset_index(drop=True)], axis=1)
