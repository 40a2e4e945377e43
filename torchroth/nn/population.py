"""What the layers need from a fitted population, without importing the code that fits one."""

from typing import Protocol

import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.geometry.fourier import degree_of, harmonic_orders
from torchroth.geometry.gains import harmonic_gains
from torchroth.process.shape_process import ShapeProcess, comfortable_harmonics

# The least that one output may move a decoder's control point, as a share of the shape's radius.
# A network could not learn to use a level that the population happened not to vary.
LEAST_SPREAD = 0.02


class GaussianPopulation(Protocol):
    """`result.population`, or anything else that describes shapes by a Gaussian."""

    @property
    def degrees(self) -> tuple[int, ...]:
        """The degree of each level."""

    def gaussian(self, group: str | None = None) -> tuple[Tensor, Tensor]:
        """A new shape's mean Fourier coefficients, and their covariance when flattened."""


def moments(population: GaussianPopulation, group: str | None) -> tuple[Tensor, Tensor]:
    """The population's mean and covariance, as float64 constants."""
    if not hasattr(population, "gaussian"):
        raise TorchrothError(
            f"Expected `result.population`, but got {type(population).__name__}. Only a fit of "
            "several shapes with model='population' has one."
        )
    mean, covariance = population.gaussian(group)
    return mean.detach().double(), covariance.detach().double()


def radius(coefficients: Tensor) -> Tensor:
    """The curve's root mean square distance from its mean point."""
    return torch.linalg.vector_norm(coefficients[..., 1:, :], dim=(-2, -1))


def matching_process(population: GaussianPopulation, group: str | None = None) -> ShapeProcess:
    """The process with the population's central shape, and about its variance at each scale."""
    mean, covariance = moments(population, group)
    orders = harmonic_orders(degree_of(mean), mean.device).abs()
    variances = covariance.diagonal().reshape(-1, 2).mean(-1)
    spreads, covered = [], 0
    for degree in population.degrees:
        reach = degree if degree == population.degrees[-1] else comfortable_harmonics(degree)
        band = (orders > covered) & (orders <= reach)
        # Isotropic deformations of sd s give harmonic k the variance (s gain_k)^2 / J.
        gains = harmonic_gains(degree, device=mean.device)[orders[band]]
        variance = variances[band].sum() / gains.square().sum() if band.any() else 0.0
        spread = ((2 * degree + 1) * float(variance)) ** 0.5
        spreads.append(max(spread, LEAST_SPREAD * float(radius(mean))))
        covered = reach
    return ShapeProcess.around(mean, population.degrees, spreads)
