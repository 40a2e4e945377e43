"""Normal deviations whose covariance is inverse-Wishart, with that summed out: a matrix t
(Gelman et al. 2013, section 3.6). The covariance has the mean `process`, worth `strength` draws."""

import torch
from torch import Tensor

from torchroth._util.linalg import cholesky, half_log_det, inverse


def log_scatter(process: Tensor, strength: Tensor, scatter: Tensor, count: float) -> Tensor:
    """The log density of `count` deviations with this scatter matrix, less its constant."""
    freedom, steps, before, after = _parts(process, strength, scatter)
    gammas = ((steps + count / 2).lgamma() - steps.lgamma()).sum(-1)
    return gammas + freedom * half_log_det(before) - (freedom + count) * half_log_det(after)


def log_scatter_gradient(
    process: Tensor, strength: Tensor, scatter: Tensor, count: float
) -> tuple[Tensor, Tensor]:
    """With respect to the scale matrix `strength * process`, and to the degrees of freedom."""
    freedom, steps, before, after = _parts(process, strength, scatter)
    half = freedom[..., None, None] / 2
    by_scale = half * inverse(before) - (half + count / 2) * inverse(after)
    gammas = ((steps + count / 2).digamma() - steps.digamma()).sum(-1) / 2
    return by_scale, gammas + half_log_det(before) - half_log_det(after)


def _parts(process: Tensor, strength: Tensor, scatter: Tensor) -> tuple[Tensor, ...]:
    scale, freedom = strength[..., None, None] * process, strength + process.shape[-1] + 1
    steps = (freedom[..., None] - torch.arange(process.shape[-1], device=freedom.device)) / 2
    return freedom, steps, cholesky(scale), cholesky(scale + scatter)
