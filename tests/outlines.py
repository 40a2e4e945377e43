"""Known shapes and noisy clouds of them, for tests of whole fits."""

import numpy as np
import shapely

T = np.linspace(0, 2 * np.pi, 600, endpoint=False)
EGG = (1 + 0.2 * np.cos(2 * T) + 0.1 * np.sin(3 * T)) * np.exp(1j * T)
CRESCENT = (1 + 0.3 * np.sin(T)) * np.exp(1.9j * np.cos(T))


def xy(z):
    return np.column_stack([z.real, z.imag])


def ring(z):
    return shapely.LinearRing(xy(z))


def cloud(z, seed, count=120, noise=0.02, seen=1.0, clutter=0):
    """Shuffled points, uniform along the first `seen` of the boundary."""
    rng = np.random.default_rng(seed)
    places = shapely.line_interpolate_point(ring(z), rng.uniform(0, seen, count), normalized=True)
    points = shapely.get_coordinates(places) + noise * rng.normal(size=(count, 2))
    return rng.permutation(np.vstack([points, rng.uniform(-1.6, 1.6, (clutter, 2))]))


def outline(result, name):
    rows = result.curves[result.curves["shape"] == name]
    return rows["x"].to_numpy() + 1j * rows["y"].to_numpy()


def distance(a, b):
    """The mean distance between two closed curves, each way round."""
    return np.mean(
        [shapely.distance(shapely.points(xy(p)), ring(q)).mean() for p, q in ((a, b), (b, a))]
    )
