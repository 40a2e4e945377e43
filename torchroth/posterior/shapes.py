"""Whole curves drawn from the posterior, with the facts about each shape that they rest on."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchroth.posterior.placement import Placement

Gaps = tuple[tuple[float, float], ...]


def in_gaps(t: np.ndarray, gaps: Gaps) -> np.ndarray:
    """There is at least one, as a start and a width in t."""
    return np.any([(t - start) % (2 * math.pi) < width for start, width in gaps], 0)


@dataclass(frozen=True, eq=False)
class Fitted:
    """One shape, in its own frame and t. A physical position is `centre + size * point`.

    Attributes:
        points: The number that were fitted, with outliers.
        path: A trace at evenly spaced t, or None for a cloud.
        vertices: The points of a trace that the curve should follow, and their t.
        mostly_cut: Whether so much of it is a picture's border that it was fitted as drawn.
        has_extents: Whether its `placements` differ in how long its gaps are, or in its order.
    """

    centre: complex
    size: float
    points: int
    outlier_share: float
    path: np.ndarray | None
    vertices: tuple[np.ndarray, np.ndarray] | None
    gaps: Gaps
    mostly_cut: bool
    has_landmarks: bool
    placements: tuple[Placement, ...]
    has_extents: bool

    @property
    def placement(self) -> Placement:
        return self.placements[0]

    @property
    def is_closed_trace(self) -> bool:
        return self.path is not None and not self.gaps


@dataclass(frozen=True, eq=False)
class ShapeDraws:
    """Shapes of one kind. Tensors start `(draws, shapes)`.

    Attributes:
        curves: Complex coefficients in each shape's own frame, in full detail.
        held: Those that the chains hold, which are in a population's frame if there is one.
        chosen: The index of each draw's placement.
        noise: The sd of the points' error, in the shape's own frame.
        concentration: Of the normals' errors, if there are any.
    """

    shapes: list[Fitted]
    curves: Tensor
    held: Tensor
    chosen: Tensor
    noise: Tensor
    concentration: Tensor | None
