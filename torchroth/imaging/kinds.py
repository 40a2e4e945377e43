"""Telling the examples' kind of object from another kind in the same picture."""

import numpy as np

CHANCE = 0.3  # a kind is unwanted if examples picked at random would miss it less often than this


def other_kinds(
    found: np.ndarray, likely: np.ndarray, examples: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Which of the `found` lie across a gap from every example, in any feature.

    A few examples say little about the objects' spread, but the objects themselves show whether
    they are of two kinds. Each feature is split where the two sides' variance is least (Otsu 1979),
    and the split stands if BIC prefers it to one normal distribution (Schwarz 1978).

    Args:
        found: `(objects, features)`, NaN where unknown.
        likely: Which of them count in finding the gaps.
        examples: `(examples, features)`.
        floors: Each feature's least standard deviation within a kind.
    """
    others = np.zeros(len(found), bool)
    for column, shown, floor in zip(found.T, examples.T, floors):
        shown = shown[np.isfinite(shown)]
        for sign in (1, -1) if len(shown) else ():
            rest = column[np.isfinite(column) & likely & ~others]
            others |= sign * column >= _cut(sign * rest, sign * shown, floor)
    return others


def _cut(found: np.ndarray, examples: np.ndarray, floor: float) -> float:
    """The least value of a kind that lies above the examples, or infinity."""
    if not (found > examples.max()).any():
        return np.inf
    values = np.sort(np.r_[found, examples])
    count, below = len(values), np.arange(1, len(values))
    between = (values - values.mean()).cumsum()[:-1] ** 2 / (below * (count - below))
    split = np.where(values[1:] > examples.max(), between, -1).argmax()
    above = count - below[split]
    share = 1 - above / (len(found) + 1)
    if share ** len(examples) > CHANCE:
        return np.inf
    total = max(values.var(), floor**2)
    gain = count / 2 * np.log(total / max(values.var() - between[split], floor**2))
    mixing = (len(found) - above) * np.log(share) + above * np.log(1 - share)
    return values[split + 1] if gain + mixing > np.log(count) else np.inf
