"""How well a template finds landmarks on shapes that do not have them."""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth.registration.density import PLAUSIBLE
from torchroth.registration.placements import SAME_START, Placements, Specimens, Template, wrapped
from torchroth.registration.register import ELASTIC_SAMPLE, canonical_order, every_placement


def transfer_errors(
    specimens: Specimens, placements: Placements, template: Template
) -> tuple[Tensor, float]:
    """`(marked shapes, landmarks)` in t, from where each would be found to where it was given; and
    the share of those shapes for which no plausible placement is right.

    The shapes are placed again without their landmarks. Errors are those of the placement nearest
    to their own, since a wrong placement is another kind of error.
    """
    order = canonical_order(specimens)
    rows = order[~specimens.landmarks[order, 0].isnan().all(-1)]
    rows = rows[specimens[rows].sample_rows(ELASTIC_SAMPLE)]
    marked = specimens[rows]
    own = placements.of(rows).first()
    blank = replace(marked, landmarks=torch.full_like(marked.landmarks, torch.nan))
    free = every_placement(blank, template)
    apart = wrapped(free.start - own.start).abs()
    apart = apart.where((free.side == own.side) & (free.probability > 0), torch.inf)
    right = (free.probability * (apart < 2 * SAME_START)).sum(-1) >= PLAUSIBLE
    found = free.take(apart.argmin(-1, keepdim=True)).own_t(template.landmarks)
    errors = wrapped(marked.landmarks.take_along_dim(own.side[..., None], 1) - found)[:, 0]
    return errors[right], float((~right).double().mean())
