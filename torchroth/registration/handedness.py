"""Whether a collection mixes left and right forms of one shape."""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth.registration.density import spectrum_of, squared
from torchroth.registration.kinds import HARMONICS, find_kinds
from torchroth.registration.placements import Specimens
from torchroth.registration.register import RIGID_SAMPLE, canonical_order
from torchroth.registration.rigid import rigid_template
from torchroth.registration.starts import rigid_fits, sides_of

FEWEST_SHAPES = 5
ROUNDS = 3
# A shape's lean is how much better its better side fits. If shapes lean only by chance, the leans
# are half normal, and their mean is 1.3 of their sd. Two clear forms give more than this,
# plus a margin that shrinks with the number of shapes.
LEAST_SEPARATION = 2.0
MARGIN = 12.0
LEAST_ASYMMETRY = 0.02  # in radii, between a mean and its mirror image


def other_handed(specimens: Specimens) -> Tensor:
    """`(shapes,)` which are the mirror image of most of their kind."""
    order = canonical_order(specimens)
    sides = sides_of(specimens.sides[order, 0], mirror=True)
    both = replace(specimens, sides=sides, landmarks=sides.real[..., :0])
    kinds = find_kinds(both)
    found = torch.zeros_like(order, dtype=torch.bool)
    for kind in (kinds.bincount() >= FEWEST_SHAPES).nonzero()[:, 0]:
        found[order[kinds == kind]] = _minority(both[kinds == kind])
    return found


def _minority(specimens: Specimens) -> Tensor:
    count = len(specimens)
    rows = torch.arange(count, device=specimens.sides.device)
    outlines = specimens.coarse(HARMONICS)
    mean = rigid_template(specimens.sample(RIGID_SAMPLE)).mean[: 2 * HARMONICS]
    placed = rigid_fits(outlines, mean, keep_rotation=specimens.keep_rotation).outlines[:, :, 0]
    side = squared(placed - mean).sum(-1).argmin(-1)
    for _ in range(ROUNDS):
        chosen = placed[rows, side]
        weights = 1 / spectrum_of(chosen - chosen.mean(0))
        others = (chosen.sum(0) - chosen) / (count - 1)
        squares = squared(placed - others[:, None]) @ weights
        side = squares.argmin(-1)
    leans = (squares[:, 0] - squares[:, 1]).abs()
    asymmetry = (placed[rows, side] - placed[rows, 1 - side]).mean(0).norm()
    is_mixed = leans.mean() > (LEAST_SEPARATION + MARGIN / count) * leans.std()
    clear = (leans > leans.mean() / 2) & is_mixed & (asymmetry > LEAST_ASYMMETRY)
    return clear & (side == int(2 * side.sum() <= count))
