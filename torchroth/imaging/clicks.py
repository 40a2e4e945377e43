"""Outlines round given centres."""

import torch
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.refine import refine
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.search import nearest_others, search

SHIFT = 0.3
ROUNDS = 2


def trace(space: ScaleSpace, centres: Tensor, radius: float | None) -> Tensor:
    rivals = centres[nearest_others(centres, 8)]
    smallest, largest = (radius / 3, 3 * radius) if radius else (2.0, max(space.picture.shape) / 2)
    floor = torch.full_like(centres.real, smallest)
    found = search(space, centres, floor, max(largest / smallest, 2), rivals)
    typical = float(outlines.radii(found).median())
    middles = centres + SHIFT * (outlines.resample(found, 32).mean(-1) - centres)
    found = search(space, middles, floor, max(largest / smallest, 2), rivals, typical)
    return refine(space, found, ROUNDS)
