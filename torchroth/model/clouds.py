"""The likelihood of points at known t, which is a regression on the curve's harmonics.

A point sees the curve (paper, section 4) and, if it has a normal, the hodograph (section 5.1). As
t is arc length, the hodograph's length is known, and need not be summed out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, cholesky, half_log_det, real_matrix, times, whiten
from torchroth.geometry.series import fourier_basis
from torchroth.model.block import ERRORS, Block, at_placement, rows_of
from torchroth.model.noncentred import Noncentred, noncentred
from torchroth.model.priors import along_weight, log_asymmetry


class Regression(NamedTuple):
    """Sufficient statistics, with an axis of `ERRORS` after the shapes'. It has length one if no
    point has a normal. They are complex for lone shapes, and real for members."""

    gram: Tensor
    score: Tensor
    squares: Tensor

    def information(self, weights: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """For errors of precision `weights`: see `Clouds.information`."""
        factors = weights[..., 0, None, None], self.gram[..., 0, :, :]
        matrix = torch.mul(*factors) if prior is None else prior.addcmul(*factors)
        if self.gram.shape[-3] > 1:
            matrix = matrix.addcmul_(weights[..., 1, None, None], self.gram[..., 1, :, :])
        return matrix, (weights[..., None] * self.score).sum(-2)

    def gram_times(self, x: Tensor) -> Tensor:
        """`(chains, shapes, 1 or 2, size)`."""
        if self.gram.dim() > x.dim() + 1:  # each chain has its own
            return times(self.gram, x[..., None, :])
        # With shapes first, each Gram matrix is read once.
        return (x.transpose(0, 1)[:, None] @ self.gram).permute(2, 0, 1, 3)


@dataclass(frozen=True, eq=False)
class Clouds(Block):
    """Attributes:
    t: `(shapes, points)`.
    seen: `(shapes, 1 or 2, points)` the positions, then any velocities.
    present: Like `seen`: 1 for a datum, and 0 for padding or an outlier. A rival placement's
        are weights, which put its residuals in the units of the first.
    tangents: `(shapes, points)` the pilot fit's unit tangents.
    slides: `(shapes, 0 or 2, points)` how the positions move if a member's t should start
        elsewhere, or if its gap is longer, where its placements do not say. Each takes a normal
        coefficient with the noise's sd.
    """

    t: Tensor
    seen: Tensor
    present: Tensor
    slides: Tensor
    tangents: Tensor

    @property
    def dimension(self) -> int:
        return super().dimension if self.design is None else ERRORS

    def error_variances(self, standard: Tensor) -> Tensor:
        variances = super().error_variances(standard)[..., : self.seen.shape[-2]]
        return variances + self.priors.noise_floor**2

    @property
    def design_matrix(self) -> Tensor:
        """`(shapes, 1 or 2, points, 2K + 1)` what takes a curve to `seen`."""
        waves = fourier_basis(self.levels.harmonics, self.t)
        rows = [waves, 1j * self.levels.orders * waves][: self.seen.shape[-2]]
        return torch.stack(rows, 1) * self.present[..., None]

    def information(self, standard: Tensor, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The precision that the data give the curve, plus any `prior` one, and their score."""
        return self.regression.information(1 / self.error_variances(standard), prior)

    def placed_regression(self, placement: Tensor | None) -> Regression:
        """`regression`, at each chain's placement if there are rivals."""
        if placement is None:
            return self.regression
        each = zip(self._rival_regression, (3, 2, 1))
        return Regression(*(at_placement(part, placement, axes) for part, axes in each))

    def rival_information(self, standard: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`(chains, rows, placements, ...)`: as `information`, and the log likelihood of a curve
        of zero, less what all placements share."""
        each = zip(self._rival_regression, (4, 3, 2))
        own = Regression(*(rows_of(part, rows, axes) for part, axes in each))
        weights = 1 / rows_of(self.error_variances(standard), rows, 1)[:, :, None]
        return *own.information(weights), -(weights * own.squares).sum(-1) / 2

    @cached_property
    def _rival_regression(self) -> Regression:
        assert self.rivals is not None
        each = zip(zip(*(block.regression for block in self.rivals.blocks)), (-4, -3, -2))
        return Regression(*(torch.stack(parts, axis) for parts, axis in each))

    def marginal(
        self, standard: Tensor, placement: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For lone shapes: the log density with the curve summed out, the factor of the curve's
        conditional precision, and its whitened mean. `Traces.log_marginal` explains `tied`."""
        errors, prior = self.error_variances(standard), self.prior_variances(standard)
        regression = self.placed_regression(placement)
        matrix, score = regression.information(1 / errors)
        matrix.diagonal(dim1=-2, dim2=-1).add_(self.levels.each(1 / prior))
        factor = cholesky(matrix, overwrite=True)
        white = whiten(factor, score)
        misfit = (regression.squares / errors).sum(-1) - (as_real(white) ** 2).sum(-1)
        log_det = (self.counts * errors.log()).sum(-1) + prior.log() @ self.levels.sizes
        log_det = log_det + 2 * half_log_det(factor)
        return -misfit / 2 - (1 - self.tied) * log_det, factor, white

    def log_marginal(self, standard: Tensor) -> Tensor:
        return self.marginal(standard)[0]

    def residual_squares(self, curve: Tensor, placement: Tensor | None = None) -> Tensor:
        """`(chains, shapes, 1 or 2)` of members, with the slides summed out."""
        regression = self.placed_regression(placement)
        x = as_real(curve)
        slope = regression.gram_times(x) - 2 * regression.score
        return regression.squares + (slope * x[..., None, :]).sum(-1)

    def log_errors(self, standard: Tensor, squares: Tensor) -> Tensor:
        """`(chains, shapes)` the log density of members' residuals."""
        errors = self.error_variances(standard)
        return -(squares / (2 * errors) + (1 - self.tied) * self.counts * errors.log()).sum(-1)

    @cached_property
    def counts(self) -> Tensor:
        return self.present.sum(-1)

    @property
    def along(self) -> float:
        return along_weight(self.priors)

    def member_rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """A member's real design, data and slides, in components along and across the curve."""
        turning, weights = self.tangents.conj()[:, None], self.t.new_ones(2)
        weights[0] = self.along
        weights = weights.repeat(self.t.shape[-1])
        design = real_matrix(self.design_matrix * turning[..., None]) * weights[:, None]
        data = as_real(self.seen * self.present * turning) * weights
        return design, data, as_real(self.slides * self.present[:, :1] * turning) * weights

    @cached_property
    def regression(self) -> Regression:
        if self.design is None:
            waves, seen = self.design_matrix, self.seen * self.present
            return Regression(waves.mH @ waves, times(waves.mH, seen), (as_real(seen) ** 2).sum(-1))
        return self.real_regression()

    def real_regression(self) -> Regression:
        design, data, slides = self.member_rows()
        gram, score, squares = design.mT @ design, times(design.mT, data), (data**2).sum(-1)
        inner = slides @ slides.mT
        inner.diagonal(dim1=-2, dim2=-1).add_(1.0)
        slides = torch.linalg.solve_triangular(cholesky(inner), slides, upper=False)
        on_curve, on_data = slides @ design[:, 0], times(slides, data[..., 0, :])
        gram[:, 0] -= on_curve.mT @ on_curve
        score[..., 0, :] -= times(on_curve.mT, on_data)
        squares[..., 0] -= (on_data**2).sum(-1)
        return Regression(gram, score, squares)


@dataclass(frozen=True, eq=False)
class SymmetricClouds(Clouds):
    """Lone shapes that are nearly symmetric. Their last hyperparameter is the size of their
    `asymmetric` parts, which a mirror picks among real numbers: so the regression is real."""

    asymmetric: Tensor

    @property
    def dimension(self) -> int:
        return super().dimension + 1

    @property
    def along(self) -> float:
        return 1.0

    @cached_property
    def regression(self) -> Regression:
        return self.real_regression()

    @cached_property
    def _log_asymmetry(self) -> Noncentred:
        return noncentred(log_asymmetry(self.priors))

    def real_variances(self, standard: Tensor) -> Tensor:
        """`(..., shapes, 4K + 2)`."""
        variances = self.levels.each(self.prior_variances(standard[..., :-1]))
        share = (2 * self._log_asymmetry(standard[..., -1:])).exp().where(self.asymmetric, 1.0)
        return variances.repeat_interleave(2, -1) * share

    def marginal(
        self, standard: Tensor, placement: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        errors, prior = self.error_variances(standard), self.real_variances(standard)
        regression = self.placed_regression(placement)
        matrix, score = regression.information(1 / errors)
        matrix.diagonal(dim1=-2, dim2=-1).add_(1 / prior)
        factor = cholesky(matrix, overwrite=True)
        white = whiten(factor, score)
        misfit = (regression.squares / errors).sum(-1) - (white**2).sum(-1)
        log_det = (self.counts * errors.log()).sum(-1) + prior.log().sum(-1) / 2
        return -misfit / 2 - (1 - self.tied) * (log_det + half_log_det(factor)), factor, white
