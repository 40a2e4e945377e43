"""Which of the types of boundary a picture's objects have."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.filters import TINY, gaussian, sample
from torchroth.imaging.scales import ScaleSpace

RETURN = 0.3  # the least slope back, as a share of an edge's own, that makes it a ridge's side
FILLED = 0.6  # objects that stand out from the background by this share of their edge are solid
RIM = 0.3  # the thickest rim, as a share of the object's width
BALANCED = 0.6  # a polarity with this share of the other's merit may be half of a mixed boundary
SIDE = 21  # samples on each side of the outline


class Edge(NamedTuple):
    """How well one polarity of edge describes the objects.

    Attributes:
        merit: Comparable between the two polarities; the greater wins.
        inner: The steepest opposite slope just inside the edge, as a share of the edge's own.
        outer: Likewise just outside it.
        filled: How far the inside is from the background, as a share of the edge's height.
    """

    merit: float
    inner: float
    outer: float
    filled: float


def cross_sections(space: ScaleSpace, shapes: Tensor) -> Tensor:
    """`(objects, 2, depths)`: the usual height above the background, and its fall, going out."""
    steps = torch.linspace(-1, 1, 2 * SIDE, dtype=space.picture.dtype, device=shapes.device)
    if not len(shapes):
        return steps[1:].expand(0, 2, -1)
    widths = outlines.widths(shapes)[:, None]
    # Too deep a look inside a thin object would find its far side.
    depths = ((0.6 * widths).clamp(min=4.5) * steps).maximum(-0.6 * widths)
    points = shapes[..., None] + depths[:, None] * outlines.normals(shapes)[..., None]
    rays = sample(gaussian(space.picture, 0.7 * space.finest)[None], points)[0] - space.background
    rays = torch.where(space.holds(shapes)[..., None], rays, torch.nan)
    # A slope deep inside is a nucleus's or a hollow's, and not the inner side of a rim.
    near = depths[:, None, 1:] > -(RIM * widths[..., None]).clamp(min=4.5)
    both = torch.stack([rays[..., 1:], -rays.diff() * near], 1)
    return both.nanquantile(0.5, 2).nan_to_num()  # neighbours touch only some of the rays


def describe_edge(sections: Tensor, weights: Tensor) -> Edge:
    """Summarise the `cross_sections` of outlines that were traced on falling edges."""
    if not weights.sum() > 0:
        return Edge(0.0, 0.0, 0.0, 0.0)
    heights, slopes = sections.unbind(1)
    fall = slopes[:, SIDE - 5 : SIDE + 4].amax(1).clamp(min=TINY)
    inside = heights[:, 0]
    shares = (
        -slopes[:, : SIDE - 1].amin(1) / fall,
        -slopes[:, SIDE:].amin(1) / fall,
        inside / (heights[:, :SIDE].amax(1) - heights[:, SIDE:].amin(1)).clamp(min=TINY),
    )
    means = (float(weights @ share.clamp(0, 1.5) / weights.sum()) for share in shares)
    return Edge(float(weights.sum()), *means)


def choose_boundary(rising: Edge, falling: Edge) -> str:
    """The edge with more support, or the ridge of which it is one side.

    `mixed` is only a suspicion, which tracing has to bear out.
    """
    rises = rising.merit > falling.merit
    _, inner, outer, filled = rising if rises else falling
    # The gaps between solid objects that touch look like a rim, too.
    if (outer < RETURN or filled > FILLED) and inner < 2 * RETURN:
        if min(rising.merit, falling.merit) > BALANCED * max(rising.merit, falling.merit):
            return "mixed"
        return "rising" if rises else "falling"
    if (outer > 2 * inner) if rises else (inner > 2 * outer):
        return "bright_ridge"
    # Bright field: a dark rim with a bright fringe outside it puts the wall between the two.
    fringed = rising.outer > RETURN and rising.merit > 0.85 * falling.merit
    return "rising" if fringed else "dark_ridge"
