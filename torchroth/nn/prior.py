"""A fitted population as a penalty on implausible shapes."""

import math

import torch
from torch import Tensor, nn

from torchroth.geometry import area, fourier_curve, harmonic_orders, parameter_grid, to_fourier
from torchroth.geometry.fourier import degree_of, resize
from torchroth.geometry.plane import (
    conjugate,
    direction,
    divide,
    exact_matmul,
    multiply,
    quarter_turn,
    unit,
)
from torchroth.nn.common import (
    Reduction,
    checked_reduction,
    narrow,
    reduce,
    require_positive,
    widen,
)
from torchroth.nn.population import Population, radius

# A star matches its mean almost equally well on each arm, so several alignments are scored.
CANDIDATES = 8
NEWTON_STEPS = 4
# Least-squares alignment differs a little from the population's own. This much of a residual turn,
# shift of phase or change of size (in radians, or relative) costs only half a unit.
ALIGNMENT_SLACK = 0.2


class ShapePriorLoss(nn.Module):
    """Half the squared Mahalanobis distance of `(*batch, J, 2)` curves from a population.

    That is the negative log density, less its value at the central shape. Curves may have any
    degree, and their position never matters.

    Args:
        any_pose: Ignore rotation, and where and in which direction the curve starts. Without it,
            curves must be aligned as the central shape is.
        any_size: Ignore size.
        tolerance: The standard deviation, as a share of the radius, added to every Fourier
            coefficient. It prices what the population never does, finer harmonics included.
        reduction: "mean" or "sum" over curves, or "none".
    """

    mean: Tensor
    whitening: Tensor
    floor: Tensor

    def __init__(
        self,
        population: Population,
        group: str | None = None,
        *,
        any_pose: bool = False,
        any_size: bool = False,
        tolerance: float = 0.005,
        reduction: Reduction = "mean",
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_positive(tolerance=tolerance)
        self.any_pose, self.any_size = any_pose, any_size
        self.reduction = checked_reduction(reduction)
        mean, covariance = (part.detach().double() for part in population.gaussian(group))
        floor = tolerance * radius(mean)
        turned = quarter_turn(mean)
        ignored = [turned, turned * harmonic_orders(degree_of(mean), mean.device)[:, None]]
        for change in ignored * any_pose + [mean] * any_size:
            covariance = covariance + ALIGNMENT_SLACK**2 * change.flatten().outer(change.flatten())
        variances, axes = torch.linalg.eigh(covariance[2:, 2:])
        whitening = axes / (variances.clamp_min(0) + floor**2).sqrt()
        for name, value in (("mean", mean), ("whitening", whitening), ("floor", floor)):
            self.register_buffer(name, value.to(dtype or torch.get_default_dtype(), copy=True))

    def forward(self, control: Tensor) -> Tensor:
        shape = to_fourier(widen(control))
        mean, whitening = self.mean.to(shape.dtype), self.whitening.to(shape.dtype)
        if self.any_size:
            shape = _unit_radius(shape) * radius(mean)
        fine = shape[..., len(mean) :, :] / self.floor.to(shape.dtype)
        shape = resize(shape, degree_of(mean))
        candidates = (
            _alignments(_clockwise(shape), mean) if self.any_pose else shape[..., None, :, :]
        )
        residuals = exact_matmul((candidates - mean)[..., 1:, :].flatten(-2), whitening)
        squared = residuals.square().sum(-1).min(-1).values + fine.square().sum((-2, -1))
        return narrow(reduce(squared / 2, self.reduction), control)


def _unit_radius(shape: Tensor) -> Tensor:
    return divide(shape, radius(shape)[..., None, None])


def _clockwise(shape: Tensor) -> Tensor:
    pairs = shape[..., 1:, :].unflatten(-2, (-1, 2))
    backwards = torch.cat([shape[..., :1, :], pairs.flip(-2).flatten(-3, -2)], -2)
    return torch.where(area(shape, fourier=True)[..., None, None] < 0, backwards, shape)


def _alignments(shape: Tensor, mean: Tensor) -> Tensor:
    """`(*batch, CANDIDATES, 2K + 1, 2)`: the shape at its locally best turns and starting phases.

    Its overlap with the mean after a shift of phase is itself a Fourier series in that shift. The
    length of the overlap is what to maximise, and its angle is the turn to undo.
    """
    orders = harmonic_orders(degree_of(mean), mean.device)
    shape = torch.where(orders[:, None] == 0, 0, shape)
    overlap = multiply(_unit_radius(shape), conjugate(_unit_radius(mean)))
    count = 16 * max(degree_of(mean), 4)
    grid = parameter_grid(count, dtype=shape.dtype, device=shape.device)
    score = fourier_curve(overlap.detach(), grid).square().sum(-1)
    peak = (score >= score.roll(1, -1)) & (score >= score.roll(-1, -1))
    height, best = torch.where(peak, score, -1).topk(CANDIDATES, -1)
    phase = torch.where(height < 0, best[..., :1], best).to(grid.dtype) * (2 * math.pi / count)
    phase = phase - math.pi
    for _ in range(NEWTON_STEPS):
        value, slope, bend = (fourier_curve(overlap, phase, order) for order in range(3))
        concavity = -(slope.square() + value * bend).sum(-1)
        # Against a circle every phase scores the same, and the step would be 0 / 0.
        step = (value * slope).sum(-1) / concavity.clamp_min(1e-4)
        phase = phase + step.clamp(-2 * math.pi / count, 2 * math.pi / count)
    turn = conjugate(unit(fourier_curve(overlap, phase)))
    shifted = multiply(shape[..., None, :, :], direction(phase[..., None] * orders))
    return multiply(shifted, turn[..., None, :])
