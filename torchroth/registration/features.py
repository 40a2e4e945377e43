"""Whether outlines have features in common, which warps could match.

Warps line up chance bulges too. So surrogates are registered as well (Theiler et al. 1992): each
turns as much as its outline at every scale, but at random places.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth.registration.density import squared
from torchroth.registration.elastic import elastic_template
from torchroth.registration.placements import Specimens
from torchroth.registration.starts import outline_orders, sides_of, start_grid

POINTS = 256
ROUNDS = 2
SAMPLE = 24
# What warps leave of the outlines' differences, over what they leave of the surrogates', is about
# 1 for discs, ellipses and cultured cells, and 0.5 to 0.7 for leaves, arrowheads and drawn hearts.
COMMON = 0.8


def has_common_features(specimens: Specimens) -> bool:
    if len(specimens) < 2:
        return False
    free = replace(specimens, landmarks=specimens.landmarks[..., :0], keep_rotation=False)
    sample = free.sample(SAMPLE)
    surrogates = replace(sample, sides=sides_of(_surrogates(sample.sides[:, 0]), sample.mirror))
    return _residual(sample) < COMMON * _residual(surrogates)


def _residual(specimens: Specimens) -> float:
    """The geometric mean of the harmonics' sds."""
    weights = elastic_template(specimens, ROUNDS).weights
    return float(weights.log().mean().div(-2).exp())


def _surrogates(outlines: Tensor) -> Tensor:
    orders = outline_orders(outlines)
    t = start_grid(POINTS, outlines)
    velocity = (1j * orders * outlines) @ turn(orders[:, None] * t)
    turning = (velocity.roll(-1, -1) * velocity.conj()).angle()
    headings = (turning - turning.mean(-1, keepdim=True)).cumsum(-1)
    sizes = torch.fft.rfft(headings).abs()
    phases = torch.rand(sizes.shape, generator=torch.Generator().manual_seed(0)).to(sizes)
    headings = torch.fft.irfft(sizes * turn(2 * math.pi * phases))
    # Leaving out the velocity's mean closes the curve.
    found = torch.fft.fft(turn(headings - t))[:, orders] / (1j * orders)
    return found / squared(found).sum(-1, keepdim=True).sqrt()
