"""Simulated populations whose truth is known. None of them comes from the fitted model."""

from collections.abc import Callable

import numpy as np
import torch

from torchroth.data.batch import Cloud
from torchroth.geometry.polygons import along
from torchroth.registration.polygons import overlaps

NODES = 720
SIZE = 10.0
ANGLES = np.arange(NODES) * 2 * np.pi / NODES
BUMP_AT, BUMP_WIDTH = 2.0, 0.25  # radians
HARMONICS = np.arange(2, 7)


def pear(change: np.ndarray | float = 0.0) -> np.ndarray:
    """A complex outline with no symmetry, whose radius at `ANGLES` is changed by `change`."""
    radius = 1 + 0.22 * np.cos(2 * ANGLES) + 0.12 * np.cos(3 * ANGLES + 0.9)
    return (radius + change) * np.exp(1j * ANGLES)


def disc(change: np.ndarray) -> np.ndarray:
    return (1 + change) * np.exp(1j * ANGLES)


def bump(height: float) -> np.ndarray:
    away = np.angle(np.exp(1j * (ANGLES - BUMP_AT)))
    return height * np.exp(-((away / BUMP_WIDTH) ** 2) / 2)


def wobble(spread: float, rng: np.random.Generator) -> np.ndarray:
    """A smooth random change of radius, with standard deviation `spread` at each angle."""
    weights = (rng.normal(size=(len(HARMONICS), 2)) @ [1, 1j]) / HARMONICS
    waves = np.exp(1j * HARMONICS[:, None] * ANGLES)
    return spread * (weights @ waves).real / np.linalg.norm(1 / HARMONICS)


def posed(outline: np.ndarray, rng: np.random.Generator, size: float = SIZE) -> np.ndarray:
    """Turned and moved at random, with a size that varies by a tenth."""
    factor = size * np.exp(0.1 * rng.normal() + 2j * np.pi * rng.random())
    return factor * outline + 5 * size * (rng.normal(size=2) @ [1, 1j])


def observed(
    name: str,
    outline: np.ndarray,
    rng: np.random.Generator,
    group: str | None = None,
    points: int = 60,
    noise: float = 0.02,
    missing: float = 0.0,
) -> Cloud:
    """Noisy points in no order, from all but the last `missing` share of the outline's nodes."""
    seen = outline[: round(len(outline) * (1 - missing))]
    z = along(seen, rng.random(points))
    xy = np.column_stack([z.real, z.imag]) + noise * outline.std() * rng.normal(size=(points, 2))
    return Cloud(name, xy, group=group)


def group(
    name: str,
    count: int,
    rng: np.random.Generator,
    height: float = 0.0,
    spread: float = 0.04,
    form: Callable[[np.ndarray], np.ndarray] = pear,
) -> tuple[Cloud, ...]:
    return tuple(
        observed(f"{name}_{i}", posed(form(bump(height) + wobble(spread, rng)), rng), rng, name)
        for i in range(count)
    )


def angles_on_pear(outline: np.ndarray) -> np.ndarray:
    """The angle of `pear()` that each point of an evenly spaced complex outline matches."""
    even = along(pear()[::-1], np.arange(len(outline)) / len(outline), closed=True)
    overlap = overlaps(torch.tensor(even - even.mean()), torch.tensor(outline))
    return np.angle(np.roll(even, -int(overlap.abs().argmax())))
