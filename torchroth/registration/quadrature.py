"""A few weighted candidates that stand for a continuous distribution of placements."""

import numpy as np
from scipy import special

# Multiples of these fill a square evenly (Roberts 2018).
IRRATIONALS = (0.7548776662466927, 0.5698402909980532)
NEGLIGIBLE = 1e-3  # of the greatest weight


def even_normals(count: int, dimensions: int) -> np.ndarray:
    """`(count, up to 3)` quasi-random standard normals, in order of the first."""
    steps = np.array([1 / count, *IRRATIONALS][:dimensions])
    shares = (np.arange(count)[:, None] + 0.5) * steps % 1
    return special.ndtri(shares.clip(0.5 / count, 1 - 0.5 / count))


def thinned(log_weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most so many indices by systematic sampling, and the probability that each had of being
    chosen. Dividing by it keeps their weights fair (Horvitz and Thompson 1952).

    It goes with the root of the weight, since bands depend on the tails."""
    weights = np.exp(log_weights - log_weights.max())
    rows = np.flatnonzero(weights > NEGLIGIBLE)
    inclusion = np.ones(len(rows))
    roots = np.sqrt(weights[rows])
    sure = np.zeros(len(rows), bool)
    while len(rows) > most:
        inclusion[~sure] = roots[~sure] * (most - sure.sum()) / roots[~sure].sum()
        if inclusion.max() <= 1:
            break
        sure |= inclusion >= 1
        inclusion[sure] = 1
    chosen = np.diff(np.floor(inclusion.cumsum() + 0.5), prepend=0) > 0
    return rows[chosen], inclusion[chosen]
