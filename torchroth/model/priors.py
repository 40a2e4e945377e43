"""The priors, declared once as Pyro distributions. The kernel reads their parameters."""

import math
from collections.abc import Sequence
from functools import cache

import pyro.distributions as dist
import torch
from torch import Tensor

from torchroth.priors import Priors as Priors

GAP_MODES = 3
UNIT_EVENNESS = 40_000  # at which a point would say as much along the curve as across it


@cache
def log_normal(pair: tuple[float, float]) -> dist.LogNormal:
    return dist.LogNormal(_number(math.log(pair[0])), _number(pair[1]))


@cache
def log_moments(pair: tuple[float, float]) -> tuple[float, float]:
    """The mean and sd of a log-normal's log."""
    return float(log_normal(pair).loc), float(log_normal(pair).scale)


@cache
def level_scales(priors: Priors, degrees: tuple[int, ...]) -> dist.MultivariateNormal:
    """Of the logs of how far a lone shape's levels move its curve."""
    mean, covariance = _power_law(priors, degrees)
    first = log_normal(priors.first_scale)
    mean[0], covariance[0], covariance[:, 0] = first.loc, 0, 0
    covariance[0, 0] = first.scale**2
    return dist.MultivariateNormal(mean, covariance)


@cache
def member_scales(priors: Priors, degrees: tuple[int, ...]) -> dist.MultivariateNormal:
    """Likewise of a population's normal deformations. All may be larger or smaller together."""
    mean, covariance = _power_law(priors, degrees)
    mean = mean + math.log(priors.variation_share)
    return dist.MultivariateNormal(mean, covariance + priors.log_scale_drift**2)


def population_hyperparameters(priors: Priors, degrees: tuple[int, ...]) -> dist.MultivariateNormal:
    """Of the log normal scales, the log tangential scales, and the log strength."""
    normal, share = member_scales(priors, degrees), log_normal(priors.tangential_share)
    root, own = normal.scale_tril, share.scale * torch.eye(len(degrees))
    scales = torch.cat([torch.cat([root, 0 * root], 1), torch.cat([root, own], 1)])
    strength = log_normal(priors.strength)
    mean = torch.cat([normal.loc, normal.loc + share.loc, strength.loc[None]])
    return dist.MultivariateNormal(mean, scale_tril=torch.block_diag(scales, strength.scale))


def spread(priors: Priors, device: torch.device | str) -> dist.Gamma:
    """Of a class's precision, as a multiple of the population's."""
    half = _number(priors.spread_freedom / 2).to(device)
    return dist.Gamma(half, half, validate_args=False)


def gap_heights(
    priors: Priors, informed: bool
) -> tuple[dist.MultivariateStudentT, dist.MultivariateStudentT]:
    """Of what a gap may hide, as shares of its length: lobes of `GAP_MODES` widths, and how much
    further out it runs if it turns right round. They are lower if other evidence is `informed`."""
    feature = priors.member_gap_feature if informed else priors.gap_feature
    tip = priors.member_gap_tip if informed else priors.gap_tip
    lobes = (feature + 1e-12) / torch.arange(1, GAP_MODES + 1).double()
    lean = _number(0 if informed else priors.gap_lean * tip)[None]
    return (
        dist.MultivariateStudentT(priors.gap_freedom, 0 * lobes, lobes.diag()),
        dist.MultivariateStudentT(priors.gap_freedom, lean, _number(tip + 1e-12)[None, None]),
    )


def along_weight(priors: Priors) -> float:
    """How much a member's point says along the curve, beside across it. Its place along the curve
    comes from the pilot fit, and is evidence only so far as t must run evenly."""
    return min(priors.evenness / UNIT_EVENNESS, 1) ** 0.5


def _power_law(priors: Priors, degrees: Sequence[int]) -> tuple[Tensor, Tensor]:
    logs = torch.tensor(degrees).double().log()
    drift = torch.minimum(logs, logs[:, None]) / math.log(4) * priors.log_scale_drift**2
    covariance = drift + priors.log_scale_sd**2 * torch.eye(len(logs))
    return math.log(priors.second_scale) - priors.scale_decay * logs, covariance


def _number(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)
