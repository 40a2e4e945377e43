"""What a fit gives back."""

import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure

from torchroth._util.threads import fitting_threads
from torchroth.analysis.multiscale import level_table
from torchroth.analysis.record import FitRecord
from torchroth.output.exports.write import Exported
from torchroth.output.figures.plot import plot
from torchroth.output.netcdf import read_netcdf
from torchroth.output.save import save
from torchroth.prediction.predictor import Predictor
from torchroth.prediction.validation import CrossValidation
from torchroth.settings import Sampler


class Result(FitRecord):
    """The tables and draws of `FitRecord`, and what can be done with them."""

    def classify(self, source: Any) -> pd.DataFrame:
        """A row for each new shape: its `atypicality` in this population, and the
        `atypicality_ceiling` that the number of stored shapes sets. With groups, also
        `predicted_group`, its `probability`, and `probability_NAME` for each group."""
        with fitting_threads():
            return self._predictor.classify(source)

    def cross_validate(self) -> CrossValidation:
        """How often `classify` is right about shapes that it has not seen: `accuracy`, `scores`
        for each group, a `confusion` table and each of the `shapes`. Replicates are held out whole.

        Raises:
            TorchrothError: If there are too few groups, replicates or shapes to hold any out.
        """
        with fitting_threads():
            return self._predictor.cross_validate()

    def predict(
        self,
        source: Any,
        *,
        sampler: str | Sampler = "gibbs",
        seed: int = 0,
        device: str | torch.device = "auto",
        progress: bool = False,
    ) -> "Result":
        """Fit new shapes against this population, which fills their gaps and does not change.

        The arguments are those of `fit`. In the new result, `shapes` also has the columns of
        `classify` and the scores on the first three modes.
        """
        sampler = sampler if isinstance(sampler, Sampler) else Sampler(sampler)
        with fitting_threads():
            found = self._predictor.predict(source, sampler, seed, device, progress)
        result = Result(**vars(found))
        result.warn()
        return result

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self)

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        export: str | Iterable[str] | None = None,
        report: bool = True,
        overwrite: bool = False,
    ) -> Exported:
        """Write what the command writes. `torchroth.load(folder)` restores the result.

        Args:
            folder: Made if it is not there.
            export: Any of "imagej", "geojson", "labels", "tps" and "efd", or "all".
            report: Whether to write the figures and report.html.
            overwrite: Whether to replace the results of a different run.

        Returns:
            The `files` that were written, and `notices` about any that could not be.
        """
        with fitting_threads():
            return save(self, Path(folder).expanduser(), export, report, overwrite)

    def levels(
        self, shapes: str | Sequence[str] | None = None, degrees: Sequence[int] | None = None
    ) -> pd.DataFrame:
        """The multiscale description: a row for each `shape`, `degree` and control `point`, with
        its `x, y` and the `tangential` and `normal` deformation that took it there.

        By default the levels are those that were sampled under a shape process, and else 1, 4,
        16 and 64, each holding as much of the mean outline as it comfortably can.
        """
        return level_table(self, shapes, degrees)

    def plot(
        self,
        kind: str | None = None,
        *,
        shapes: str | Sequence[str] | None = None,
        image: str | None = None,
    ) -> Figure:
        """Draw one of the report's figures with pyplot.

        Args:
            kind: "fits", "overlay", "levels" or "traces"; for a population also "aligned",
                "correspondence", "quantiles" or "variation". By default the overlay of a picture,
                else the fits.
            shapes: The names to show in "fits" or "levels". By default, the first few.
            image: The picture to show in "overlay". By default the first.
        """
        return plot(self, kind, shapes, image)

    def __repr__(self) -> str:
        kind = "alone" if self.population is None else "as a population"
        kind = "against a stored population" if "population_run" in self.settings else kind
        kind += ", approximate" * self.approximate
        return (
            f"<Result: {self.posterior.sizes['shape']} of {len(self.shapes)} shapes fitted {kind}>"
        )


def load(folder: str | os.PathLike[str]) -> Result:
    """Restore a result from the folder that it was saved in, or from its posterior.nc.

    Raises:
        TorchrothError: If there is no result there, or it is damaged or of a newer format.
    """
    return Result(**vars(read_netcdf(folder)))
