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


LOBE_ANGLES = np.array([0.0, 1.1, 2.2, 4.1, 5.2])


def leaf(rng, count=240):
    """A leaf with five lobes, one deep sinus and others of any depth, at any pose and start; and
    its lobes' tips. By arc length, the sinuses shift every lobe that follows them."""
    t = np.linspace(0, 2 * np.pi, count, endpoint=False)
    tips = LOBE_ANGLES + rng.normal(0, 0.05, 5)

    def radius(angles):
        def bump(at, width):
            return np.exp((np.cos(angles - at) - 1) / width**2)

        lobes = sum(h * bump(at, 0.16) for h, at in zip((0.4, 0.25, 0.15, 0.15, 0.25), tips))
        sinuses = sum(d * bump(at, 0.11) for d, at in zip(depths, (0.55, 1.65, 3.15, 4.65, 5.75)))
        return 1 + lobes - sinuses

    depths = rng.uniform([0, 0, 0.6, 0, 0], [0.55, 0.4, 0.75, 0.4, 0.55])
    factor = rng.uniform(20, 40) * np.exp(7j * rng.uniform())
    offset = complex(*rng.uniform(100, 500, 2))
    z, marks = (offset + factor * radius(a) * np.exp(1j * a) for a in (t, tips))
    return np.roll(z, rng.integers(count)), marks


def wobbled(mean, rng, sd=0.02):
    """`mean`, which is given at `T`, with chance bulges and at any rotation and start."""
    waves = sum(sd * rng.normal() * np.cos(k * T + rng.uniform(0, 7)) for k in range(2, 7))
    return np.roll(mean * (1 + waves) * np.exp(7j * rng.uniform()), rng.integers(len(T)))
