"""A prior as a function of standard normals, which is how the chains and the Pyro model hold
hyperparameters (Papaspiliopoulos, Roberts and Sköld 2007)."""

import math
from dataclasses import dataclass
from functools import singledispatch
from typing import Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal

MOST_SDS = 7.0  # further out, the normal distribution function rounds to one


class Noncentred(Protocol):
    def __call__(self, standard: Tensor) -> Tensor:
        """Values that have the prior's distribution, if `standard` are standard normal."""

    def pull_back(self, standard: Tensor, gradient: Tensor) -> Tensor:
        """A gradient in those values, as one in `standard`."""


@dataclass(frozen=True)
class Quantiles:
    """For independent values of any family that has a quantile function."""

    law: Distribution

    def __call__(self, standard: Tensor) -> Tensor:
        return self.law.icdf(torch.special.ndtr(standard.clamp(-MOST_SDS, MOST_SDS)))

    def pull_back(self, standard: Tensor, gradient: Tensor) -> Tensor:
        log_normal = -(standard**2 + math.log(2 * math.pi)) / 2
        slope = (log_normal - self.law.log_prob(self(standard))).exp()
        return gradient * slope.nan_to_num(0.0, 0.0)  # a fixed value has no density


@dataclass(frozen=True)
class Scaled:
    law: Normal

    def __call__(self, standard: Tensor) -> Tensor:
        return self.law.loc + self.law.scale * standard

    def pull_back(self, standard: Tensor, gradient: Tensor) -> Tensor:
        return gradient * self.law.scale


@dataclass(frozen=True)
class Correlated:
    law: MultivariateNormal

    def __call__(self, standard: Tensor) -> Tensor:
        return self.law.loc + standard @ self.law.scale_tril.T

    def pull_back(self, standard: Tensor, gradient: Tensor) -> Tensor:
        return gradient @ self.law.scale_tril


@singledispatch
def noncentred(law: Distribution) -> Noncentred:
    return Quantiles(law)


noncentred.register(Normal, Scaled)
noncentred.register(MultivariateNormal, Correlated)
