"""What the mean cross-section of the objects' boundary says about the picture."""

import math

import torch
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.filters import TINY, gaussian, sample
from torchroth.imaging.scales import ScaleSpace

PATCHY = 0.05  # in an even object, the edge's height varies by less than this share
BENEFIT = 0.15  # the log ratio of misfits by which a ball must beat a disc
INSIDE, OUTSIDE = 2.5, 2.0  # the profile's extent, in blur widths


def total_blur(space: ScaleSpace, shapes: Tensor, levels: Tensor) -> Tensor:
    """The blur of the optics and of the filters at `levels` together, in pixels."""
    # A detailed outline has followed the noise at the finer scale, and would flatter it.
    shapes = outlines.smooth(shapes, 8)[..., None]
    normals, seen = outlines.normals(shapes[..., 0])[..., None], space.holds(shapes)
    precise = torch.ones_like(shapes.real[:, :1])
    fine, coarse = (
        (space.across(levels + up, shapes, normals, precise).real * seen)
        .sum((1, 2))
        .clamp(min=TINY)
        for up in (0, 1)
    )
    # Evidence goes as sigma / total for an edge, and as sigma**2 / total**3 for a ridge.
    widening = (2 * fine / coarse) ** (2 / 3) if space.ridge else 2 * (fine / coarse) ** 2
    sigmas = space.sigmas(levels)
    optics = sigmas**2 * (1 / (widening - 1).clamp(0.04, 1) - 1)
    return (sigmas**2 + optics.minimum(2 * optics.median())).sqrt()


def cross_sections(space: ScaleSpace, shapes: Tensor, supported: Tensor, depths: Tensor) -> Tensor:
    """The mean brightness at `(objects, D)` signed distances from the supported arcs."""
    points = shapes[..., None] + depths[:, None] * outlines.normals(shapes)[..., None]
    weights = (supported & space.holds(points).all(-1))[..., None] + 1e-6
    return (sample(space.picture[None], points, "bicubic")[0] * weights).sum(1) / weights.sum(1)


def evenly_filled(space: ScaleSpace, shapes: Tensor, supported: Tensor, blur: Tensor) -> bool:
    """Whether the objects are blurred flat discs, not mottled or brightest in the middle."""
    few = outlines.radii(shapes).argsort(descending=True)[: (len(shapes) + 1) * 3 // 4]
    few = few[:: len(few) // 48 + 1]
    shapes, supported, blur = shapes[few], supported[few], blur[few]
    radii = outlines.radii(shapes)
    span = torch.linspace(0, 1, 21, dtype=radii.dtype, device=radii.device)
    inside = (INSIDE * blur).minimum(radii)
    depths = -inside[:, None] + (inside + OUTSIDE * blur)[:, None] * span
    if _patchiness(space, shapes, supported, depths) > PATCHY:
        return False
    profiles = cross_sections(space, shapes, supported, depths)
    disc, ball = _misfits(profiles, radii, depths, blur).log().mean(0)
    return bool(disc < ball + BENEFIT)


def _patchiness(space: ScaleSpace, shapes: Tensor, supported: Tensor, depths: Tensor) -> Tensor:
    """How much the edge's height varies round an outline, beyond noise, as a share of itself."""
    points = shapes[..., None] + depths[:, None, [0, -1]] * outlines.normals(shapes)[..., None]
    blurred = gaussian(space.picture, 1.5 * space.finest)
    heights = torch.where(supported, -sample(blurred[None], points)[0].diff()[..., 0], torch.nan)
    usual = heights.nanquantile(0.5, 1, keepdim=True)  # on CUDA, `median` is not deterministic
    spread = (heights - usual).abs().nanquantile(0.5, 1) / 0.6745
    noise = space.grain / (1.5 * space.finest * math.sqrt(2 * math.pi))  # of such a difference
    excess = (spread**2 - 1.5 * noise**2) / (usual[:, 0] ** 2 + TINY)
    return excess.nanmedian().nan_to_num().clamp(min=0).sqrt()


def _misfits(profiles: Tensor, radii: Tensor, depths: Tensor, blur: Tensor) -> Tensor:
    """The share of each profile that the best blurred disc, and ball, leave unexplained."""
    count = torch.arange(120, dtype=radii.dtype, device=radii.device)
    first = (radii - 6 * blur).clamp(min=0)
    cell = (radii + 5 * blur - first)[:, None] / len(count)
    source = first[:, None] + cell * (count + 0.5)
    # The exact blur of a round object: a Rice kernel from the source's radius to the seen one.
    widths = (blur[:, None] * 0.25 * 1.15 ** count[:13])[..., None, None]
    seen, ring = (radii[:, None] + depths)[:, None, :, None], source[:, None, None]
    kernel = (-0.5 * ((seen - ring) / widths) ** 2).clamp(min=-30).exp()
    kernel = kernel * ring * torch.special.i0e(seen * ring / widths**2)
    kernel = kernel / kernel.sum(-1, keepdim=True)

    shifts = blur[:, None] * (count[:41] / 25 - 1)
    rim = (radii[:, None] + shifts).clamp(min=0.5)[:, None]
    disc = kernel @ ((rim - source[..., None]) / cell[..., None] + 0.5).clamp(0, 1)[:, None]
    ball = kernel @ (1 - (source[..., None] / rim) ** 2).clamp(min=0).sqrt()[:, None]
    models = torch.stack([disc, 0.3 * disc + 0.7 * ball], 1)
    models = models - models.mean(-2, keepdim=True)
    centred = (profiles - profiles.mean(-1, keepdim=True))[:, None, None, :, None]
    match = (models * centred).sum(-2).clamp(min=0) ** 2
    explained = match / ((models**2).sum(-2) * (centred**2).sum(-2) + TINY)
    best = explained.flatten(2).amax(-1).clamp(max=1)
    return 1 - best + 1e-4  # the floor is the grid's own error


def halo_symmetry(space: ScaleSpace, shapes: Tensor, supported: Tensor, blur: Tensor) -> Tensor:
    """A bright ridge's outer slope over its inner one, for the picture: 1 if about equal."""
    steps = torch.linspace(-3, 3, 31, dtype=blur.dtype, device=blur.device)
    slopes = cross_sections(space, shapes, supported, blur[:, None] * steps).diff()
    ratio = -slopes[:, 15:].amin(1) / slopes[:, :15].amax(1).clamp(min=TINY)
    return (ratio.median() / 0.9).clamp(0, 1)
