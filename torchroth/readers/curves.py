"""True curves as rings of corners, dense enough to lose under 0.01% of their area."""

import numpy as np

RING_POINTS = 400


def fourier_ring(coefficients: np.ndarray) -> np.ndarray:
    """From a row `a, b, c, d` for each harmonic (Kuhl and Giardina, 1982)."""
    count = max(RING_POINTS, 8 * len(coefficients))
    spectrum = np.zeros((count // 2 + 1, 2), complex)
    spectrum[1 : len(coefficients) + 1] = coefficients[:, ::2] - 1j * coefficients[:, 1::2]
    return np.fft.irfft(spectrum, count, axis=0) * count / 2


def ellipse(centre: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The rows of `radii` reach from the centre along the two axes."""
    return centre + fourier_ring(radii.T.reshape(1, 4))
