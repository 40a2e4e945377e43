"""Outlines as elliptic Fourier coefficients (Kuhl and Giardina 1982), as pyefd gives them."""

import numpy as np
import pandas as pd

from torchroth.output.exports.polygons import Outlines

_ORDERS = tuple(32 * 2**doublings for doublings in range(9))
_TOLERANCE = 0.05
_RELATIVE_TOLERANCE = 2e-3


def fourier_table(outlines: Outlines) -> pd.DataFrame:
    """Rows of `shape,group,harmonic,a,b,c,d`. Harmonic 0 holds the locus as `a` and `c`."""
    series = [_close_series(outline) for _, outline in outlines]
    lengths = [len(each) for each in series]
    labels = {
        "shape": np.repeat([cloud.name for cloud, _ in outlines], lengths),
        "group": np.repeat([cloud.group or "" for cloud, _ in outlines], lengths),
        "harmonic": np.concatenate([np.arange(length) for length in lengths]),
    }
    return pd.DataFrame({**labels, **dict(zip("abcd", np.vstack(series).T))})


def _close_series(outline: np.ndarray) -> np.ndarray:
    """`(1 + order, 4)` coefficients, with enough harmonics to pass close to every corner."""
    closed = np.vstack([outline, outline[:1]])
    closed = closed[np.append(True, np.diff(closed, axis=0).any(axis=1))]
    steps = np.diff(closed, axis=0)
    lengths = np.hypot(*steps.T)
    length = lengths.sum()
    locus = lengths @ (closed[:-1] + steps / 2) / length
    phase = 2 * np.pi * np.append(0, lengths.cumsum()) / length
    tolerance = min(_TOLERANCE, _RELATIVE_TOLERANCE * np.ptp(outline, axis=0).max())
    for order in _ORDERS:
        harmonics = np.arange(1, order + 1)[:, None]
        waves = np.exp(1j * harmonics * phase)
        # The real part weighs the cosine and the imaginary part the sine, for x and for y.
        weights = (
            np.diff(waves) @ (steps / lengths[:, None]) * length / (2 * (np.pi * harmonics) ** 2)
        )
        redrawn = locus + (waves.conj().T @ weights).real
        if np.hypot(*(redrawn - closed).T).max() < tolerance:
            break
    terms = np.vstack([locus, weights])
    return np.stack([terms.real, terms.imag], axis=-1).reshape(-1, 4)
