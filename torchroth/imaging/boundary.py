"""Which of the four types of boundary a picture's objects have."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.filters import TINY, gaussian, sample
from torchroth.imaging.scales import ScaleSpace

RETURN = 0.3  # the least slope back, as a share of an edge's own, that makes it a ridge's side


class Edge(NamedTuple):
    """How well one polarity of edge describes the objects.

    Attributes:
        merit: Comparable between the two polarities; the greater wins.
        inner: The steepest opposite slope just inside the edge, as a share of the edge's own.
        outer: Likewise just outside it.
    """

    merit: float
    inner: float
    outer: float


def describe_edge(space: ScaleSpace, shapes: Tensor, weights: Tensor) -> Edge:
    """Summarise the brightness across outlines that were traced on `space`'s edges."""
    if not len(shapes):
        return Edge(0.0, 0.0, 0.0)
    steps = torch.linspace(-1, 1, 42, dtype=space.picture.dtype, device=shapes.device)
    reach = (0.6 * outlines.radii(shapes)).clamp(min=4.5)[:, None, None]
    points = shapes[..., None] + reach * steps * outlines.normals(shapes)[..., None]
    profiles = sample(gaussian(space.picture, 0.7 * space.finest)[None], points)[0]
    slopes = torch.where(space.holds(shapes)[..., None], -profiles.diff() / reach, torch.nan)
    slopes = slopes.nanmedian(1).values.nan_to_num()  # neighbours touch only some of the rays
    # Too deep a look inside a thin object would find its far side.
    slopes = slopes * (-reach[:, 0] * steps[1:] < 1.2 * outlines.thickness(shapes)[:, None])
    fall = slopes[:, 16:25].amax(1).clamp(min=TINY)
    votes = weights * fall.sqrt()
    inner, outer = (
        float((votes * (-side.amin(1) / fall).clamp(0, 1.5)).sum() / (votes.sum() + TINY))
        for side in (slopes[:, :20], slopes[:, 21:])
    )
    return Edge(float(votes.sum()), inner, outer)


def choose_boundary(rising: Edge, falling: Edge) -> str:
    """The stronger edge, or the ridge of which it is one side."""
    rises = rising.merit > falling.merit
    _, inner, outer = rising if rises else falling
    if outer < RETURN and inner < 2 * RETURN:
        return "rising" if rises else "falling"
    if (outer > 2 * inner) if rises else (inner > 2 * outer):
        return "bright_ridge"
    # Bright field: a dark rim with a bright fringe outside it puts the wall between the two.
    fringed = rising.outer > RETURN and rising.merit > 0.85 * falling.merit
    return "rising" if fringed else "dark_ridge"
