"""One measure of how well the picture bears out an outline, whatever proposed it."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.filters import TINY, sample
from torchroth.imaging.scales import ScaleSpace

DEPTHS = (-0.9, -0.65, -0.4, -0.2, 0.0, 0.2, 0.4, 0.7)  # of the profile, in the object's depths
INNER = 3  # the first of these lie clear of the boundary
FAINT = 8  # times the noise
STRAIGHT = 0.985  # evidence that agrees in direction this well is a line, not part of an object
# The log odds of an object, fitted to reference masks as docs/images.md describes.
CLOSURE, LENGTH, DENT, CLUTTER, INTERCEPT = 11.0, 2.1, -2.7, -0.75, -16.0
DEEPEST = 1.6  # a lobed outline is no more suspect than one with a waist, in radians of dent


@dataclass(frozen=True)
class Traits:
    """A row for each outline, from the part of it that lies in the picture.

    Attributes:
        evidence: The log odds that it is an object's boundary. Contrast plays no part.
        strength: The boundary filter's typical response along it.
        noise: The response to noise alone.
        length: Its length in pixels.
        radius: That of the disc of its area.
        width: A disc's radius, or a rod's width.
        whole: The share of it that lies in the picture.
        profile: The mean brightness at `DEPTHS`.
    """

    evidence: Tensor
    strength: Tensor
    noise: Tensor
    length: Tensor
    radius: Tensor
    width: Tensor
    whole: Tensor
    profile: Tensor

    def __getitem__(self, rows: Tensor) -> "Traits":
        return Traits(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(*parts: "Traits") -> "Traits":
        return Traits(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(Traits)))


def assess(space: ScaleSpace, shapes: Tensor) -> Traits:
    normals, widths = outlines.normals(shapes), outlines.widths(shapes)
    levels, seen = space.levels(widths), space.holds(shapes, 0.5)
    whole = seen.to(widths.dtype).mean(-1)
    share = seen / seen.sum(-1, keepdim=True).clamp(min=1)

    strength, closure = _closure(space, levels, shapes, normals, share)
    noise = space.noise(levels)
    # A soft boundary in a noisy picture shows only through a wider filter.
    faint = (strength < FAINT * noise) & (widths > 2.5 * space.sigmas(levels + 2))
    if faint.any():
        wider = levels[faint] + 2
        gained, closure[faint] = _closure(space, wider, shapes[faint], normals[faint], share[faint])
        noise[faint] *= (0.75 * strength[faint] / gained).clamp(max=1)

    # A dent is where two touching objects were taken for one, and so is a boundary inside.
    dent = (-(normals.roll(-1, -1) * normals.conj()).angle().clamp(max=0) * seen).sum(-1)
    ladder = widths.new_tensor(DEPTHS)
    facing, spokes = normals[:, ::2, None], share[:, ::2, None] + TINY
    spokes = spokes / spokes.sum(1, keepdim=True)
    points = shapes[:, ::2, None] + facing * outlines.depths(shapes)[:, None, None] * ladder
    inner = space.across(levels, points[..., :INNER], facing).abs()
    clutter = (inner**2 * spokes).sum(1).mean(-1).sqrt() / strength

    length = outlines.perimeters(shapes) * whole
    evidence = (
        CLOSURE * closure
        + LENGTH * (length / space.sigmas(levels + 2 * faint) + TINY).log()
        + DENT * dent.clamp(max=DEEPEST).sqrt()
        + CLUTTER * ((clutter + 0.05).log() + 3 * clutter.clamp(max=2) ** 2)
        + INTERCEPT
    )
    profile = (sample(space.toned[None], points)[0] * spokes).sum(1)
    # Noise mimics a short arc more easily than a whole outline.
    noise = noise / (whole + TINY).sqrt()
    return Traits(evidence, strength, noise, length, outlines.radii(shapes), widths, whole, profile)


def _closure(
    space: ScaleSpace, levels: Tensor, shapes: Tensor, normals: Tensor, share: Tensor
) -> tuple[Tensor, Tensor]:
    """Each outline's strength, and the share of it that runs along a boundary of that strength."""
    response = space.across(levels, shapes, normals)
    along = response.real.clamp(min=0)
    strength = (along.sqrt() * share).sum(-1) ** 2 + TINY
    present = (2 * along / strength[:, None]).clamp(max=1)
    closure = (response.sgn().real.clamp(min=0) ** 4 * present * share).sum(-1)
    resultant = (response * normals * share).sum(-1).abs()
    return strength, closure * (resultant < STRAIGHT * (response.abs() * share).sum(-1))
