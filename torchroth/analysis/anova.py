"""The Procrustes analysis of variance (Goodall 1991), with each term tested in its own stratum."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchroth.analysis.hypothesis import (
    Hypothesis,
    averaging,
    basis,
    indicators,
    is_constant,
    standardised,
    without,
)
from torchroth.analysis.permutation import adjusted, f_test
from torchroth.data.terms import Terms

COLUMNS = ["term", "df", "ss", "ms", "share", "f", "z", "error_df", "p_value", "p_adjusted"]


def anova_table(values: np.ndarray, terms: Terms) -> pd.DataFrame:
    """Of `(shapes, coordinates)`. A fixed term comes after all that do not contain it (type II),
    and the random ones after those, from the coarsest."""
    random = sorted(terms.random.items(), key=lambda item: item[1].max())
    factors = [labels for _, labels in random]

    def design(names: Sequence[str]) -> np.ndarray:
        return np.hstack([values[:, :0], *(terms.fixed[name].columns for name in names)])

    rows = []
    for name, term in terms.fixed.items():
        others = [each for each in terms.fixed if each != name and each not in term.within]
        gain = _left(values, design(others)) - _left(values, design([*others, name]))
        hypothesis = Hypothesis(
            term.columns, term.cells, design(others), factors, design(term.within)
        )
        test = dict(zip(("f", "z", "p_value"), f_test(hypothesis, values)))
        rows.append(
            {"term": name, "df": gain[0], "ss": gain[1], "error_df": hypothesis.freedom} | test
        )
    every = design(list(terms.fixed))
    left = _left(values, every)
    for count, (name, _) in enumerate(random, 1):
        gain = left - _left(values, every, factors[:count])
        rows.append({"term": name, "df": gain[0], "ss": gain[1]})
        left = left - gain
    total = _left(values, design([]))
    rows.append({"term": "Residuals", "df": left[0], "ss": left[1]})
    rows.append({"term": "Total", "df": total[0], "ss": total[1]})
    table = pd.DataFrame(rows, columns=COLUMNS).astype({"df": int})
    table["ss"] = table["ss"].where(table["df"] > 0, 0.0)
    return table.assign(
        ms=table["ss"] / table["df"],
        share=table["ss"] / total[1],
        p_adjusted=adjusted(table["p_value"].to_numpy()),
    )


def _left(
    values: np.ndarray, columns: np.ndarray, factors: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """The residuals' degrees of freedom and sum of squares. The last factor, which may have
    thousands of levels, is taken out by its means."""
    finest = factors[-1] if factors else np.zeros(len(values), int)
    crossing = [indicators(labels) for labels in factors if not is_constant(labels, finest)]
    columns = standardised(np.hstack([columns, *crossing]))
    mean = averaging(finest)
    directions = basis(columns - (mean @ columns)[finest])
    residuals = without(values - (mean @ values)[finest], directions)
    return np.array([len(values) - mean.shape[0] - directions.shape[1], (residuals**2).sum()])
