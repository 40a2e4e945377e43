"""Draws from the moon and star priors, and the clouds that are seen of them."""

from typing import NamedTuple

import numpy as np
import torch

from torchroth.data.batch import Cloud
from torchroth.experiments.groups_data import NODES, posed
from torchroth.geometry.fourier import fourier_curve, parameter_grid, to_fourier
from torchroth.geometry.polygons import along
from torchroth.process import presets

FAMILIES = {"moon": presets.moon, "star": presets.star}


class Specimen(NamedTuple):
    """A complex outline whose last `hidden` nodes gave no points. `ordered` holds the cloud's
    points in boundary order, which only the peer is told."""

    truth: np.ndarray
    hidden: int
    ordered: np.ndarray
    cloud: Cloud


def evenly(outline: np.ndarray, count: int = NODES) -> np.ndarray:
    """Clockwise, and evenly spaced along the boundary."""
    if (outline.conj() * np.roll(outline, -1)).imag.sum() > 0:
        outline = outline[::-1]
    return along(outline, np.arange(count) / count, closed=True)


def central_outline(family: str) -> np.ndarray:
    return _outline(FAMILIES[family](dtype=torch.float64).central())


def draw_specimen(
    name: str,
    family: str,
    rng: np.random.Generator,
    points: int,
    noise: float,
    gap: float = 0.0,
    angle_noise: float | None = None,
) -> Specimen:
    """A prior draw in a random pose. `noise` is in radii, and `angle_noise` in radians.

    The outline is drawn first, so that one seed gives one outline under every condition.
    """
    process = FAMILIES[family](dtype=torch.float64)
    outline = _outline(process(torch.from_numpy(rng.normal(size=process.noise_size))))
    truth = np.roll(posed(outline, rng), rng.integers(NODES))
    hidden, count = round(gap * NODES), round(points * (1 - gap))
    places, nodes = np.sort(rng.uniform(0, NODES - hidden, count)), np.arange(NODES)
    ordered = np.interp(places, nodes, truth, period=NODES)
    ordered += noise * truth.std() * (rng.normal(size=(count, 2)) @ [1, 1j])
    shuffle, angles = rng.permutation(count), None
    if angle_noise is not None:
        normals = 1j * (np.roll(truth, -1) - np.roll(truth, 1))
        angles = np.angle(np.interp(places, nodes, normals, period=NODES))
        angles = (angles + angle_noise * rng.normal(size=count))[shuffle]
    cloud = Cloud(name, np.column_stack([ordered.real, ordered.imag])[shuffle], angles)
    return Specimen(truth, hidden, ordered, cloud)


def _outline(control: torch.Tensor) -> np.ndarray:
    points = fourier_curve(to_fourier(control), parameter_grid(NODES, dtype=control.dtype))
    return evenly(torch.view_as_complex(points.contiguous()).numpy())
