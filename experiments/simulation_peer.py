"""The two-stage pipeline: smooth each cloud with pyefd, then align the outlines and average."""

import numpy as np
import pyefd

from torchroth.experiments.simulation_data import Specimen, evenly
from torchroth.experiments.simulation_scores import MATCHED, errors, laid_on

ORDERS = (3, 4, 6, 8, 11, 15, 20)
ROUNDS = 4


def smoothed(ordered: np.ndarray, order: int) -> np.ndarray:
    closed = np.append(ordered, ordered[0])
    contour = np.column_stack([closed.real, closed.imag])
    descriptors = pyefd.elliptic_fourier_descriptors(contour, order=order)
    centre = pyefd.calculate_dc_coefficients(contour)
    return pyefd.reconstruct_contour(descriptors, centre, MATCHED)[:-1] @ [1, 1j]


def best_smoothed(specimens: list[Specimen]) -> list[np.ndarray]:
    """With two advantages that no user has: the true order of the points, and the number of
    harmonics that comes closest to these true outlines."""
    return min(
        ([smoothed(each.ordered, order) for each in specimens] for order in ORDERS),
        key=lambda found: sum(errors(each.truth, z).mean() for each, z in zip(specimens, found)),
    )


def procrustes_mean(outlines: list[np.ndarray]) -> np.ndarray:
    mean = evenly(outlines[0], MATCHED)
    for _ in range(ROUNDS):
        mean = np.mean([laid_on(outline, mean) for outline in outlines], 0)
    return mean
