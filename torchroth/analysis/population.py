"""A fitted population: its central shapes, its variation, and new shapes drawn from it."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.analysis.bands import (
    NODES,
    OUTLINE_POINTS,
    interval,
    mean_outline,
    normal_offsets,
    trace,
    without_pose,
)
from torchroth.analysis.comparison import Comparison
from torchroth.analysis.effects import Effect
from torchroth.analysis.learnt_process import process_of
from torchroth.analysis.members import aligned_members, in_parts, thinned, thinned_curves, unthinned
from torchroth.analysis.modes import Modes, principal_modes
from torchroth.analysis.study import Analysis
from torchroth.data.batch import NO_GROUP
from torchroth.errors import TorchrothError
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import outward
from torchroth.geometry.procrustes import centred, similarity
from torchroth.model.levels import with_centre
from torchroth.model.pose import align, pose_factors
from torchroth.process.shape_process import ShapeProcess

PREDICTIVE_DRAWS = 1000


class Population:
    """Outlines are `(..., points, 2)` arrays in one aligned frame, centred on the origin and in
    physical units. Where `group` is None they concern all the shapes together.

    Attributes:
        correspondence: How points were matched between shapes: "elastic" or "arc_length"; or
            "process", by the points of `priors.process`.
    """

    def __init__(self, posterior: xr.Dataset, shapes: pd.DataFrame | None = None) -> None:
        self._shapes = shapes
        self._posterior = unthinned(posterior)
        self.groups: tuple[str, ...] = tuple(map(str, posterior["group"].values))
        self.degrees: tuple[int, ...] = tuple(map(int, posterior["degree"].values))
        self.covariates: tuple[str, ...] = tuple(
            map(str, np.asarray(posterior.get("covariate", [])))
        )
        self.correspondence = str(posterior.attrs.get("correspondence", "arc_length"))
        self._elastic = self.correspondence == "elastic"
        self._unit = float(posterior.attrs["unit"])

    def central(self, group: str | None = None) -> pd.DataFrame:
        """`x, y, lo, hi`: the central shape, with its 95% band along the outward normal."""
        # Each of the outline's points is then a node, so that no sharp tip is cut off.
        nodes = 2 * OUTLINE_POINTS if self._elastic else NODES
        polygons = trace(self._centrals(group), nodes)
        outline, start = mean_outline(polygons, self._elastic)
        offsets = normal_offsets(polygons, outline, start)
        if "unresolved_sd" in self._posterior:  # format 2 keeps the band that it had
            sds, generator = (
                self._posterior["unresolved_sd"].values,
                torch.Generator().manual_seed(0),
            )
            noise = torch.randn(len(offsets), len(sds), dtype=torch.complex128, generator=generator)
            hidden = trace(noise * torch.tensor(sds))[:, start.round().long() % polygons.shape[-1]]
            offsets = offsets + (hidden * outward(outline).conj()).real
        if "member_covariance" not in self._posterior:  # format 1 keeps the band that it had
            offsets = without_pose(offsets, outline, not self._posterior.attrs["keep_scale"])
        low, high = interval(offsets)
        columns = {"x": outline.real, "y": outline.imag, "lo": low, "hi": high}
        return pd.DataFrame({name: self._unit * value.numpy() for name, value in columns.items()})

    def sample(self, count: int, group: str | None = None, *, seed: int = 0) -> np.ndarray:
        """Outlines of new shapes, from the posterior predictive distribution."""
        return self._points(trace(self._new_curves(count, group, seed), OUTLINE_POINTS))

    def quantiles(
        self,
        probabilities: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
        group: str | None = None,
    ) -> np.ndarray:
        """An outline for each probability p. Along each normal of the central shape, a new
        aligned shape lies inside it with probability p."""
        if not all(0 < p < 1 for p in probabilities):
            raise TorchrothError(f"quantiles need probabilities between 0 and 1: {probabilities}")
        outline, start = mean_outline(trace(self._centrals(group)), self._elastic)
        offsets = normal_offsets(
            trace(self._new_curves(PREDICTIVE_DRAWS, group, 0)), outline, start
        )
        distances = offsets.quantile(torch.tensor(probabilities, dtype=offsets.dtype), dim=0)
        return self._points(outline + distances * outward(outline))

    def aligned(self) -> np.ndarray:
        """`(shapes, points, 2)` each fitted shape's mean outline, at its reported placement.
        Point j of each matches point j of the others."""
        if "aligned" in self._posterior:
            return self._points(aligned_members(self._posterior))
        central = trace(self._centrals(None).mean(0), OUTLINE_POINTS)
        return np.concatenate([self._aligned(p, central) for p in in_parts(self._posterior, 32)])

    def _aligned(self, shapes: xr.Dataset, central: Tensor) -> np.ndarray:
        """Formats 1 and 2 hold only the poses."""
        draws = {name: thinned(shapes, name, 32) for name in ("rotation", "phase", "mirrored")}
        pose = torch.stack([0 * draws["phase"], draws["rotation"], draws["phase"]], -1).deg2rad()
        curves = thinned_curves(shapes, "curve", 32)
        factors = pose_factors(pose, harmonic_orders(curves.shape[-1] // 2))
        outlines = trace(align(curves, factors, draws["mirrored"] > 0).mean(0), OUTLINE_POINTS)
        factor = similarity(outlines, central)[0]
        if self._posterior.attrs["keep_scale"]:
            factor = factor.sgn() * torch.tensor(shapes["size"].values)[:, None] / self._unit
        return self._points(factor * centred(outlines) + central.mean())

    def variation(self) -> pd.DataFrame:
        """The standard deviation of shapes about their group, along the normal at each point of
        `central()`: from each level, from the low-rank part, and in total."""
        parts = self._posterior["boundary_sd"]
        table = pd.DataFrame(parts.values.T, columns=list(map(str, parts["source"].values)))
        return table.assign(total=np.sqrt((table**2).sum(axis=1)))

    def modes(self, count: int = 5) -> Modes:
        """The principal modes of the aligned outlines: at most one fewer than there are shapes."""
        return principal_modes(self._posterior, count)

    def compare(self, first: str, second: str, level: float = 0.95) -> Comparison:
        """Where the mean outlines of two groups differ, and how their measures do."""
        return self._analysis.compare(*self._pair(first, second), _checked(level))

    def pairs(self, tested: Sequence[tuple[str, str]] | None = None) -> pd.DataFrame:
        """A row for every pair of groups: the root mean square `distance` between their mean
        outlines, the `p_value` of `compare`, and its variability. `p_adjusted` allows for the
        number of pairs. If some are listed as `tested`, they come first and the rest have no test.
        """
        named = [index for index, name in enumerate(self.groups) if name != NO_GROUP]
        every = list(combinations(named, 2))
        chosen = every if tested is None else [self._pair(*pair) for pair in tested]
        listed = set(map(frozenset, chosen))
        rest = [pair for pair in every if frozenset(pair) not in listed]
        return self._analysis.pairs(chosen + rest, set(chosen))

    def effect(self, name: str, level: float = 0.95, *, group: str | None = None) -> Effect:
        """How the outline and its measures change with one of `covariates`: by a slope that all
        groups share, or in one `group`."""
        if name not in self.covariates:
            raise TorchrothError(
                f"There is no covariate {name!r}; the fit had {list(self.covariates) or 'none'}. "
                "Name them when reading, as in covariates=[dose,size]."
            )
        index = self.covariates.index(name)
        if group is None:
            return self._analysis.effect(index, _checked(level))
        own = self._posterior["covariate_value"].values[self._membership == self._index(group)]
        if not np.ptp(own[:, index]):
            raise TorchrothError(f"The covariate {name} does not vary within group {group!r}.")
        return self._analysis.within(self._index(group)).effect(index, _checked(level))

    def anova(self) -> pd.DataFrame:
        """For each `term` of `model.formula` or its short forms: `df`, `ss`, `ms`, its `share` of
        the total, `f` on `error_df`, the effect size `z`, `p_value` and `p_adjusted`. The table's
        `attrs["notices"]` say what was assumed."""
        return self._analysis.anova()

    def variance_shares(self) -> pd.DataFrame:
        """For the outline and each `measure`: the share of the variance among shapes that is due
        to `group`, `covariates`, `replicate`, the `shape` itself and its `tracing`."""
        return self._analysis.variance_shares()

    def asymmetry(self) -> pd.DataFrame:
        """The central shape's asymmetry (`mean`, or directional) and the members' about it
        (`random`, or fluctuating), with 95% intervals, as shares of the radius."""
        if "population_asymmetry" not in self._posterior:
            raise TorchrothError("asymmetry() needs a fit with model.symmetry.")
        draws = self._draws("population_asymmetry")
        columns = dict(zip(("asymmetry", "lo", "hi"), (draws.mean(0), *interval(draws))))
        return pd.DataFrame(
            {"kind": ["mean", "random"]} | {k: v.numpy() for k, v in columns.items()}
        )

    def process(self, group: str | None = None) -> ShapeProcess:
        """A shape process like this population, for `Model(priors=...)`."""
        return process_of(*self.gaussian(group))

    def gaussian(self, group: str | None = None) -> tuple[Tensor, Tensor]:
        """The mean `(2K + 1, 2)` Fourier coefficients of a new aligned shape, and the covariance
        of those coefficients, flattened."""
        means, weights = self._group_means(group)
        mean = (weights[:, None] * means).sum(-2).mean(0)
        apart = as_real((means - mean)[..., 1:] * weights.sqrt()[:, None]).flatten(0, 1)
        rows = as_real(self._curves("new_member")[..., 1:]).flatten(0, 1)
        within = rows.T @ rows / len(rows) * (self._spreads**2 @ weights).mean()
        if "member_covariance" in self._posterior:  # format 1, where it has a closed form
            within = torch.tensor(self._posterior["member_covariance"].values[2:, 2:])
        covariance = apart.T @ apart / len(means) + within
        mean = torch.view_as_real(with_centre(mean[1:]))
        return self._unit * mean, self._unit**2 * torch.nn.functional.pad(covariance, (2, 0, 2, 0))

    def _draws(self, name: str) -> Tensor:
        """With chains and draws as one axis."""
        return torch.tensor(self._posterior[name].values, dtype=torch.float64).flatten(0, 1)

    def _curves(self, name: str) -> Tensor:
        return torch.view_as_complex(self._draws(name))

    def _points(self, outlines: Tensor) -> np.ndarray:
        return self._unit * torch.view_as_real(outlines).numpy()

    def _index(self, group: str) -> int:
        if group not in self.groups:
            raise TorchrothError(f"There is no group {group!r}; there are {list(self.groups)}.")
        return self.groups.index(group)

    def _pair(self, first: str, second: str) -> tuple[int, int]:
        pair = self._index(first), self._index(second)
        if first == second:
            raise TorchrothError(f"A comparison needs two groups, and both are {first!r}.")
        return pair

    def _centrals(self, group: str | None) -> Tensor:
        if group is None:
            return self._curves("central")
        return self._curves("group_central")[:, self._index(group)]

    @cached_property
    def _analysis(self) -> Analysis:
        if self._shapes is None:
            return Analysis(self._posterior)
        rows = self._shapes.set_index("shape").loc[self._posterior["shape"].values]
        flags = rows["flags"].fillna("").str.replace("approximate bands", "").str.strip("; ")
        return Analysis(self._posterior, ((rows["status"] != "ok") | (flags != "")).to_numpy())

    @cached_property
    def _membership(self) -> Tensor:
        return torch.tensor(self._posterior["group_index"].values)

    @cached_property
    def _spreads(self) -> Tensor:
        """`(draws, groups)` each one's sd, as a multiple of `new_member`'s."""
        if "group_spread" in self._posterior:
            return self._draws("group_spread")
        return torch.ones_like(self._draws("group_central")[..., 0, 0])

    def _group_means(self, group: str | None) -> tuple[Tensor, Tensor]:
        """`(draws, groups, 2K + 1)` curves, and the chance that a new shape is of each group."""
        chosen = self._membership if group is None else torch.tensor([self._index(group)])
        counts = torch.bincount(chosen, minlength=len(self.groups)).double()
        return self._curves("group_central"), counts / counts.sum()

    def _new_curves(self, count: int, group: str | None, seed: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        means, weights = self._group_means(group)
        draw = torch.randint(len(means), (count,), generator=generator)
        chosen = torch.multinomial(weights, count, True, generator=generator)
        mean, spread = means[draw, chosen], self._spreads[draw, chosen, None]
        # Independent normal draws, mixed with weights of norm one, are another such draw.
        rows = self._curves("new_member")
        weights = torch.randn(count, rows.shape[1], 1, generator=generator)
        return mean + spread * (weights / weights.norm(dim=1, keepdim=True) * rows[draw]).sum(1)


def _checked(level: float) -> float:
    if not isinstance(level, float) or not 0 < level < 1:
        raise TorchrothError(f"level must be a probability such as 0.95, not {level!r}")
    return level
