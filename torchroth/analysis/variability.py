"""Whether one group's shapes lie further from their centre than another's (Anderson 2006).

The centre is the spatial median. About the mean, skewed or two-peaked groups differ too often.
"""

import numpy as np
import pandas as pd

from torchroth.analysis.hypothesis import Hypothesis, averaging, crossed
from torchroth.analysis.mixed_model import MixedModel
from torchroth.analysis.permutation import contrast

COLUMNS = ["first", "second", "ratio", "lo", "hi", "differs", "p_value"]
ROUNDS = 15
FURTHEST = 2.5  # times the larger upper quartile, so that one stray object decides nothing


def variability(
    values: np.ndarray, sides: np.ndarray, labels: np.ndarray, covariates: np.ndarray, level: float
) -> pd.DataFrame:
    """`values` is `(shapes, columns)`, scaled so that a row's norm is a distance in radii. `sides`
    is 1 for the second group, and `labels` are the replicates', or all alike."""
    model = MixedModel(sides, labels, covariates)
    # A shape alone in its cell has only its group's mean to be measured from.
    if not model.replicated or model.mostly_single.any():
        model = MixedModel(sides, np.zeros_like(labels), covariates)
    sizes = model.counts[model.cell]
    # The two shapes of a pair are equally far from their mean, so only one counts.
    leading = np.isin(np.arange(len(sizes)), np.unique(model.cell, return_index=True)[1])
    known = (sizes > 2) | ((sizes == 2) & leading)
    if len(np.unique(sides[known])) < 2:
        return pd.DataFrame([[*[np.nan] * 5, False, np.nan]], columns=COLUMNS)
    distances = _from_medians(model.residuals(values.T).T, model.cell)[known]
    distances = distances * np.sqrt(sizes[known] / (sizes[known] - 1))
    sides = sides[known]
    quartile = max(np.quantile(distances[sides == side], 0.75) for side in (0, 1))
    distances = distances.clip(max=FURTHEST * quartile)
    random = [labels[known], crossed(sides, labels[known])] if np.ptp(labels) else []
    hypothesis = Hypothesis(sides[:, None].astype(float), sides, covariates[known, :0], random)
    found = contrast(hypothesis, distances[:, None])
    change = found.estimate[0]
    reach = found.reach(level)[0]
    both = distances.mean() + (np.arange(2) - sides.mean()) * change
    first, second = both.clip(1e-12)
    # The interval is on the log scale, and leaves out one just when the test says (Miettinen 1976).
    per_unit = np.log(second / first) / change if first != second else 1 / first
    ends = second / first * np.exp((np.array([0, -reach, reach]) * per_unit).clip(-700, 600))
    row = [first, second, *ends, bool(abs(change) > reach), found.p_value]
    return pd.DataFrame([row], columns=COLUMNS)


def _from_medians(residuals: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Each row's distance from the spatial median of its cell, by Weiszfeld's iteration."""
    mean = averaging(cell)
    distances = np.linalg.norm(residuals, axis=1)
    for _ in range(ROUNDS):
        weights = 1 / (distances[:, None] + 1e-12)
        centres = mean @ (weights * residuals) / (mean @ weights)
        distances = np.linalg.norm(residuals - centres[cell], axis=1)
    return distances
