"""Move rough outlines onto the boundary, along their normals, without taking a neighbour's."""

import torch
from torch import Tensor

from torchroth.geometry.polygons import resample
from torchroth.imaging import outlines
from torchroth.imaging.paths import agreement, best_loop, compress
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.search import UNSEEN, nearest_others

VERTICES = 64
SIDE = 10  # bins on each side of the outline
REACH = 2  # the most bins that the outline may move between two vertices
BAND = 0.3  # how far one round may move an outline, as a share of its radius
HARMONICS = 7
# Prices, as shares of the object's typical evidence:
STIFFNESS = 2.0  # of slanting away from the present outline
ANCHOR = 0.15  # of moving to the band's limit
TRESPASS = 3.0  # of reaching a neighbour's centre


def refine(space: ScaleSpace, rough: Tensor, rounds: int, compete: bool = True) -> Tensor:
    """Better outlines `(objects, VERTICES)`. Arcs with no evidence stay smooth and in place."""
    current = rough
    steps = torch.arange(-SIDE, SIDE + 1, device=rough.device) / SIDE
    moves = torch.arange(-REACH, REACH + 1, device=rough.device) / SIDE
    for _ in range(rounds):
        current = outlines.smooth(resample(current, VERTICES), HARMONICS)
        normals, radii = outlines.normals(current), outlines.widths(current)
        width = (BAND * radii).clamp(min=1.5)[:, None]
        offsets = (width * steps)[:, None]
        points = current[..., None] + offsets * normals[..., None]
        evidence = space.across(space.levels(radii), points, normals[..., None])
        seen = space.holds(points)
        evidence = compress(evidence) * seen
        strength = agreement(evidence).clamp(min=0).amax(-1)
        typical = strength.sum(-1, keepdim=True) / seen.any(-1).sum(-1, keepdim=True).clamp(min=1)
        price = ANCHOR * steps**2 - UNSEEN * ~seen
        if compete and len(current) > 1:
            # A contested place goes to the object that it lies deeper in, for that object's size.
            distance, closing, size = nearest_neighbour(current)
            theirs = (distance[..., None] + offsets * closing[..., None]) / size[..., None]
            taken = (theirs < offsets / radii[:, None, None]) & (theirs < 0)
            evidence = evidence * ~taken
            price = price - TRESPASS * taken * theirs
        slopes = width * moves / (outlines.perimeters(current)[:, None] / VERTICES)
        path = best_loop(
            evidence, -typical[..., None] * price, slopes, STIFFNESS * typical * slopes**2
        )
        current = points.gather(-1, path[..., None])[..., 0]
    return outlines.smooth(resample(current, VERTICES), 1.5 * HARMONICS)


def nearest_neighbour(shapes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each vertex, the other outline that it is nearest to or deepest in.

    Returns:
        The signed distance to that outline, the rate at which it changes along the vertex's
        normal, and that outline's radius.
    """
    others = nearest_others(shapes.mean(-1), 6)
    points = shapes[:, None].expand(-1, others.shape[1], -1)
    coarse = shapes[:, :: max(1, shapes.shape[1] // 32)]
    distance, facing = outlines.signed_distance(points, coarse[others])
    distance, which = distance.min(1)
    facing = facing.gather(1, which[:, None])[:, 0]
    closing = (facing * outlines.normals(shapes).conj()).real
    return distance, closing, outlines.widths(shapes)[others.gather(1, which)]
