"""A fitted population (paper, section 6) as a penalty on implausible shapes."""

import torch
from torch import Tensor, nn

from torchroth.geometry import to_fourier
from torchroth.geometry.fourier import degree_of, resize
from torchroth.geometry.plane import exact_matmul
from torchroth.nn.alignment import alignments, at_even_speed, unit_radius
from torchroth.nn.common import (
    Reduction,
    checked_reduction,
    narrow,
    reduce,
    require_positive,
    widen,
)
from torchroth.nn.population import GaussianPopulation, moments, radius
from torchroth.process.covariance import square_root

# At even speed a curve needs more harmonics than it has, because its tips are taken faster.
LEAST_EVEN_HARMONICS = 32
POPULATION_DRAWS = 1000
# Equal radii are not quite the population's own match of sizes, so a residual change of size is
# given this relative standard deviation.
SIZE_SLACK = 0.2


class ShapePriorLoss(nn.Module):
    """Half the squared Mahalanobis distance of `(*batch, J, 2)` curves from a population.

    That is the negative log density, less its value at the central shape. Curves may have any
    degree, and their position never matters.

    Args:
        any_pose: Ignore rotation and how the curve is traced: its start, direction and speed.
            Without it, curves must be turned and traced as the central shape is, as those of
            `ShapeDecoder.from_population(..., pose=False)` are.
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
        population: GaussianPopulation,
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
        mean, covariance = moments(population, group)
        if any_pose:
            mean, covariance = _even_moments(mean, covariance)
        if any_size:
            covariance = covariance + SIZE_SLACK**2 * mean.flatten().outer(mean.flatten())
        floor = tolerance * radius(mean)
        variances, axes = torch.linalg.eigh(covariance[2:, 2:])
        whitening = axes / (variances.clamp_min(0) + floor**2).sqrt()
        for name, value in (("mean", mean), ("whitening", whitening), ("floor", floor)):
            self.register_buffer(name, value.to(dtype or torch.get_default_dtype(), copy=True))

    def forward(self, control: Tensor) -> Tensor:
        shape = to_fourier(widen(control))
        mean, whitening = self.mean.to(shape.dtype), self.whitening.to(shape.dtype)
        if self.any_pose:
            shape = at_even_speed(shape, degree_of(mean))
        if self.any_size:
            shape = unit_radius(shape) * radius(mean)
        fine = shape[..., len(mean) :, :] / self.floor.to(shape.dtype)
        shape = resize(shape, degree_of(mean))
        candidates = alignments(shape, mean) if self.any_pose else shape[..., None, :, :]
        residuals = exact_matmul((candidates - mean)[..., 1:, :].flatten(-2), whitening)
        squared = residuals.square().sum(-1).min(-1).values + fine.square().sum((-2, -1))
        return narrow(reduce(squared / 2, self.reduction), control)


def _even_moments(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The central shape at even speed, and the spread about it of draws treated as inputs are."""
    harmonics = max(2 * degree_of(mean), LEAST_EVEN_HARMONICS)
    # A fixed seed, so that the same population always gives the same loss.
    noise = torch.randn(POPULATION_DRAWS, mean.numel(), generator=torch.Generator().manual_seed(0))
    draws = mean + (noise.to(mean) @ square_root(covariance).mT).unflatten(-1, (-1, 2))
    central = at_even_speed(mean, harmonics)
    residuals = (alignments(at_even_speed(draws, harmonics), central)[:, 0] - central).flatten(1)
    return central, residuals.mT @ residuals / POPULATION_DRAWS
