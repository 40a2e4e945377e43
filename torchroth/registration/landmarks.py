"""Landmarks as places along outlines: `(shapes, landmarks)` t, which is NaN where none is given."""

import math

import torch
from torch import Tensor

from torchroth._util.linalg import turn

ROUNDS = 4
TIED = 0.02  # in t: landmarks this close may be given either way round


def mean_places(places: Tensor) -> Tensor:
    """The circular mean over the first axis."""
    total = turn(places).nan_to_num().sum(0)
    return total.angle().where(~places.isnan().all(0), places[0])


def usual_places(places: Tensor) -> Tensor:
    """`(landmarks,)` where they lie once each shape's start and direction are chosen to agree.
    They run the way that most shapes do."""
    usual = places[(~places.isnan()).sum(-1).argmax()]
    both = torch.stack([places, -places], 1)
    rows = torch.arange(len(places))
    for _ in range(ROUNDS):
        agreement = turn(both - usual).nan_to_num().sum(-1)
        backwards = goes_round(-places, usual) & ~goes_round(places, usual)
        side = backwards.long()
        shifted = both[rows, side] - agreement[rows, side, None].angle()
        usual = mean_places(shifted.where(agreement[rows, side, None] != 0, math.nan))
    forwards = goes_round(places, usual) & ~goes_round(-places, usual)
    return -usual if backwards.sum() > forwards.sum() else usual


def goes_round(places: Tensor, usual: Tensor) -> Tensor:
    """`(shapes,)` whether each has its landmarks in the `usual` order."""
    known = ~usual.isnan()
    ordered = places[:, known][:, (usual[known] % (2 * math.pi)).argsort()]
    ordered = ordered.gather(-1, ordered.isnan().byte().argsort(stable=True))
    ordered = ordered.where(~ordered.isnan(), ordered[:, :1])
    steps = (ordered.roll(-1, -1) - ordered + TIED) % (2 * math.pi) - TIED
    return steps.nansum(-1) < 3 * math.pi
