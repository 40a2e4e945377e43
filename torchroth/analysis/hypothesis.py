"""One term of a linear model, at the level of the units that replicate it.

Shapes of one dish are not independent, so a term that is constant within dishes is tested on the
dishes' means, and one that varies within them is tested within them (the strata of Nelder 1965).
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, special

# A slope is taken from within the units if its error adds at most this share to a test's variance.
SLOPE_ERROR = 0.1
TOLERANCE = 1e-7


class Hypothesis:
    """That the `tested` columns explain nothing beyond the `others`. All are `(shapes, columns)`.

    Args:
        cells: `(shapes,)` an index for each distinct value of the tested term's variables.
        random: Each random factor's `(shapes,)` labels.
        later: Interactions that contain the term. They leave the error, but do not adjust the term.

    Attributes:
        blocks: `(units,)` units are exchangeable within a block, such as a day or a donor.
        tested, nuisance: `(units, rank)` orthonormal bases, centred within the blocks.
        norm: The length of a single tested column, after the others are taken out.
        freedom: The error's degrees of freedom.
        log_arrangements: Of the distinct ways to deal the units out again.
    """

    def __init__(
        self,
        tested: np.ndarray,
        cells: np.ndarray,
        others: np.ndarray,
        random: Sequence[np.ndarray] = (),
        later: np.ndarray | None = None,
    ) -> None:
        unit, self.blocks, crossing = _strata(cells, random)
        self._averaging = averaging(unit)
        self._block_means = averaging(self.blocks)
        others = standardised(np.hstack([others, *map(indicators, crossing)]))
        within = others - (self._averaging @ others)[unit]
        along = basis(standardised(tested)).T @ (others - within)
        inner = (along**2).sum(0) + TOLERANCE < SLOPE_ERROR * (within**2).sum(0)
        within = within * ((within**2).sum(0) > TOLERANCE)
        self._slopes = np.linalg.pinv(within, TOLERANCE)[inner]
        self._adjusted = self._averaging @ others[:, inner]

        before = basis(self.centred(self._averaging @ others[:, ~inner]))
        own = without(self.centred(self._averaging @ standardised(tested)), before)
        self.tested = basis(own)
        self.norm = float(np.linalg.norm(own[:, :1]) * tested[:, :1].std())
        after = standardised(np.zeros((len(unit), 0)) if later is None else later)
        after = without(self.centred(self._averaging @ after), np.hstack([before, self.tested]))
        self.nuisance = np.hstack([before, basis(after)])
        used = int(self.blocks.max()) + 1 + self.nuisance.shape[1] + self.tested.shape[1]
        self.freedom = len(self.blocks) - used

        kinds = crossed(self.blocks, cells[np.unique(unit, return_index=True)[1]])
        orders = [special.gammaln(np.bincount(each) + 1).sum() for each in (self.blocks, kinds)]
        self.log_arrangements = float(orders[0] - orders[1])

    @property
    def testable(self) -> bool:
        return self.freedom > 0 and self.tested.shape[1] > 0

    def centred(self, values: np.ndarray) -> np.ndarray:
        """`(units, columns)` about their blocks' means."""
        return values - (self._block_means @ values)[self.blocks]

    def estimate(self, values: np.ndarray) -> np.ndarray:
        """Each of `(shapes, columns)` for one unit of a single tested column, if that is known."""
        if not self.tested.size:
            return np.full(values.shape[1], np.nan)
        return self.tested[:, 0] @ self.residuals(values) / self.norm

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """From the shapes' `(shapes, columns)` to the units' residuals under the hypothesis."""
        means = self._averaging @ values - self._adjusted @ (self._slopes @ values)
        return without(self.centred(means), self.nuisance)


def _strata(
    cells: np.ndarray, random: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Each shape's unit, each unit's block, and the factors that are neither."""
    factors = sorted((crossed(labels) for labels in random), key=np.max)
    outer = [labels for labels in factors if is_constant(cells, labels)]
    inner = [labels for labels in factors if not is_constant(cells, labels)]
    if outer:
        unit = outer[0]
    elif inner:
        unit = crossed(inner[-1], cells)
    else:
        unit = np.arange(len(cells))
    holding = [labels for labels in inner if is_constant(labels, unit)]
    if not holding:
        return unit, np.zeros(unit.max() + 1, int), inner
    blocks = holding[-1][np.unique(unit, return_index=True)[1]]
    # Units that have no partner can still be compared with one another.
    blocks = crossed(np.where(np.bincount(blocks)[blocks] > 1, blocks, -1))
    return unit, blocks, [labels for labels in inner if not is_constant(labels, holding[-1])]


def crossed(*labels: np.ndarray) -> np.ndarray:
    """An index from zero for each combination that occurs."""
    return np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()


def is_constant(values: np.ndarray, within: np.ndarray) -> bool:
    return bool(crossed(within, values).max() == crossed(within).max())


def averaging(cell: np.ndarray) -> sparse.csr_array:
    """`(cells, shapes)` what takes the shapes' values to the cells' means."""
    return sparse.csr_array((1 / np.bincount(cell)[cell], (cell, np.arange(len(cell)))))


def indicators(labels: np.ndarray) -> np.ndarray:
    return (labels[:, None] == np.unique(labels)).astype(float)


def standardised(columns: np.ndarray) -> np.ndarray:
    """A constant column becomes zero."""
    varies = np.ptp(columns, axis=0) > 0
    return (columns - columns.mean(0)) / np.where(varies, columns.std(0), np.inf)


def basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal, for columns on a scale of one. A single column keeps its sign."""
    vectors, sizes, turn = np.linalg.svd(columns, full_matrices=False)
    if columns.shape[1] == 1:
        vectors = vectors * turn
    return vectors[:, sizes > TOLERANCE * len(columns) ** 0.5]


def without(values: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return values - directions @ (directions.T @ values)
