"""What a fit found, and the reasons to doubt it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from torchroth.analysis.diagnostics import ess, rhat
from torchroth.analysis.population import Population
from torchroth.analysis.quality import RHAT_LIMIT
from torchroth.data.batch import PointBatch
from torchroth.errors import FitWarning


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """Attributes:
    shapes: A row for each shape of the input: status, measures with 95% intervals, convergence.
    curves: `shape, x, y, lo, hi`: each mean outline and its 95% band, in the input's coordinates.
    posterior: The draws, with `chain` and `draw` dimensions.
    batch: What was fitted.
    settings: `model`, `sampler`, `seed` and `device`, as plain data.
    notices: What was skipped or chosen along the way.
    """

    shapes: pd.DataFrame
    curves: pd.DataFrame
    posterior: xr.Dataset
    batch: PointBatch
    settings: Mapping[str, Any]
    notices: tuple[str, ...]

    @cached_property
    def population(self) -> Population | None:
        """None if the shapes were fitted alone."""
        return Population(self.posterior) if "central" in self.posterior else None

    @property
    def approximate(self) -> bool:
        """Whether the bands come from the quick mode, not from the posterior."""
        return bool(self.settings["sampler"]["kind"] == "map")

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """The worst `rhat` and least `ess` of the shapes, and of any population."""
        rows = {"shapes": (self.shapes["rhat"].max(), self.shapes["ess"].min())}
        watched = {"central shape": "central_offset", "boundary variance": "boundary_variance"}
        for label, name in watched.items():
            if name in self.posterior and not self.approximate:
                draws = self.posterior[name].values
                rows[label] = rhat(draws).max(), ess(draws).min()
        return pd.DataFrame.from_dict(rows, orient="index", columns=["rhat", "ess"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit."""
        found, fitted = [], self.shapes["area"].notna()
        if refused := (~fitted).sum():
            found.append(f"{refused} shape(s) could not be fitted: see their status.")
        if flagged := (fitted & (self.shapes["status"] != "ok")).sum():
            found.append(f"{flagged} fit(s) are flagged: see their status.")
        if self.approximate:
            found.append("The bands are approximate (sampler=map): they come from the mode alone.")
        poor = self.convergence.drop("shapes").query(f"rhat >= {RHAT_LIMIT}")["rhat"]
        parts = [f"the {label} (R-hat {value:.2f})" for label, value in poor.items()]
        if count := (self.shapes["rhat"] >= RHAT_LIMIT).sum():
            parts.insert(0, f"{count} of {fitted.sum()} shapes (R-hat {RHAT_LIMIT} or more)")
        if parts:
            found.append(
                f"Chains have not converged for {', '.join(parts)}. "
                "Raise sampler.warmup and sampler.draws."
            )
        return tuple(found)

    def warn(self) -> None:
        """Raise each of `warnings` as a `FitWarning`, at the line that called the fit."""
        for message in self.warnings:
            warnings.warn(message, FitWarning, stacklevel=3)
