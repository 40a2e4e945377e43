"""Given masks move only if they are further from the picture's boundary than it is itself sure."""

import torch
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.evidence import Traits
from torchroth.imaging.points import DENSE, Readings
from torchroth.imaging.scales import ScaleSpace

# Careful reference masks lie up to this far from the boundary that is read, in blurs and widths.
BLURS, WIDTHS = 0.77, 0.072
DOUBT = 2.0  # and further by this times the chance that the boundary is the wrong one
OUTLIER, CERTAIN = 2.3, 3.0  # a lone mask moves from this many times as far, to such evidence
ON_BOUNDARY = 0.7  # a mask with this share of the boundary's strength along it stays
SPACING = 2.0  # between the points of a mask that is kept, in pixels


def correct(
    space: ScaleSpace, readings: Readings, masks: Tensor, traits: Traits
) -> tuple[Readings, Tensor]:
    """Readings between each mask and its boundary, and how far each mask moved, in pixels."""
    parts = [outlines.signed_distance(*p) for p in zip(readings.points.split(64), masks.split(64))]
    offsets, facing = (torch.cat(part) for part in zip(*parts))
    count = readings.supported.sum(-1)
    distance = ((offsets**2 * readings.supported).sum(-1) / count.clamp(min=1)).sqrt()
    excess = distance / torch.hypot(BLURS * readings.blur, WIDTHS * traits.width)
    excess = excess / (1 + DOUBT * (-traits.evidence).sigmoid())
    clear = (traits.evidence > 0) & (count > DENSE / 4)
    usual = excess[clear].quantile(0.5) if clear.any() else 0 * excess
    stray = (excess > OUTLIER) & (traits.evidence > CERTAIN)
    # A mask may be far from the smooth outline because it follows spines that the outline misses.
    along = space.across(space.levels(traits.width), masks, outlines.normals(masks))
    seen = space.holds(masks)
    own = ((along.real.clamp(min=0).sqrt() * seen).sum(-1) / seen.sum(-1).clamp(min=1)) ** 2
    off = own < ON_BOUNDARY * traits.strength
    # The picture's share grows fast but smoothly, as the masks' error comes to outweigh its own.
    share = (1 - torch.where(stray, excess, usual).clamp(min=1) ** -8) * (clear & off)

    kept = (share == 0)[:, None]
    between = readings.points - (1 - share[:, None]) * offsets * facing
    corrected = readings._replace(
        points=torch.where(kept, masks, between),
        angles=torch.where(kept, outlines.normals(masks).angle(), readings.angles),
        supported=torch.where(kept, space.holds(masks, -0.4), readings.supported),
        steps=torch.where(kept[:, 0], SPACING * DENSE / outlines.perimeters(masks), readings.steps),
    )
    return corrected, share * distance
