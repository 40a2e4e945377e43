"""The hyperparameters' priors, each declared once as a Pyro distribution.

Those of logarithms reach the Pyro model and the kernel through `noncentred`, so any family with a
quantile function may take a normal's place here.
"""

import math
from collections.abc import Sequence
from functools import cache

import pyro.distributions as dist
import torch
from torch import Tensor

from torchroth.priors import Priors as Priors

UNIT_EVENNESS = 40_000  # at which a point would say as much along the curve as across it

Device = torch.device | str


def log_errors(mean: Tensor, sd: Tensor) -> dist.Normal:
    """Of the logs of each shape's errors' sizes. An sd of zero fixes one."""
    return dist.Normal(mean, sd, validate_args=False)


def log_asymmetry(priors: Priors) -> dist.Normal:
    return dist.Normal(*log_moments(priors.asymmetry))


def log_tangential_share(priors: Priors) -> dist.Normal:
    return dist.Normal(*log_moments(priors.tangential_share))


def log_strength(priors: Priors) -> dist.Normal:
    return dist.Normal(*log_moments(priors.strength))


@cache
def level_scales(
    priors: Priors, degrees: tuple[int, ...], device: Device = "cpu"
) -> dist.MultivariateNormal:
    """Of the logs of how far a lone shape's levels move its curve."""
    mean, covariance = _power_law(priors, degrees)
    mean[0], first_sd = log_moments(priors.first_scale)
    covariance[0] = covariance[:, 0] = 0
    covariance[0, 0] = first_sd**2
    return _normal(mean, covariance, device)


@cache
def member_scales(
    priors: Priors, degrees: tuple[int, ...], device: Device = "cpu"
) -> dist.MultivariateNormal:
    """Likewise of a population's normal deformations. All may be larger or smaller together."""
    mean, covariance = _power_law(priors, degrees)
    mean = mean + math.log(priors.variation_share)
    return _normal(mean, covariance + priors.log_scale_drift**2, device)


def spread(priors: Priors, device: Device) -> dist.InverseGamma:
    """Of a class's covariance, as a multiple of the population's. Its update is conjugate."""
    half = _number(priors.spread_freedom / 2).to(device)
    return dist.InverseGamma(half, half, validate_args=False)


def along_weight(priors: Priors) -> float:
    """How much a member's point says along the curve, beside across it. Its place along the curve
    comes from the pilot fit, and is evidence only so far as t must run evenly."""
    return min(priors.evenness / UNIT_EVENNESS, 1) ** 0.5


def log_moments(pair: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """The mean and sd of the log, from a pair of `Priors`."""
    return _number(math.log(pair[0])), _number(pair[1])


def _normal(mean: Tensor, covariance: Tensor, device: Device) -> dist.MultivariateNormal:
    root = torch.linalg.cholesky(covariance).to(device)
    return dist.MultivariateNormal(mean.to(device), scale_tril=root, validate_args=False)


def _power_law(priors: Priors, degrees: Sequence[int]) -> tuple[Tensor, Tensor]:
    logs = torch.tensor(degrees).double().log()
    drift = torch.minimum(logs, logs[:, None]) / math.log(4) * priors.log_scale_drift**2
    covariance = drift + priors.log_scale_sd**2 * torch.eye(len(logs))
    return math.log(priors.second_scale) - priors.scale_decay * logs, covariance


def _number(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)
