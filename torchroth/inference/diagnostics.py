"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021), as in ArviZ."""

import numpy as np
from scipy import fft, special

BATCHES = 3  # of each half of a chain


def diagnose(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of `(chains, draws, ...)`: the worse R-hat of the bulk and the tails, and the ESS."""
    halves = _split(draws)
    bulk, folded = _normal_scores(halves), np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.maximum(_plain_rhat(bulk), _plain_rhat(_normal_scores(folded))), _plain_ess(bulk)


def ess(draws: np.ndarray) -> np.ndarray:
    return _plain_ess(_normal_scores(_split(draws)))


def diagnose_batches(
    means: np.ndarray, variances: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """From the `(chains, batches, ...)` moments of batches of `size` draws: the classical split
    R-hat (Gelman et al. 2013, section 11.4), and the ESS by batch means (Flegal and Jones 2010)."""
    means, variances = (_split(each).astype(float) for each in (means, variances))
    length, within = means.shape[1] * size, (variances.mean(1) + means.var(1)).mean(0) + 1e-300
    total = within + means.mean(1).var(0, ddof=1)
    parts = np.array_split(means - means.mean((0, 1)), BATCHES, axis=1)
    squares = sum(part.shape[1] * size * (part.mean(1) ** 2).sum(0) for part in parts)
    time, count = squares / (BATCHES * len(means) - 1) / total, len(means) * length
    return np.sqrt(total / within * (1 - 1 / length)), count / np.maximum(time, 1 / np.log10(count))


def _plain_ess(scores: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    chains, length = scores.shape[:2]
    size = fft.next_fast_len(2 * length)
    power = np.abs(fft.rfft(scores - scores.mean(1, keepdims=True), size, axis=1)) ** 2
    covariance = fft.irfft(power.mean(0), size, axis=0)[:length] / length
    within = covariance[0] * length / (length - 1)
    total = covariance[0] + scores.mean(1).var(0, ddof=1)
    correlation = 1 - (within - covariance) / np.maximum(total, 1e-300)
    correlation[0] = 1
    count = max((length - 1) // 2, 1)
    even = correlation[0 : 2 * count : 2]
    pairs = even + correlation[1 : 2 * count : 2]
    kept = np.cumprod(pairs > 0, axis=0).astype(bool)
    kept[-1] = False
    following = np.take_along_axis(even, kept.sum(0, keepdims=True), 0)[0]
    time = 2 * (np.minimum.accumulate(pairs) * kept).sum(0) - 1 + np.maximum(following, 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Normal quantiles of the pooled ranks. Ties, which rejected moves make, share a rank."""
    count = draws.shape[0] * draws.shape[1]
    flat = np.ascontiguousarray(draws.reshape(count, -1).T)
    order = flat.argsort(-1)
    quantiles = special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    ranked, index = np.tile(quantiles[::2], (len(flat), 1)), np.arange(count)
    new = np.diff(np.sort(flat), prepend=-np.inf, append=np.inf) != 0
    tied = ~new.all(-1)
    first = np.maximum.accumulate(np.where(new[tied, :-1], index, 0), -1)
    last = np.minimum.accumulate(np.where(new[tied, 1:], index, count)[:, ::-1], -1)[:, ::-1]
    ranked[tied], scores = quantiles[first + last], np.empty(flat.shape)
    np.put_along_axis(scores, order, ranked, -1)
    return scores.T.reshape(draws.shape)


def _plain_rhat(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[1]
    within, between = draws.var(1, ddof=1).mean(0), draws.mean(1).var(0, ddof=1)
    return np.sqrt((length - 1) / length + between / np.maximum(within, 1e-300))
