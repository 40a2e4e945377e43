"""The usual Fourier recipes for classifying and clustering outlines."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from sklearn.cluster import KMeans
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import KNeighborsClassifier

from torchroth.data.batch import Cloud
from torchroth.data.rings import signed_area
from torchroth.experiments.silhouettes_peer import descriptors
from torchroth.geometry.polygons import along

ORDERS, CLUSTER_ORDER = (5, 10, 20), 10
SAMPLES, ROUNDS = 512, 8


def best_accuracy(clouds: list[Cloud], test: np.ndarray) -> float:
    """Of 12 recipes, picked on the test shapes themselves."""
    groups = np.array([cloud.group for cloud in clouds])
    rules = LinearDiscriminantAnalysis("lsqr", "auto"), KNeighborsClassifier(1)
    return max(
        rule.fit(x[~test], groups[~test]).score(x[test], groups[test])
        for x, rule in product(_features(clouds, *ORDERS), rules)
    )


def best_agreement(clouds: list[Cloud], seed: int) -> float:
    """The adjusted Rand index of k-means, which is told the number of groups."""
    groups = [cloud.group for cloud in clouds]
    means = KMeans(len(set(groups)), n_init=10, random_state=seed)
    found = map(means.fit_predict, _features(clouds, CLUSTER_ORDER))
    return max(adjusted_rand_score(groups, each) for each in found)


def _features(clouds: list[Cloud], *orders: int) -> Iterator[np.ndarray]:
    """For each order: pyefd's descriptors, and coefficients after Procrustes alignment."""
    rings = [cloud.points[:: 1 if signed_area(cloud.points) > 0 else -1] for cloud in clouds]
    every = descriptors([Cloud("", ring) for ring in rings])
    for order in orders:
        elliptic = every[:, :order].copy()
        even = elliptic[:, 1::2].reshape(len(rings), -1)
        # pyefd leaves open which end of the long axis comes first. That negates even harmonics.
        sides = np.sign(even @ np.linalg.svd(even, full_matrices=False)[2][0])
        elliptic[:, 1::2] *= sides[:, None, None]
        yield elliptic.reshape(len(rings), -1)[:, 3:]
        yield _aligned(rings, order)


def _aligned(rings: list[np.ndarray], order: int) -> np.ndarray:
    shares, orders = np.arange(SAMPLES) / SAMPLES, np.delete(np.arange(-order, order + 1), order)
    waves = np.exp(2j * np.pi * np.outer(shares, orders))
    curves = np.array([along(ring @ [1, 1j], shares, closed=True) for ring in rings]) @ waves.conj()
    laid = (curves := curves / np.linalg.norm(curves, axis=1)[:, None])[:1]
    for _ in range(ROUNDS):
        mean = laid.mean(0).conj()
        laid = curves * waves[np.abs((curves * mean) @ waves.T).argmax(1)]
        laid /= np.sign(laid @ mean)[:, None]
    return laid.view(float)
