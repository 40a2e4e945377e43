"""How two groups differ: in mean outline, in variability, and in each measure."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Every difference is `second` less `first`, in physical units, at equal covariates.

    Attributes:
        level: The probability that the band holds the whole difference, and that an interval
            holds its measure's.
        boundary: `x, y` of the outline midway between the groups' central shapes, the `difference`
            along its outward normal, the simultaneous band `lo, hi`, and `differs` where that
            leaves out zero.
        regions: A row for each stretch that differs, strongest first: its `start` and `end` rows
            in `boundary`, its `share` of the boundary, and `boundary`'s columns at its peak.
        measures: For each `measure`, the means `first` and `second`, their `difference` with its
            interval `lo, hi`, `differs`, its `p_value`, and that allowing for the other measures,
            `p_adjusted`.
        notices: What was assumed, and why no difference is mapped, if none is.
        p_value: Of the outlines as a whole, by permutation, for this pair alone.
        variability: One row: how far a shape typically lies from its replicate's or group's centre
            in `first` and `second`, their `ratio` with its interval `lo, hi`, `differs` and
            `p_value`.
        scales: For each `scale`, from elongation to roughness: the height of its waves in radii in
            `first` and `second`, their `difference` with simultaneous intervals `lo, hi`,
            `differs` and `p_adjusted`. These need no orientation.
    """

    first: str
    second: str
    level: float
    boundary: pd.DataFrame
    regions: pd.DataFrame
    measures: pd.DataFrame
    notices: tuple[str, ...]
    p_value: float = np.nan
    variability: pd.DataFrame | None = None
    scales: pd.DataFrame | None = None

    def __repr__(self) -> str:
        changed = ", ".join(self.measures.query("differs")["measure"]) or "no measure"
        return (
            f"<Comparison: {self.second!r} differs from {self.first!r} along "
            f"{self.boundary['differs'].mean():.0%} of the boundary, and in {changed}>"
        )


def regions(boundary: pd.DataFrame) -> pd.DataFrame:
    side = np.sign(boundary["difference"]).where(boundary["differs"], 0).to_numpy()
    strength = (boundary["difference"].abs() / (boundary["hi"] - boundary["lo"])).to_numpy()
    starts = np.flatnonzero(side != np.roll(side, 1)) if np.ptp(side) else np.zeros(1, int)
    runs = np.split(np.roll(np.arange(len(side)), -starts[0]), starts[1:] - starts[0])
    runs = sorted((run for run in runs if side[run[0]]), key=lambda run: -strength[run].max())
    spans = [(run[0], run[-1], len(run) / len(side)) for run in runs]
    peaks = boundary.iloc[[run[strength[run].argmax()] for run in runs]].drop(columns="differs")
    extents = pd.DataFrame(spans, columns=["start", "end", "share"])
    return pd.concat([extents, peaks.reset_index(drop=True)], axis=1)
