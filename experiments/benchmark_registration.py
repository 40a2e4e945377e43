"""Registration alone: how its cost grows, and how well it matches landmarks that it never sees."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.experiments.benchmark_sizes import peak_resident_bytes
from torchroth.experiments.benchmark_tools import Figure, Setup
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import along
from torchroth.readers.read import read
from torchroth.registration.placements import Specimens
from torchroth.registration.register import register
from torchroth.registration.starts import rigid_fits

ORDERS = harmonic_orders(34)[1:].numpy()
POINTS = 512
HOMOLOGY_SHAPES = 60
WRONG_TURN = np.radians(30)


def registration(setup: Setup) -> Iterator[Figure]:
    """Each size has a new process, so that the peak is its own."""
    few = setup.sizes.registration_shapes
    runs = []
    for count in (few, 10 * few):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            runs.append(pool.submit(_cost, count, setup.seed).result())
        yield Figure(f"CPU seconds: {count} lobed outlines", runs[-1][0])
    yield Figure("time for ten times the outlines", runs[1][0] / runs[0][0], most=10)
    yield Figure("peak memory for ten times the outlines", runs[1][1] / runs[0][1], most=1.5)


def homology(setup: Setup) -> Iterator[Figure]:
    """For each NAME.csv of `tables`, whose landmarks are in NAME_landmarks.csv."""
    for table in map(Path, map(str, setup.sizes.tables)):
        batch = read(table, kind="polygons", landmarks=table.with_stem(f"{table.stem}_landmarks"))
        clouds = batch.clouds[:: max(len(batch) // HOMOLOGY_SHAPES, 1)][:HOMOLOGY_SHAPES]
        if len({tuple(cloud.landmarks) for cloud in clouds}) > 1:
            raise TorchrothError(f"{table}: every shape needs the same landmarks, in one order.")
        rng = np.random.default_rng(setup.seed)
        polygons = np.array([_even(c.points[::-1] @ [1, 1j], POINTS, rng.random()) for c in clouds])
        marks = np.array([list(cloud.landmarks.values()) for cloud in clouds]) @ [1, 1j]
        for method in ("auto", "arc_length", *["fdasrsf"] * bool(setup.sizes.karcher_points)):
            start = time.process_time()
            if method == "fdasrsf":
                matched, turns = _karcher(polygons, setup.sizes.karcher_points)
            else:
                matched, turns = _registered(polygons, method)
            label = f"{table.stem}, {method}"
            yield Figure(f"CPU seconds: {label}", time.process_time() - start)
            yield Figure(f"landmark error in radii: {label}", _error(polygons, matched, marks))
            yield Figure(f"share turned wrongly: {label}", _turned_wrongly(polygons, turns, marks))


def _cost(count: int, seed: int) -> tuple[float, int]:
    rng = np.random.default_rng(seed)
    angles = np.arange(POINTS) * (-2 * np.pi / POINTS)
    sinuses = np.exp(60 * (np.cos(angles - np.array([[0.6], [1.7], [3.1], [5.2]])) - 1))
    radii = 1 - rng.uniform([0, 0, 0.5, 0], [0.5, 0.3, 0.7, 0.5], (count, 4)) @ sinuses
    polygons = radii * np.exp(1j * (angles + rng.uniform(0, 7, (count, 1))))
    specimens = Specimens.of(_outlines([_even(z, POINTS, rng.random()) for z in polygons]))
    register(specimens[:4])  # keeps first calls out of the timing
    start = time.process_time()
    found = register(specimens)
    assert found.elastic
    return time.process_time() - start, peak_resident_bytes()


def _registered(polygons: np.ndarray, correspondence: str) -> tuple[np.ndarray, np.ndarray]:
    """Each polygon's matching points, and the unit number that turns it to the common frame."""
    found = register(Specimens.of(_outlines(polygons)), correspondence).placements
    places = found.own_t(torch.arange(POINTS) * (2 * np.pi / POINTS))[:, 0].numpy() / (2 * np.pi)
    matched = [along(z, shares % 1, closed=True) for z, shares in zip(polygons, places)]
    return np.array(matched), found.rotation[:, 0].numpy()


def _karcher(polygons: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Likewise by fdasrsf, whose aligned curves are laid back on the polygons that they are of."""
    try:
        import fdasrsf
    except ImportError:
        raise TorchrothError("experiment.karcher_points needs fdasrsf: pip install it.") from None
    rings = np.array([along(z, np.linspace(0, 1, points), closed=True) for z in polygons])
    curves = fdasrsf.fdacurve(np.stack([rings.real.T, rings.imag.T]), mode="C", N=points)
    curves.karcher_mean(cores=1)
    curves.srvf_align(cores=1)
    aligned = (curves.betan[0] + 1j * curves.betan[1]).T
    even = np.array([_even(z, POINTS) for z in aligned])
    turns = rigid_fits(_outlines(polygons), _outlines(even)).rotation.numpy()
    factors = polygons.std(1, keepdims=True) / even.std(1, keepdims=True) / turns
    back = (aligned - even.mean(1, keepdims=True)) * factors + polygons.mean(1, keepdims=True)
    places = np.linspace(0, points - 1, POINTS)
    return np.array([np.interp(places, np.arange(points), z) for z in back]), turns[:, 0]


def _error(polygons: np.ndarray, matched: np.ndarray, marks: np.ndarray) -> float:
    """From each landmark to the matching point that lies nearest to it over all the shapes."""
    areas = np.abs((polygons.conj() * np.roll(polygons, -1, 1)).imag.sum(1)) / 2
    apart = np.abs(matched[:, None] - marks[..., None]) / np.sqrt(areas / np.pi)[:, None, None]
    return float(apart.mean(0).min(-1).mean())


def _turned_wrongly(polygons: np.ndarray, turns: np.ndarray, marks: np.ndarray) -> float:
    """By the direction from the centre to whichever landmark lies furthest from it."""
    arms = marks - polygons.mean(1, keepdims=True)
    axes = arms[:, np.abs(arms).mean(0).argmax()] * turns
    return float(1 - (np.abs(np.angle(axes[:, None] / axes)) < WRONG_TURN).mean(1).max())


def _even(polygon: np.ndarray, count: int, start: float = 0.0) -> np.ndarray:
    return along(polygon, (np.arange(count) / count + start) % 1, closed=True)


def _outlines(polygons: np.ndarray | list[np.ndarray]) -> Tensor:
    return torch.tensor(np.fft.fft(np.asarray(polygons), norm="forward")[:, ORDERS])
