"""The likelihood of closed traces, which is diagonal in Fourier space (Whittle 1953).

A trace comes in order, so its t is its arc length, and its errors are a stationary process along
the boundary. Each of its harmonics is then the curve's own plus an independent error.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.model.block import ERRORS, Block, at_placement, rows_of


@dataclass(frozen=True, eq=False)
class Traces(Block):
    """Attributes:
    observed: `(shapes, 2K + 1)` the traces' Fourier coefficients.
    error_spectra: `(shapes, 3, bands)` what each harmonic gets of the vertices' errors and of
        smooth errors, for a size of one; and the variance that interpolation adds.
    """

    observed: Tensor
    error_spectra: Tensor

    def noise(self, standard: Tensor) -> Tensor:
        """`(..., shapes, bands)` the error's variance, per real part."""
        sizes, (vertex, smooth, fixed) = (
            self.error_variances(standard),
            self.error_spectra.unbind(1),
        )
        return torch.addcmul(fixed, sizes[..., :1], vertex).addcmul(sizes[..., 1:], smooth)

    def log_marginal(self, standard: Tensor) -> Tensor:
        """`(..., shapes)`: of the harmonics that are the shape's own, with the curve summed out.

        A curve traced at even speed has one free number for each harmonic, not two, and the
        determinant counts only that one. Otherwise every scale would come out too small.
        """
        total = self.noise(standard) + self.prior_variances(standard)
        power, freedom = self._sums
        return -(power / total).sum(-1) / 2 - total.log() @ freedom

    def log_marginal_gradient(self, standard: Tensor) -> Tensor:
        """In single precision, which is twice as quick. Metropolis corrects for its rounding."""
        errors, scales = self.error_variances(standard), self.level_variances(standard)
        power, freedom, fixed, by_error, by_level = self._single
        sizes = errors.float()
        total = (scales.float() @ by_level).add_(fixed)
        total.addcmul_(sizes[..., :1], by_error[:, 0]).addcmul_(sizes[..., 1:], by_error[:, 1])
        slope = (power / total).sub_(freedom, alpha=2).div_(total)
        errors = (slope[..., None, :] * by_error).sum(-1) * errors
        errors = self.log_error_sizes.pull_back(standard[..., :ERRORS], errors)
        scales = self.log_scales.pull_back(standard[..., ERRORS:], slope @ by_level.T * scales)
        return torch.cat([errors, scales], -1)

    def fine_roughness(self, standard: Tensor) -> Tensor:
        """What the harmonics past those held add to the mean squared speed, on average."""
        noise, signal = self.noise(standard), self.prior_variances(standard)
        kept, levels = signal / (signal + noise), self.levels
        weights = levels.band_sums(levels.orders**2 * (levels.orders.abs() > self.harmonics))
        return (kept * torch.addcmul(2 * noise, kept, self._sums[0] / levels.sizes)) @ weights

    def conditional(
        self, standard: Tensor, rows: slice, dtype: torch.dtype = torch.float64
    ) -> tuple[Tensor, Tensor]:
        """The mean and sd of these rows of a lone curve: a Wiener filter."""
        noise, signal = self.noise(standard).to(dtype), self.prior_variances(standard).to(dtype)
        kept, bands = signal / (signal + noise), self.levels.band[rows]
        kept, sd = (x.index_select(-1, bands) for x in (kept, (kept * noise).sqrt()))
        return kept * self.observed[..., rows].to(dtype.to_complex()), sd

    def information(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        """The precision that the data add to a member's real curve, and the score."""
        return torch.diag_embed(self.shared_precision), self.shared_precision * self.shared_observed

    def shared_data(self, placement: Tensor | None) -> Tensor:
        """`shared_observed`, at each chain's placement if there are rivals."""
        if placement is None:
            return self.shared_observed
        return at_placement(self._rival_data, placement, 1)

    def rival_information(self, standard: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`(chains, rows, placements or 1, ...)`: as `information`, and the log likelihood of a
        curve of zero, less what all placements share."""
        precision = self.shared_precision[rows][:, :, None]
        data = rows_of(self._rival_data, rows, 2)
        return torch.diag_embed(precision), precision * data, -(precision * data**2).sum(-1) / 2

    @cached_property
    def _rival_data(self) -> Tensor:
        assert self.rivals is not None
        return torch.stack([block.shared_observed for block in self.rivals.blocks], -2)

    @cached_property
    def own(self) -> Tensor:
        """`(bands,)` 1 where the prior is the shape's own, and 0 where it is the population's."""
        band = torch.arange(len(self.levels.sizes), device=self.observed.device)
        return (band > (-1 if self.design is None else self.harmonics)).double()

    @cached_property
    def shared_precision(self) -> Tensor:
        """`(shapes, 4 harmonics + 2)` of a member's shared harmonics, for errors of typical size.
        They vary far more among shapes than errors do, so they say nothing of that size."""
        noise = self.noise(self.error_prior.new_zeros(len(self), self.dimension))
        return as_real((1 + 1j) / self.levels.each(noise, self.harmonics))

    @cached_property
    def shared_observed(self) -> Tensor:
        return as_real(self.observed[..., : 2 * self.harmonics + 1].contiguous())

    @cached_property
    def _sums(self) -> tuple[Tensor, Tensor]:
        power = self.levels.band_sums(self.observed.real**2 + self.observed.imag**2)
        return power * self.own, (1 - self.tied) * self.levels.sizes * self.own

    @cached_property
    def _single(self) -> tuple[Tensor, ...]:
        """What the gradient needs, in the bands that are the shape's own."""
        fixed = self.error_spectra[:, ERRORS] + self.centre_variance
        parts = *self._sums, fixed, self.error_spectra[:, :ERRORS], self.levels.spectra
        first = 0 if self.design is None else self.harmonics + 1
        return tuple(part[..., first:].float() for part in parts)
