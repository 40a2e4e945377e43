"""What a fit found, and the reasons to doubt it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from torchroth.analysis.landmarks import landmark_table
from torchroth.analysis.members import unthinned
from torchroth.analysis.population import Population
from torchroth.analysis.quality import ESS_LIMIT, RHAT_LIMIT
from torchroth.data.batch import EXCLUDED, PointBatch
from torchroth.errors import FitWarning
from torchroth.inference.diagnostics import diagnose

STRAGGLERS = 0.01  # among many shapes a few pass a limit by chance; the table still flags them


def is_excluded(shapes: pd.DataFrame) -> pd.Series:
    """Which rows of a table of shapes `exclude=` left out."""
    return shapes["status"].str.startswith(EXCLUDED)


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """The tables and draws of a `Result`.

    Attributes:
        shapes: A row for each shape of the input: status, measures with 95% intervals, convergence.
        curves: `shape, x, y, lo, hi`: each mean outline and 95% band, in the input's coordinates.
        posterior: The draws, with `chain` and `draw` dimensions.
        batch: What was fitted.
        settings: `model`, `sampler`, `seed` and `device`, as plain data.
        notices: What was skipped or chosen along the way.
        sample_stats: Each move's acceptance rate and numerical failures, by chain and draw.
    """

    shapes: pd.DataFrame
    curves: pd.DataFrame
    posterior: xr.Dataset
    batch: PointBatch
    settings: Mapping[str, Any]
    notices: tuple[str, ...]
    sample_stats: xr.Dataset | None = None

    @cached_property
    def population(self) -> Population | None:
        """None if the shapes were fitted alone."""
        return Population(self.posterior, self.shapes) if "central" in self.posterior else None

    @cached_property
    def landmarks(self) -> pd.DataFrame:
        """`shape, landmark, x, y, given`, in the input's coordinates, and the 95% interval `lo, hi`
        as distances along the outline. In a population, every shape has every landmark."""
        return landmark_table(self.posterior, self.batch)

    @property
    def approximate(self) -> bool:
        """Whether the bands come from the quick mode, not from the posterior."""
        return bool(self.settings["sampler"]["kind"] == "map")

    @cached_property
    def convergence(self) -> pd.DataFrame:
        """The worst `rhat` and least `ess` of the shapes, and of any population."""
        rows = {"shapes": (self.shapes["rhat"].max(), self.shapes["ess"].min())}
        watched = {"central shape": "central_offset", "boundary variance": "boundary_variance"}
        if self.posterior.sizes.get("group", 1) > 1:
            watched["group means"] = "group_central_offset"
        watched |= {"effects of covariates": "effect_offset", "level means": "level_mean"}
        for label, name in watched.items():
            if name in self.posterior and not self.approximate:
                rhat, ess = diagnose(unthinned(self.posterior)[name].values)
                rows[label] = rhat.max(), ess.min()
        return pd.DataFrame.from_dict(rows, orient="index", columns=["rhat", "ess"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit."""
        found, fitted = [], self.shapes["area"].notna()
        if excluded := is_excluded(self.shapes).sum():
            found.append(f"{excluded} shape(s) were excluded: see their status.")
        if refused := (~fitted).sum() - excluded:
            found.append(f"{refused} shape(s) could not be fitted: see their status.")
        if flagged := (fitted & (self.shapes["status"] != "ok")).sum():
            found.append(f"{flagged} fit(s) are flagged: see their status.")
        if self.approximate:
            found.append("The bands are approximate (sampler=map): they come from the mode alone.")
        return (*found, *self._sampler_warnings(int(fitted.sum())))

    def _sampler_warnings(self, fitted: int) -> list[str]:
        found: list[str] = []
        population = self.convergence.drop("shapes")
        for text, column, style, poor, limit in (
            (
                "Chains have not converged",
                "rhat",
                "R-hat {:.2f}",
                lambda x: x >= RHAT_LIMIT,
                f"R-hat {RHAT_LIMIT} or more",
            ),
            (
                "There are too few effective draws",
                "ess",
                "ESS {:.0f}",
                lambda x: x < ESS_LIMIT,
                f"ESS under {ESS_LIMIT}",
            ),
        ):
            values = population[column][poor(population[column])]
            parts = [f"the {label} ({style.format(value)})" for label, value in values.items()]
            if (count := poor(self.shapes[column]).sum()) > STRAGGLERS * fitted:
                parts.insert(0, f"{count} of {fitted} shapes ({limit})")
            if parts and not found:
                found.append(f"{text} for {', '.join(parts)}. {self._advice}")
        if self.sample_stats is not None and (failed := int(self.sample_stats["diverging"].sum())):
            found.append(
                f"A density could not be computed in {failed} draw(s), and that move was refused. "
                "Look for degenerate shapes, or lower model.degrees."
            )
        return found

    @property
    def _advice(self) -> str:
        if self.settings["sampler"]["draws"] is None:
            return "Raise sampler.max_draws, or fit shapes of unlike kinds apart."
        return (
            "Raise sampler.warmup and sampler.draws, or leave draws unset to run until converged."
        )

    def warn(self) -> None:
        """Raise each of `warnings` as a `FitWarning`, at the line that called the fit."""
        for message in self.warnings:
            warnings.warn(message, FitWarning, stacklevel=3)
