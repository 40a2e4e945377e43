"""A population's tables, as they are written."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchroth.analysis.population import Population

PROBABILITIES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class PopulationTables:
    """Computed once, for both the files and the figures.

    Attributes:
        central: `group, x, y, lo, hi` for each group.
        overall: `x, y, lo, hi` for all shapes together.
        quantiles: `group, probability, x, y`.
        variation: `x, y` of `overall`, and the standard deviation there from each source.
    """

    central: pd.DataFrame
    overall: pd.DataFrame
    quantiles: pd.DataFrame
    variation: pd.DataFrame

    @classmethod
    def of(cls, population: Population) -> "PopulationTables":
        def quantiles(group: str) -> pd.DataFrame:
            outlines = population.quantiles(PROBABILITIES, group)
            x, y = outlines.reshape(-1, 2).T
            probability = np.repeat(PROBABILITIES, outlines.shape[1])
            return pd.DataFrame({"probability": probability, "x": x, "y": y})

        groups = population.groups
        central = _by_group(groups, population.central)
        overall = population.central() if len(groups) > 1 else central.drop(columns="group")
        variation = pd.concat([overall[["x", "y"]], population.variation()], axis=1)
        return cls(central, overall, _by_group(groups, quantiles), variation)

    def files(self) -> dict[str, pd.DataFrame]:
        several = self.central["group"].nunique() > 1
        return {
            "central.csv": self.central,
            **({"central_overall.csv": self.overall} if several else {}),
            "quantiles.csv": self.quantiles,
            "variation.csv": self.variation,
        }


def _by_group(groups: Sequence[str], table: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat({group: table(group) for group in groups}, names=["group", None])
    return joined.reset_index("group").reset_index(drop=True)
