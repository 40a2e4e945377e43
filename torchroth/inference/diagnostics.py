"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021), as in ArviZ."""

import numpy as np
from scipy import fft, special


def rhat(draws: np.ndarray) -> np.ndarray:
    """Of `(chains, draws, ...)`: the worse of the bulk's and the tails'."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.maximum(*(_plain_rhat(_normal_scores(part)) for part in (halves, folded)))


def ess(draws: np.ndarray) -> np.ndarray:
    """Of `(chains, draws, ...)`, by Geyer's initial monotone sequence."""
    scores = _normal_scores(_split(draws))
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
    ordered, index = np.take_along_axis(flat, order, -1), np.arange(count)
    new = np.diff(ordered, prepend=-np.inf, append=np.inf) != 0
    first = np.maximum.accumulate(np.where(new[:, :-1], index, 0), -1)
    last = np.minimum.accumulate(np.where(new[:, 1:], index, count)[:, ::-1], -1)[:, ::-1]
    quantiles = special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, quantiles[first + last], -1)
    return scores.T.reshape(draws.shape)


def _plain_rhat(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[1]
    within, between = draws.var(1, ddof=1).mean(0), draws.mean(1).var(0, ddof=1)
    return np.sqrt((length - 1) / length + between / np.maximum(within, 1e-300))
