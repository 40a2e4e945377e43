"""The Gaussian prior of a block's curves, with the levels and factor scores summed out."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, cholesky, half_log_det, inverse, real_matrix
from torchroth.inference.state import Block, PopulationState, Shapes
from torchroth.model.levels import Levels
from torchroth.model.pose import align, place, pose_factors


class Variation:
    """How aligned outlines vary about their group's, per chain.

    Attributes:
        local: The Hermitian covariance from deformations of single control points.
        covariance: The real covariance, which adds the low-rank part.
    """

    def __init__(self, population: PopulationState, levels: Levels) -> None:
        self.means = population.central[:, None] + population.offsets
        self.spreads = levels.spreads(population.variation)
        self.local = levels.covariance(self.spreads)
        self.loadings = as_real(population.loadings)
        self.covariance = real_matrix(self.local) + self.loadings.mT @ self.loadings
        factor = cholesky(self.covariance)
        self.precision = inverse(factor)
        self.log_constant = -half_log_det(factor) - factor.shape[-1] / 2 * math.log(2 * math.pi)

    def log_density(self, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """Of `(chains, n, 2K)` deviations, with its complex gradient."""
        flat = as_real(deviation)
        gradient = -flat @ self.precision
        return (flat * gradient).sum(-1) / 2 + self.log_constant[:, None], as_complex(gradient)


class OutlinePrior(Protocol):
    def log_density(self, outline: Tensor) -> tuple[Tensor, Tensor]:
        """With its complex gradient."""

    def add_precision(self, matrix: Tensor) -> None:
        """Add the real precision matrix, in place."""


class IndependentPrior:
    def __init__(self, variances: Tensor) -> None:
        self.variances = variances

    def log_density(self, outline: Tensor) -> tuple[Tensor, Tensor]:
        gradient = -outline / self.variances
        terms = (gradient * outline.conj()).real / 2 - (2 * math.pi * self.variances).log()
        return terms.sum(-1), gradient

    def add_precision(self, matrix: Tensor) -> None:
        matrix.diagonal(dim1=-2, dim2=-1).add_(as_real((1 + 1j) / self.variances))


class MemberPrior:
    def __init__(self, variation: Variation, block: Block, shapes: Shapes) -> None:
        self.variation, self.mirrored = variation, shapes.mirrored
        self.mean = variation.means.index_select(1, block.points.group)
        self.factors = pose_factors(shapes.pose, block.levels.orders)
        self.pull_back = 1 / self.factors.conj()
        self.log_jacobian = -2 * self.factors.shape[-1] * shapes.pose[..., 0]

    def deviation(self, outline: Tensor) -> Tensor:
        return align(outline, self.factors, self.mirrored) - self.mean

    def log_density(self, outline: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.variation.log_density(self.deviation(outline))
        return value + self.log_jacobian, place(gradient, self.pull_back, self.mirrored)

    def add_precision(self, matrix: Tensor) -> None:
        precision = self.variation.precision[:, None].to(matrix.dtype)
        signs = as_real(torch.ones_like(self.variation.means[0, 0]) - 1j).to(matrix.dtype)
        mirrored = self.mirrored[..., None, None].to(matrix.dtype)
        turned = precision.lerp(precision * signs * signs[:, None], mirrored)
        pull_back = as_complex(as_real(self.pull_back).to(matrix.dtype))[..., None, :]
        turned = as_real(as_complex(turned) * pull_back).mT
        matrix.add_(as_real(as_complex(turned).mul_(pull_back)))


class CurvePrior:
    """An outline's prior, and an independent one for the centre."""

    def __init__(
        self, block: Block, shapes: Shapes, variation: Variation | None, centre_sd: float
    ) -> None:
        self.centre_precision = centre_sd**-2
        self.outline: OutlinePrior = (
            IndependentPrior(block.levels.variances(shapes.log_scales))
            if variation is None
            else MemberPrior(variation, block, shapes)
        )

    def log_density(self, curve: Tensor) -> tuple[Tensor, Tensor]:
        """With its real gradient."""
        value, gradient = self.outline.log_density(curve[..., 1:])
        centre = as_real(curve[..., :1])
        value = value - self.centre_precision * (centre**2).sum(-1) / 2
        value = value + math.log(self.centre_precision / (2 * math.pi))
        return value, torch.cat([-self.centre_precision * centre, as_real(gradient)], -1)

    def add_precision(self, matrix: Tensor) -> None:
        self.outline.add_precision(matrix[..., 2:, 2:])
        matrix.diagonal(dim1=-2, dim2=-1)[..., :2] += self.centre_precision
