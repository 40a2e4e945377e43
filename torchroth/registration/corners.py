"""The corner that a gap may hide, which a prior of smooth curves would always round off."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchroth.geometry.polygons import along

SAMPLES = 24
LONGEST_END = 0.25  # of the arc
FURTHEST = 2.5  # times the gap's chord, where the ends run nearly parallel
TALLEST = 1.0  # radii, likewise
OVERSHOOT = 1.25  # so that a true corner lies inside the band, and not on its edge
CHANCE = 0.7  # where the ends are straight


class Corner(NamedTuple):
    """The prior of a corner: its chance, and the place that it points to."""

    chance: float = 0.0
    apex: complex = 0j

    def heights(self, middles: Tensor, quantiles: Tensor) -> Tensor:
        """From the middles of smooth bridges: zero, or else a uniform share of the way there."""
        way = self.apex - middles
        furthest = OVERSHOOT * way / (way.abs() / TALLEST).clamp_min(1)
        return (1 - (1 - quantiles) / max(self.chance, 1e-9)).clamp_min(0) * furthest


def hidden_corner(arc: np.ndarray, gap_length: float) -> Corner:
    """Where the tangents at the ends of a clockwise open arc meet, if both point outwards. It is
    likelier the less of the gap's turning the ends' own curvature explains, so a disc has none."""
    chord = arc[0] - arc[-1]
    length = np.abs(np.diff(arc)).sum()
    share = min(abs(chord) / length, LONGEST_END)
    way = np.linspace(0, share, SAMPLES)
    leaving, first_curvature = _heading(-way * length, along(arc, 1 - way))
    arriving, last_curvature = _heading(way * length, along(arc, way))
    first = float(np.angle(leaving / chord))
    last = float(np.angle(chord / arriving))
    if min(first, last) <= 0 or max(first, last) > 0.75 * math.pi:
        return Corner()
    turning = first + last
    sine = max(math.sin(turning), 1e-9) if turning < math.pi else 1e-9
    reach = min(math.sin(last) / sine, FURTHEST) * abs(chord)
    back = min(math.sin(first) / sine, FURTHEST) * abs(chord)
    apex = (arc[-1] + reach * leaving + arc[0] - back * arriving) / 2
    explained = (first_curvature + last_curvature) / 2 * gap_length / turning
    return Corner(CHANCE * float(np.clip(1 - explained, 0, 1)), complex(apex))


def _heading(way: np.ndarray, points: np.ndarray) -> tuple[complex, float]:
    """The unit tangent and the clockwise curvature at a `way` of zero, from a parabola."""
    bend, velocity, _ = np.polyfit(way, points, 2)
    return velocity / abs(velocity), -2 * (bend / velocity).imag / abs(velocity)
