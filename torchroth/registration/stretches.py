"""Open arcs, and the stretch of a closed outline that each could be.

Both are the same number of points, evenly spaced by arc length, so that one can be laid on the
other whatever the position, size and rotation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.geometry.polygons import interpolate, resample
from torchroth.geometry.procrustes import centred, radius, similarity
from torchroth.registration.density import squared

SAMPLES = 96
NODES = 192  # of a template, and so of the starts that are tried
COVER_RANGE = 0.4, 0.98  # of the share of a template that a broken outline may span
COVERS = torch.linspace(*COVER_RANGE, 30)
ROUNDS = 4
SAMPLE = 200
PART = 500


class StretchFits(NamedTuple):
    """`(shapes,)`, but for `places`, which has each sample's share of the way round the template.
    `score` is 1 for a perfect fit."""

    score: Tensor
    places: Tensor
    mirrored: Tensor


class SeenArcs(NamedTuple):
    """`(shapes, SAMPLES)` complex points along what was seen of each shape, and if it closes."""

    samples: Tensor
    closed: Tensor
    mirror: bool = False
    keep_rotation: bool = False

    def subset(self, rows: Tensor | slice) -> "SeenArcs":
        return self._replace(samples=self.samples[rows], closed=self.closed[rows])


def arc_sides(samples: Tensor, mirror: bool) -> Tensor:
    """`(..., 1 or 2, samples)`: as seen, and with left and right exchanged, run backwards."""
    return torch.stack([samples, -samples.flip(-1).conj()][: 1 + mirror], -2)


def stretch_places(covers: Tensor, starts: int, samples: int) -> Tensor:
    """`(stretches, samples)` places on a boundary, in turns: each cover with each start."""
    along = covers[:, None, None] * (torch.arange(samples) + 0.5) / samples
    return (along + torch.arange(starts)[:, None] / starts).flatten(0, 1)


def read_places(outlines: Tensor, places: Tensor) -> Tensor:
    """`(..., nodes)` closed outlines at `(stretches, samples)` places."""
    index = (places.flatten() * outlines.shape[-1]).expand(*outlines.shape[:-1], -1)
    return interpolate(outlines, index).unflatten(-1, places.shape)


def normalised(points: Tensor) -> tuple[Tensor, Tensor]:
    """Centred and of radius one, with the radius that they had."""
    points = centred(points)
    size = radius(points)
    return points / size, size[..., 0]


def best_stretch(
    sides: Tensor, stretches: Tensor, keep_rotation: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Of `(shapes, sides, n)` normalised arcs among `(stretches, n)`: the largest overlap, whether
    it is the mirror image's, and the stretch."""
    overlap = (sides @ stretches.mH).flatten(1)
    most, best = (overlap.real if keep_rotation else squared(overlap)).max(-1)
    return most if keep_rotation else most.sqrt(), best >= len(stretches), best % len(stretches)


def fit_stretches(arcs: SeenArcs, template: Tensor) -> StretchFits:
    """The stretch of a `(NODES,)` template that each arc matches best, up to a similarity."""
    count = len(arcs.closed)
    found = StretchFits(torch.zeros(count), torch.zeros(count, SAMPLES), torch.zeros(count).bool())
    for closed in arcs.closed.unique().tolist():
        places = stretch_places(torch.ones(1) if closed else COVERS, NODES, SAMPLES)
        stretches = normalised(read_places(template, places))[0].to(torch.complex64)
        for rows in (arcs.closed == closed).nonzero()[:, 0].split(PART):
            sides = arc_sides(normalised(arcs.samples[rows])[0].to(torch.complex64), arcs.mirror)
            overlap, mirrored, best = best_stretch(sides, stretches, arcs.keep_rotation)
            for field, value in zip(found, (overlap / SAMPLES, places[best], mirrored)):
                field[rows] = value
    return found


def stretch_similarities(
    arcs: SeenArcs, fits: StretchFits, template: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`(shapes, 1)` the factor and offset that take the template to each arc's fitted side, and
    that side's samples in the template's frame."""
    sides = arc_sides(arcs.samples, mirror=True)
    samples = sides[torch.arange(len(sides)), fits.mirrored.long()]
    stretches = read_places(template, fits.places)
    factor, offset = similarity(stretches, samples)
    if arcs.keep_rotation:
        factor = factor.abs().to(factor.dtype)
        offset = (samples - factor * stretches).mean(-1, keepdim=True)
    return factor, offset, (samples - offset) / factor


def arc_template(arcs: SeenArcs, seeds: Tensor) -> Tensor:
    """The mean of whole and broken outlines, from the best of `(shapes, nodes)` closed `seeds`."""
    arcs = arcs.subset(slice(None, None, -(-len(arcs.closed) // SAMPLE)))
    template = max(
        even_template(seeds), key=lambda seed: float(fit_stretches(arcs, seed).score.sum())
    )
    for _ in range(ROUNDS):
        fits = fit_stretches(arcs, template)
        misses = stretch_similarities(arcs, fits, template)[2] - read_places(template, fits.places)
        bins = (fits.places * NODES).round().long().flatten() % NODES
        sums = torch.zeros_like(template).index_add_(0, bins, misses.flatten())
        counts = bins.bincount(minlength=NODES)
        template = even_template(template + _blurred(sums) / (_blurred(counts) + 0.1))
    return template


def even_template(polygons: Tensor) -> Tensor:
    """`(..., NODES)` evenly by arc length, centred, and of radius one."""
    return normalised(resample(polygons, NODES))[0]


def _blurred(values: Tensor) -> Tensor:
    return 2 * values + values.roll(1) + values.roll(-1)
