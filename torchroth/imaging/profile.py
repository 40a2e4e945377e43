"""Undo the bias of peak finding by fitting each object's mean cross-section.

Blur pulls the steepest point of a curved edge inward, the tone curve pushes it outward, and a
solid ball is steepest well inside its rim. A blurred model of the untouched picture has none of
these biases.
"""

import torch
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.filters import TINY, sample
from torchroth.imaging.scales import ScaleSpace

SPREAD = 0.15
INDEPENDENT = 6
INSIDE = 3.0
OUTSIDE = 2.0


def total_blur(space: ScaleSpace, shapes: Tensor) -> Tensor:
    """The filter's and the optics' blur together, from how evidence changes with scale."""
    levels = space.levels(outlines.radii(shapes))
    normals, seen = outlines.normals(shapes), space.holds(shapes)
    fine, coarse = (
        (space.across(levels + up, shapes, normals).real * seen).sum(-1).clamp(min=TINY)
        for up in (0, 1)
    )
    # Evidence is sigma / total for an edge, and sigma**2 / total**3 for a ridge.
    widening = (2 * fine / coarse) ** (2 / 3) if space.ridge else 2 * (fine / coarse) ** 2
    return space.sigmas(levels) / (widening - 1).clamp(0.04, 1).sqrt()


def offsets(space: ScaleSpace, shapes: Tensor, supported: Tensor, blur: Tensor) -> Tensor:
    """How far outward each outline must move to lie on the unblurred boundary."""
    radii = outlines.radii(shapes)
    span = torch.linspace(0, 1, 21, dtype=radii.dtype, device=radii.device)
    inside = (INSIDE * blur).minimum(radii)
    depths = -inside[:, None] + (inside + OUTSIDE * blur)[:, None] * span
    points = shapes[..., None] + depths[:, None] * outlines.normals(shapes)[..., None]
    weights = (supported & space.holds(points).all(-1))[..., None] + 1e-6
    profiles = (sample(space.picture[None], points, "bicubic")[0] * weights).sum(1) / weights.sum(1)
    shifts = blur[:, None] * (1.5 * span - 0.9)
    misfit = torch.cat(
        [
            _misfit(*part, space.ridge)
            for part in zip(*(t.split(128) for t in (profiles, radii, depths, shifts, blur)))
        ]
    )
    # One kind of cross-section serves the whole picture: alone, an object cannot tell it apart
    # from a shift.
    evidence = -INDEPENDENT / 2 * misfit.log()
    kind = evidence.flatten(2).logsumexp(-1).sum(0).argmax()
    evidence = evidence[:, kind].logsumexp(1)
    alone = (evidence.softmax(-1) * shifts).sum(-1) / blur
    prior = -0.5 * ((shifts / blur[:, None] - alone.median()) / SPREAD) ** 2
    global DEBUG
    DEBUG = (int(kind), float(alone.median()), float(blur.median()))
    return ((evidence + prior).softmax(-1) * shifts).sum(-1)


def _misfit(
    profiles: Tensor, radii: Tensor, depths: Tensor, shifts: Tensor, blur: Tensor, ridge: bool
) -> Tensor:
    """The unexplained share of each profile: `(objects, kinds, blurs, shifts)`."""
    grid = torch.linspace(0, 1, 120, dtype=radii.dtype, device=radii.device)
    first = (radii - 6 * blur).clamp(min=0)
    cell = ((radii + 5 * blur - first) / 119)[:, None, None]
    source = first[:, None] + (radii + 5 * blur - first)[:, None] * grid
    # The blur of a round object, exactly: a Rice kernel from source radius to seen radius.
    widths = (blur[:, None] * 0.25 * 1.2 ** (119 * grid[:10]))[..., None, None]
    seen, ring = (radii[:, None] + depths)[:, None, :, None], source[:, None, None]
    kernel = (-0.5 * ((seen - ring) / widths) ** 2).clamp(min=-30).exp()
    kernel = kernel * (ring + cell[..., None] / 8) * torch.special.i0e(seen * ring / widths**2)
    kernel = kernel / kernel.sum(-1, keepdim=True)

    rim = (radii[:, None] + shifts).clamp(min=0.5)[:, None]
    within = rim - source[..., None]
    disc = (within / cell + 0.5).clamp(0, 1)
    if ridge:
        other, shares = (1 - (within / cell).abs()).clamp(min=0) * blur[:, None, None] / cell, RIDGE
    else:
        other, shares = (1 - (source[..., None] / rim) ** 2).clamp(min=0).sqrt(), BALL
    disc, other = (kernel @ part[:, None] for part in (disc, other))
    models = torch.stack([share * disc + other * (1 - abs(share)) for share in shares], 1)
    models = models - models.mean(-2, keepdim=True)
    centred = (profiles - profiles.mean(-1, keepdim=True))[:, None, None, :, None]
    match = (models * centred).sum(-2).clamp(min=0) ** 2
    return (1 - match / ((models**2).sum(-2) * (centred**2).sum(-2) + TINY)).clamp(min=0) + 2e-4


BALL = (1.0, 0.6, 0.3, 0.0)
RIDGE = (0.0, -0.05, -0.1, -0.2, -0.3, 0.05, 0.1, 0.2)
