"""One measure of each shape, against groups, covariates and replicates (Gelman and Hill 2007).

Each group has its own variance. A *cell* is one replicate of one group, and has a random effect.
Means and slopes have flat priors, and variances Jeffreys', so that in a balanced study the
intervals are those of the t test on the replicates' means, or of Welch's without replicates.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from torchroth.analysis.hypothesis import averaging
from torchroth.model.design import has_random_replicates

RATIOS = np.r_[0, np.logspace(-1.5, 4, 27)]  # of the cells' variance, to that of a cell's mean
FEWEST_REPEATS = 3  # shapes beyond one a cell, from which a group's cells tell its variance
OPERATIONS, DRAWS, REPEATS = 2e8, (50, 2000), 4000


class Estimates(NamedTuple):
    """Draws, along the first axis; NaN if nothing tells the error. `best` is their centre: the
    groups' means at the mean covariates, then the slopes."""

    best: np.ndarray
    draws: np.ndarray
    cell_variance: float
    shape_variance: float


class MixedModel:
    """`labels` are the replicates', or all alike. `covariates` is `(shapes, count)`."""

    def __init__(self, groups: np.ndarray, labels: np.ndarray, covariates: np.ndarray) -> None:
        keys, cell = np.unique(np.stack([groups, labels], 1), axis=0, return_inverse=True)
        self.replicated = has_random_replicates(groups, labels)
        self._asked, indicators = covariates.shape[1], np.eye(groups.max() + 1)
        self._units = averaging(np.arange(len(groups)))
        if not self.replicated and len(np.unique(labels)) > 1:
            # A cell's mean counts as one shape, and a shared replicate is one more covariate.
            self._units, groups = averaging(cell.ravel()), keys[:, 0]
            covariates = np.hstack([self._units @ covariates, _pairing(keys, indicators[groups])])
        if not self.replicated:
            keys, cell = np.unique(groups[:, None], axis=0, return_inverse=True)
        self.cell, self._groups, self._cell_group = cell.ravel(), groups, keys[:, 0]
        self.counts, count = np.bincount(self.cell), groups.max() + 1
        ones = averaging(self.cell)
        self._averaging, self._sds = ones, covariates.std(0).clip(1e-300)
        standard = (covariates - covariates.mean(0)) / self._sds
        self._within = standard - (ones @ standard)[self.cell]
        indicators = indicators[self._cell_group]
        self._design = np.hstack([indicators, ones @ standard, _pairing(keys, indicators)])
        self._slopes = slice(count, count + len(self._sds))
        sizes, used = (
            np.bincount(groups),
            np.linalg.matrix_rank(self._within, 1e-6) if len(self._sds) else 0,
        )
        self._freedom = (sizes - np.bincount(self._cell_group) - used * sizes / len(groups)).clip(0)
        between = len(keys) - self._design.shape[1] + used
        self.confounded = bool(self.replicated and between < 1)
        # Then only a slope that shows within the replicates can be tested.
        within = self._within.std(0)[: self._asked] > 1e-6
        self.untested = self.confounded & np.r_[np.ones(count, bool), ~within]
        # A group with hardly two shapes in any cell shows its variance in how its cells scatter.
        cells = np.bincount(self._cell_group)
        few = sizes - cells < np.minimum(cells / 2, FEWEST_REPEATS)
        self.mostly_single = few & (cells > 1) & (between >= 1)
        self._scattered = indicators * self.mostly_single
        self._basis = linalg.orth(self._design, 1e-6)
        left = (1 - (self._basis**2).sum(1)) @ self._scattered
        self._freedom = np.where(self.mostly_single, left, self._freedom)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Of `(..., shapes)`, about each cell's mean and the covariates' lines."""
        apart = values - (values @ self._averaging.T)[..., self.cell]
        return apart - apart @ np.linalg.pinv(self._within, 1e-6).T @ self._within.T

    def __call__(self, values: np.ndarray) -> Estimates:
        """`values` is `(draws, shapes)`, so that the outlines' uncertainty is carried."""
        rng, (cells, size) = np.random.default_rng(0), self._design.shape
        random = self.replicated and not self.confounded and not self.mostly_single.all()
        ratios = RATIOS if random else RATIOS[:1]
        count = int(np.clip(OPERATIONS / (len(ratios) * size**2 * (size + cells)), *DRAWS))
        values = values @ self._units.T
        centre, unit = values.mean(), values.std() + 1e-300
        values, pick = (values - centre) / unit, np.arange(count) % len(values)
        squares = self.residuals(values) ** 2 @ np.eye(len(self._freedom))[self._groups] + 1e-18
        means = values @ self._averaging.T
        scatter = (means - means @ self._basis @ self._basis.T) ** 2 @ self._scattered
        squares = np.where(self.mostly_single, scatter + 1e-18, squares)
        # A group that cannot tell its own variance takes that of all.
        own, total = self._freedom >= 1, self._freedom.sum()
        squares = np.where(own, squares, squares.sum(-1, keepdims=True))[pick]
        variances = squares / rng.chisquare(
            np.where(own, self._freedom, max(total, 1)), squares.shape
        )
        pooled = variances @ (self._freedom + 1e-9) / (self._freedom + 1e-9).sum()
        single, means = self.mostly_single[self._cell_group], means[pick]
        errors = variances[:, self._cell_group] / np.where(single, 1, self.counts)

        between = ratios[:, None, None] * errors.mean(-1, keepdims=True)
        # The scatter of single shapes holds their cells' variance already.
        weights = 1 / (between * ~single + errors)
        gram = (self._design.T * weights[..., None, :]) @ self._design + 1e-9 * np.eye(size)
        score = (weights * means) @ self._design
        gram[..., self._slopes, self._slopes] += (
            self._within.T @ self._within / pooled[:, None, None]
        )
        score[..., self._slopes] += (values @ self._within)[pick] / pooled[:, None]
        best = np.linalg.solve(gram, score[..., None])[..., 0]
        misfit = (weights * means**2).sum(-1) - (best * score).sum(-1)
        logs = (np.log(weights).sum(-1) - np.linalg.slogdet(gram)[1] - misfit) / 2
        widths = np.gradient(np.log1p(RATIOS))[: len(ratios), None]
        chosen = (logs + np.log(widths) + rng.gumbel(size=logs.shape)).argmax(0), np.arange(count)
        roots = np.linalg.cholesky(np.linalg.inv(gram[chosen]))
        noise = rng.normal(size=(count, -(-REPEATS // count // 2), size)) @ roots.swapaxes(-1, -2)
        draws = (best[chosen][:, None] + np.hstack([noise, -noise])).reshape(-1, size)

        groups, asked = self._slopes.start, self._slopes.start + self._asked
        rows = self._design[self.cell]
        rows[:, self._slopes] += self._within
        # The variance of the shared replicates' effects, less what their estimates' error adds.
        mean, apart = draws.mean(0)[asked:], rows[:, asked:] - rows[:, asked:].mean(0)
        form, error = apart.T @ apart / len(apart), draws[:, asked:] - mean
        shared = max(mean @ form @ mean - (error @ form * error).sum(1).mean(), 0.0)
        draws = draws[:, :asked] * unit / np.r_[np.ones(groups), self._sds[: self._asked]]
        draws[:, :groups] += centre
        spreads = unit**2 * (np.median(between[chosen]) + shared), unit**2 * np.median(pooled)
        known = np.where(self.untested | (total < 1), np.nan, draws)
        return Estimates(draws.mean(0), known, *map(float, spreads))


def _pairing(keys: np.ndarray, indicators: np.ndarray) -> np.ndarray:
    """Columns for the replicates that several groups share, as far as groups cannot mimic them."""
    labels, counts = np.unique(keys[:, -1], return_counts=True)
    if keys.shape[1] == 1 or counts.max() == 1:
        return np.zeros((len(keys), 0))
    columns = (keys[:, -1:] == labels[counts > 1]).astype(float)
    apart = columns - indicators @ np.linalg.lstsq(indicators, columns)[0]
    _, sizes, directions = np.linalg.svd(apart, full_matrices=False)
    return (columns - columns.mean(0)) @ directions[sizes > 1e-9].T
