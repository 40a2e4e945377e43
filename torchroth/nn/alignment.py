"""Differentiable Procrustes alignment (Dryden and Mardia 1998), over speed and start as well."""

import math

import torch
from torch import Tensor

from torchroth import geometry
from torchroth.geometry.fourier import degree_of, fourier_curve, without_mean
from torchroth.geometry.plane import conjugate, direction, divide, multiply, unit
from torchroth.nn.population import radius
from torchroth.registration.starts import overlap_peaks

# A star matches its mean almost equally well on each arm, so several alignments are scored.
CANDIDATES = 8
NEWTON_STEPS = 4


def at_even_speed(shape: Tensor, harmonics: int) -> Tensor:
    """The same outline traced at constant speed, about its mean point, to this many harmonics."""
    count = 8 * harmonics
    shape = without_mean(shape)
    shares = torch.arange(count, dtype=shape.dtype, device=shape.device) / count
    lengths = shares * geometry.perimeter(shape, fourier=True)[..., None]
    points = fourier_curve(shape, geometry.inverse_arc_length(shape, lengths, fourier=True))
    return without_mean(geometry.samples_to_fourier(points, harmonics))


def unit_radius(shape: Tensor) -> Tensor:
    return divide(shape, radius(shape)[..., None, None])


def _clockwise(shape: Tensor) -> Tensor:
    pairs = shape[..., 1:, :].unflatten(-2, (-1, 2))
    backwards = torch.cat([shape[..., :1, :], pairs.flip(-2).flatten(-3, -2)], -2)
    return torch.where(geometry.area(shape, fourier=True)[..., None, None] < 0, backwards, shape)


def alignments(shape: Tensor, mean: Tensor) -> Tensor:
    """`(*batch, CANDIDATES, 2K + 1, 2)`: the locally best turns and starting phases, best first.

    Newton's steps refine each start, and carry its gradient.
    """
    orders = geometry.harmonic_orders(degree_of(mean), mean.device)
    shape = without_mean(_clockwise(shape))
    overlap = multiply(unit_radius(shape), conjugate(unit_radius(mean)))
    count = 16 * max(degree_of(mean), 4)
    phase = overlap_peaks(overlap.detach()[..., None, 1:, :], CANDIDATES, count).start
    for _ in range(NEWTON_STEPS):
        value, slope, bend = (fourier_curve(overlap, phase, order) for order in range(3))
        concavity = -(slope.square() + value * bend).sum(-1)
        # Against a circle every phase scores the same, and the step would be 0 / 0.
        step = (value * slope).sum(-1) / concavity.clamp_min(1e-4)
        phase = phase + step.clamp(-2 * math.pi / count, 2 * math.pi / count)
    turn = conjugate(unit(fourier_curve(overlap, phase)))
    shifted = multiply(shape[..., None, :, :], direction(phase[..., None] * orders))
    return multiply(shifted, turn[..., None, :])
