"""The nearest-neighbour rule, for classes that take several forms or have limbs that bend.

How near an arc comes to whole outlines: first rigidly, then with its points free to slide.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.geometry.polygons import interpolate
from torchroth.geometry.procrustes import similarity
from torchroth.inference.init.arcs import (
    NOISE_FLOOR,
    SAMPLES,
    Arcs,
    arc_places,
)
from torchroth.registration.stretches import best_stretch, normalised, read_places

HEADING = 0.3  # what a radian between two tangents counts for, in radii
SHORTLIST = 24
SLIDES = torch.linspace(-3, 3, 25) / SAMPLES  # in turns
STIFFNESS = 0.04
CHUNK = 128


class Matches(NamedTuple):
    """`(shapes, outlines)`: each pair's best stretch, with `SAMPLES` places on the outline.
    `size_squares` is the square of the log ratio of their sizes."""

    squares: Tensor
    size_squares: Tensor
    places: Tensor
    mirrored: Tensor


def rigid_matches(arcs: Arcs, outlines: Tensor, mirror: bool) -> Matches:
    """The mean squared distance of points and tangents, least over start, cover and similarity."""
    size = (len(arcs.closed), len(outlines))
    blank = torch.zeros(size)
    found = Matches(blank, blank.clone(), torch.zeros(*size, SAMPLES), blank.bool())
    for closed in arcs.closed.unique().tolist():
        rows, places = arcs.closed == closed, arc_places(closed)
        sides = _with_headings(arcs.subset(rows).sides(mirror)).transpose(0, 1).contiguous()
        for column, outline in enumerate(outlines):
            stretches, radii = normalised(read_places(outline, places))
            most, mirrored, stretch = best_stretch(sides, _with_headings(stretches))
            squares = 2 * (1 + HEADING**2 - most / SAMPLES)
            larger = arcs.log_size[rows] - radii[stretch].log()
            for field, value in zip(found, (squares, larger**2, places[stretch], mirrored)):
                field[rows, column] = value
    return found


def nearness(arcs: Arcs, outlines: Tensor, mirror: bool, keep_scale: bool) -> Tensor:
    """`(shapes, outlines)` log squared distances."""
    distances, unit = [], outlines.abs().mean()
    # In their own units, outlines might overflow single precision.
    outlines = (outlines / unit).to(torch.complex64)
    arcs = arcs._replace(log_size=arcs.log_size - float(unit.log()))
    for rows in torch.arange(len(arcs.closed)).split(CHUNK):
        own = arcs.subset(rows)
        matches = rigid_matches(own, outlines, mirror)
        sizes = keep_scale * matches.size_squares
        near = (matches.squares + sizes).topk(min(SHORTLIST, len(outlines)), largest=False).indices
        row = torch.arange(len(rows))[:, None]
        samples = own.sides(True)[matches.mirrored[row, near].long(), row]
        elastic = _elastic_squares(samples, outlines[near], matches.places[row, near])
        squares = matches.squares.scatter_reduce(1, near, elastic, "amin")
        distances.append((squares + sizes + NOISE_FLOOR**2).log())
    return torch.cat(distances)


def _headings(points: Tensor) -> Tensor:
    return torch.gradient(points, dim=-1)[0].sgn()


def _with_headings(points: Tensor) -> Tensor:
    return torch.cat([points, HEADING * _headings(points)], -1)


def _elastic_squares(samples: Tensor, outlines: Tensor, places: Tensor) -> Tensor:
    """A limb that is longer in one shape shifts all that follows it, unless points may slide."""
    nodes = outlines.shape[-1]
    index = ((places[..., None] + SLIDES) * nodes).flatten(-2)
    tangents = outlines.roll(-1, -1) - outlines.roll(1, -1)
    points, headings = (
        interpolate(values, index).unflatten(-1, (SAMPLES, -1)) for values in (outlines, tangents)
    )
    chosen = torch.full((*places.shape, 1), len(SLIDES) // 2)
    for _ in range(2):
        factor, offset = (
            x[..., None] for x in similarity(points.gather(-1, chosen)[..., 0], samples)
        )
        misses = points * factor + offset - samples[..., None]
        leans = (headings * factor).sgn() - _headings(samples)[..., None]
        total, chosen = _cheapest_slides(misses.abs() ** 2 + (HEADING * leans.abs()) ** 2)
    return total / SAMPLES


def _cheapest_slides(costs: Tensor) -> tuple[Tensor, Tensor]:
    """Dynamic programming over `(..., SAMPLES, slides)` costs, with a charge for stretching."""
    strain = STIFFNESS * (SAMPLES * (SLIDES[:, None] - SLIDES)) ** 2
    total, choices = costs[..., 0, :], []
    for cost in costs.unbind(-2)[1:]:
        least, choice = (total[..., None, :] + strain).min(-1)
        total = least + cost
        choices.append(choice)
    path = [total.argmin(-1, keepdim=True)]
    for choice in reversed(choices):
        path.append(choice.gather(-1, path[-1]))
    return total.amin(-1), torch.stack(path[::-1], -2)
