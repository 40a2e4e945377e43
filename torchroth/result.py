"""What a fit gives back."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from torchroth.analysis.diagnostics import ess, rhat
from torchroth.analysis.population import Population
from torchroth.analysis.quality import RHAT_LIMIT
from torchroth.data.batch import PointBatch
from torchroth.settings import Sampler

if TYPE_CHECKING:
    import torch
    from matplotlib.figure import Figure

    from torchroth.output.exports import Exported
    from torchroth.prediction import Predictor


@dataclass(frozen=True, eq=False, repr=False)
class Result:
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

    def classify(self, source: Any) -> pd.DataFrame:
        """A row for each new shape: its `atypicality` in this population and, if that has
        groups, `predicted_group`, its `probability`, and `probability_NAME` for each group."""
        return self._predictor.classify(source)

    def predict(
        self,
        source: Any,
        *,
        sampler: str | Sampler = "gibbs",
        seed: int = 0,
        device: "str | torch.device" = "auto",
        progress: bool = False,
    ) -> "Result":
        """Fit new shapes against this population, which fills their gaps and does not change.

        The arguments are those of `fit`. In the new result, `shapes` also has the columns of
        `classify` and the scores on the first three modes.
        """
        sampler = sampler if isinstance(sampler, Sampler) else Sampler(sampler)
        return self._predictor.predict(source, sampler, seed, device, progress)

    @cached_property
    def _predictor(self) -> "Predictor":
        from torchroth.prediction import Predictor

        return Predictor(self)

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        export: str | Iterable[str] | None = None,
        report: bool = True,
        overwrite: bool = False,
    ) -> "Exported":
        """Write what the command writes. `torchroth.load(folder)` restores the result.

        Args:
            folder: Made if it is not there.
            export: Any of "imagej", "geojson", "labels", "tps" and "efd", or "all".
            report: Whether to write the figures and report.html.
            overwrite: Whether to replace the results of a different run.

        Returns:
            The `files` that were written, and `notices` about any that could not be.
        """
        from torchroth.output.save import save

        return save(self, Path(folder).expanduser(), export, report, overwrite)

    def plot(
        self,
        kind: str | None = None,
        *,
        shapes: str | Sequence[str] | None = None,
        image: str | None = None,
    ) -> "Figure":
        """Draw one of the report's figures with pyplot.

        Args:
            kind: "fits", "overlay" or "traces"; for a population also "aligned", "quantiles" or
                "variation". By default the overlay if there is a picture, else the fits.
            shapes: The names to show in "fits". By default the first 48, flagged shapes first.
            image: The picture to show in "overlay". By default the first.
        """
        from torchroth.output.plot import plot

        return plot(self, kind, shapes, image)

    def __repr__(self) -> str:
        kind = "alone" if self.population is None else "as a population"
        kind = "against a stored population" if "population_run" in self.settings else kind
        kind += ", approximate" * self.approximate
        return (
            f"<Result: {self.posterior.sizes['shape']} of {len(self.shapes)} shapes fitted {kind}>"
        )
