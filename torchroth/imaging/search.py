"""A first outline round each centre, of any size, from rays with geometrically spaced bins."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchroth.imaging import outlines
from torchroth.imaging.paths import agreement, best_loop, compress
from torchroth.imaging.scales import ScaleSpace

RAYS = 40
STEP = 0.06  # between bins, in log radius
REACH = 3  # the most bins that the outline may move between two rays
CHUNK = 256  # objects traced at once, to bound memory
# Prices, as shares of the object's typical evidence:
STIFFNESS = 0.6  # of slanting away from a circle
CROSSING = 0.3  # of enclosing another boundary
ODD_SIZE = 0.2  # of each factor of e beyond the usual range of sizes
UNSEEN = 0.5  # earned outside the picture, where the boundary may well be


def search(
    space: ScaleSpace,
    centres: Tensor,
    smallest: Tensor,
    span: float,
    rivals: Tensor | None = None,
    usual: float | None = None,
) -> Tensor:
    """Outlines `(objects, RAYS)` that lie `smallest` to `span * smallest` from `centres`.

    No outline reaches round one of its `(objects, K)` `rivals`, the centres of other objects.
    Sizes near the `usual` radius are preferred.
    """
    rays = outlines.circle(RAYS, centres)
    bins = torch.arange(math.ceil(math.log(span) / STEP) + 1, device=centres.device)
    moves = torch.arange(-REACH, REACH + 1, device=centres.device)
    slopes = (moves * (STEP * RAYS / (2 * math.pi))).to(smallest.dtype)[None]
    found = []
    for start in range(0, len(centres), CHUNK):
        part = slice(start, start + CHUNK)
        distances = smallest[part, None] * (STEP * bins).exp()
        points = centres[part, None, None] + distances[..., None] * rays
        levels = space.levels(distances).flatten()
        evidence = space.across(levels, points.flatten(0, 1), rays[None])
        evidence = compress(evidence).view_as(points).transpose(1, 2)
        seen = space.holds(points).transpose(1, 2)
        free = torch.ones_like(seen)
        if rivals is not None and rivals.shape[1]:
            limit = _limits(rivals[part] - centres[part, None], rays)
            free = distances[:, None] <= limit[..., None].maximum(distances[:, None, :1])
        evidence = evidence * (seen & free)
        strength = agreement(evidence).clamp(min=0)
        typical = strength.amax(-1).mean(-1)[:, None, None]
        bonus = typical * (UNSEEN * ~seen - 2.0 * ~free) - CROSSING * _crossed(strength)
        if usual:
            excess = (distances[:, None] / usual).log()
            bonus = bonus - typical * ODD_SIZE * (excess.clamp(min=-1.4).abs() - 0.4).clamp(min=0)
        path = best_loop(evidence, bonus, slopes, STIFFNESS * typical[:, 0] * slopes**2)
        found.append(centres[part, None] + distances.gather(1, path) * rays)
    return torch.cat(found)


def nearest_others(centres: Tensor, count: int) -> Tensor:
    """The indices `(objects, at most count)` of each centre's nearest neighbours."""
    flat = torch.view_as_real(centres)
    count = min(count + 1, len(flat))
    rows = [torch.cdist(part, flat).topk(count, largest=False).indices for part in flat.split(1024)]
    return torch.cat(rows)[:, 1:]


def _limits(rivals: Tensor, rays: Tensor) -> Tensor:
    """How far each ray runs before it enters a rival's core or the shadow behind it."""
    local = rivals[:, None] * rays.conj()[:, None]
    along, aside = local.real, local.imag.abs()
    blocked = aside < 0.6 * along
    return torch.where(blocked, 0.65 * along + 1.5 * aside**2 / along, torch.inf).amin(-1)


def _crossed(strength: Tensor) -> Tensor:
    """The strongest boundary that a ray has passed right over on its way to each bin."""
    fall = strength.cummax(-1).values - strength
    return functional.pad(fall.cummax(-1).values, (1, -1))
