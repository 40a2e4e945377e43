"""Groups drawn or imaged in unequal detail, and their measures at the detail that they share."""

import numpy as np
import torch
from torch import Tensor

from torchroth.analysis.bands import trace
from torchroth.analysis.measures import MEASURES, measure, solidity
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import resample

UNEQUAL = 1.5  # the ratio of two groups' median numbers of points
POINTS_A_WAVE = 4  # a polygon keeps over 80% of the height of a wave with this many
HARMONICS = (3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 48, 64)  # few, so that pairs can share the work
NODES = 512
ROUNDS = 3


def shared_harmonics(counts: list[float]) -> int | None:
    """What outlines of so many points all resolve; None if they are alike in that."""
    coarse = min(counts)
    if max(counts) < UNEQUAL * coarse:
        return None
    return max((k for k in HARMONICS if k * POINTS_A_WAVE <= coarse), default=HARMONICS[0])


def smoothed(curves: Tensor, harmonics: int) -> Tensor:
    """With no finer harmonics along their length. Rough stretches take up length, so it is measured
    again along the smoothed curve."""
    orders = harmonic_orders(harmonics)
    for _ in range(ROUNDS):
        curves = torch.fft.fft(resample(trace(curves, NODES), NODES), norm="forward")[:, orders]
    return curves


def smoothed_measures(curves: Tensor, sizes: Tensor, harmonics: int) -> dict[str, np.ndarray]:
    """`(1, shapes)` by name, of `(shapes, 2K + 1)` curves in multiples of `sizes`."""
    curves = torch.cat([smoothed(part, harmonics) for part in curves.split(2048)])[None]
    found = {name: value * sizes ** MEASURES[name] for name, value in measure(curves).items()}
    found["solidity"] = solidity(trace(curves))
    return {name: value.numpy() for name, value in found.items()}
