"""Tests that permute the residuals of the reduced model (Freedman and Lane 1983).

A design with few arrangements could never reach 5%. Its residuals are rotated instead (Langsrud
2005), which is exact for normal errors of any covariance.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchroth.analysis.hypothesis import Hypothesis, without

SEED = 0
FEWEST_ARRANGEMENTS = 200
OPERATIONS = 2e10  # multiplications, within these limits on the draws:
DRAWS = (200, 2000)
PART_VALUES = 1_000_000
TIE = 1 + 1e-9


class Contrast(NamedTuple):
    """One effect on several columns, which are tested together by their largest t (Westfall and
    Young 1993).

    Attributes:
        estimate, error: `(columns,)` by least squares. The error is NaN if nothing tells it.
        null: `(draws,)` the largest absolute t under the hypothesis. The first is the data's own.
    """

    estimate: np.ndarray
    error: np.ndarray
    null: np.ndarray

    @property
    def p_value(self) -> float:
        return _p_value(self.null)

    @property
    def p_adjusted(self) -> np.ndarray:
        """Of each column, allowing for all."""
        sizes = np.abs(self.estimate / self.error)
        return np.where(np.isnan(sizes), np.nan, (self.null[:, None] * TIE >= sizes).mean(0))

    def reach(self, level: float) -> np.ndarray:
        """Half the width of a simultaneous band. It leaves out zero just if p < 1 - `level`."""
        beyond = max(math.ceil(round((1 - level) * len(self.null), 6)), 1)
        return self.error * np.sort(self.null)[-beyond] * TIE


def contrast(hypothesis: Hypothesis, values: np.ndarray, pooling: float = 0.0) -> Contrast:
    """For one tested column and `(shapes, columns)` values. Each column's variance is drawn to the
    mean of all, with `pooling` degrees of freedom (Smyth 2004)."""
    unknown = np.full(values.shape[1], np.nan)
    estimate = hypothesis.estimate(values)
    if not hypothesis.testable:
        return Contrast(estimate, unknown, unknown[:1])
    residuals = hypothesis.residuals(values)
    share = pooling / (pooling + hypothesis.freedom)
    floor = 1e-12 * (residuals**2).mean() + 1e-20 * (values**2).mean() + 1e-300
    resampled = _rotated_scores if _has_few_arrangements(hypothesis) else _permuted_scores
    null = []
    own = []
    for scores, variances in resampled(hypothesis, residuals):
        variances = (1 - share) * variances + share * variances.mean(-1, keepdims=True)
        errors = np.sqrt(variances.clip(floor))
        own.append(errors[0].copy())
        null.append(np.abs(scores / errors).max(-1))
    return Contrast(estimate, own[0] / hypothesis.norm, np.concatenate(null))


def f_test(hypothesis: Hypothesis, values: np.ndarray) -> tuple[float, float, float]:
    """Goodall's F over all columns, its effect size Z, and its p value (Collyer and Adams 2018)."""
    if not hypothesis.testable:
        return np.nan, np.nan, np.nan
    residuals = hypothesis.residuals(values)
    count = hypothesis.tested.shape[1]
    if _has_few_arrangements(hypothesis):
        frames = _rotations(hypothesis, values.shape[1])
    else:
        both = np.hstack([hypothesis.tested, hypothesis.nuisance])
        frames = _permutations(hypothesis, both, values.shape[1])
    squares = np.concatenate([(_times(each, residuals) ** 2).sum(-1) for each in frames])
    squares = squares + 1e-300
    total = (residuals**2).sum() + 1e-280
    error = (total - squares.sum(-1)).clip(1e-12 * total) / hypothesis.freedom
    ratios = squares[:, :count].mean(-1) / error
    roots = np.cbrt(ratios)  # nearly normal (Wilson and Hilferty 1931); a permuted F can be zero
    size = (roots[0] - roots.mean()) / (roots.std() + 1e-300)
    return float(ratios[0]), float(size), _p_value(ratios)


def adjusted(p_values: np.ndarray) -> np.ndarray:
    """For the false discovery rate among the tests that were made (Benjamini and Hochberg 1995)."""
    found = np.array(p_values, float)
    order = np.argsort(found)[: np.isfinite(found).sum()]
    scaled = found[order] * len(order) / np.arange(1, len(order) + 1)
    found[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return found


def _p_value(null: np.ndarray) -> float:
    return np.nan if np.isnan(null[0]) else float((null * TIE >= null[0]).mean())


def _has_few_arrangements(hypothesis: Hypothesis) -> bool:
    return hypothesis.log_arrangements < math.log(FEWEST_ARRANGEMENTS)


def _permuted_scores(
    hypothesis: Hypothesis, residuals: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`(draws, columns)` scores and their sandwich variances (HC2), which for two groups are
    Welch's. So the test allows for groups that vary unequally (Janssen 1997)."""
    design = np.hstack([hypothesis.tested, hypothesis.nuisance])
    left = 1 - 1 / np.bincount(hypothesis.blocks)[hypothesis.blocks] - (design**2).sum(1)
    weights = design[:, 0] ** 2 / left.clip(1e-6)
    if (
        weights[left < 1e-6] > 1e-6
    ).any():  # a unit that alone decides the estimate has no residual
        weights = np.full(len(design), 1 / hypothesis.freedom)
    weighted = weights[:, None] * design
    gram = design.T @ weighted
    squares = residuals**2
    probes = np.column_stack([design, weighted, weights])
    for each in _permutations(hypothesis, probes, residuals.shape[1]):
        fitted, mixed = np.split(_times(each[:, :-1], residuals), 2, 1)
        yield fitted[:, 0], each[:, -1] @ squares + (fitted * (gram @ fitted - 2 * mixed)).sum(1)


def _rotated_scores(
    hypothesis: Hypothesis, residuals: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    total = (residuals**2).sum(0)
    for each in _rotations(hypothesis, residuals.shape[1]):
        scores = each[:, 0] @ residuals
        yield scores, (total - scores**2) / hypothesis.freedom


def _permutations(hypothesis: Hypothesis, probes: np.ndarray, columns: int) -> Iterator[np.ndarray]:
    """`(draws, probes, units)`, shuffled within blocks, and first as they are. Shuffling the design
    is the same as shuffling the residuals, and cheaper."""
    generator = np.random.default_rng(SEED)
    blocks = hypothesis.blocks
    rank = np.argsort(np.argsort(blocks, kind="stable"))
    yield probes.T[None]
    for count in _parts(probes, columns):
        shuffled = np.argsort(blocks + generator.random((count, len(blocks))))
        yield probes[shuffled[:, rank]].swapaxes(1, 2)


def _rotations(hypothesis: Hypothesis, columns: int) -> Iterator[np.ndarray]:
    """`(draws, rank, units)` the tested basis, and then others at random among the residuals."""
    generator = np.random.default_rng(SEED)
    units, rank = hypothesis.tested.shape
    yield hypothesis.tested.T[None]
    for count in _parts(hypothesis.tested, columns):
        normal = generator.normal(size=(units, count * rank))
        normal = without(hypothesis.centred(normal), hypothesis.nuisance)
        yield np.linalg.qr(normal.reshape(units, count, rank).swapaxes(0, 1))[0].swapaxes(1, 2)


def _parts(probes: np.ndarray, columns: int) -> list[int]:
    draws = int(np.clip(OPERATIONS / (probes.size * columns), *DRAWS)) - 1
    size = max(PART_VALUES // (probes.shape[1] * max(len(probes), columns)), 1)
    return [min(size, draws - start) for start in range(0, draws, size)]


def _times(stacked: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """As one product, which is far quicker than one for each draw."""
    return (stacked.reshape(-1, len(matrix)) @ matrix).reshape(*stacked.shape[:2], -1)
