"""Normal deviations whose covariance is inverse-Wishart, with that summed out: a matrix t
(Gelman et al. 2013, section 3.6). The covariance has the mean `process`, worth `strength` draws."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import cholesky, half_log_det, inverse


class MatrixT(NamedTuple):
    """Attributes:
    freedom, before, after: The prior's degrees of freedom, and the factors of the prior's and
        the posterior's scale matrices.
    log_density: Of the deviations, less its constant.
    """

    process: Tensor
    freedom: Tensor
    before: Tensor
    after: Tensor
    log_density: Tensor

    @classmethod
    def of(cls, process: Tensor, strength: Tensor, scatter: Tensor, count: float) -> "MatrixT":
        scale, freedom = strength[..., None, None] * process, strength + (process.shape[-1] + 1)
        after, steps = cholesky(scale + scatter, overwrite=True), _steps(freedom, process)
        before = cholesky(scale, overwrite=True)
        gammas = ((steps + count / 2).lgamma() - steps.lgamma()).sum(-1)
        value = gammas + freedom * half_log_det(before) - (freedom + count) * half_log_det(after)
        return cls(process, freedom, before, after, value)

    def by_scale(self, count: float) -> tuple[Tensor, Tensor]:
        """The gradient in the scale matrix `strength * process`, and the posterior's inverse."""
        half, after = self.freedom[..., None, None] / 2, inverse(self.after)
        return (half * inverse(self.before)).addcmul_(half + count / 2, after, value=-1), after

    def by_freedom(self, count: float) -> Tensor:
        steps = _steps(self.freedom, self.process)
        gammas = ((steps + count / 2).digamma() - steps.digamma()).sum(-1) / 2
        return gammas + half_log_det(self.before) - half_log_det(self.after)


def _steps(freedom: Tensor, process: Tensor) -> Tensor:
    return (freedom[..., None] - torch.arange(process.shape[-1], device=freedom.device)) / 2
