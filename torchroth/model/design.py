"""What a population's members may differ by, beyond chance."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchroth.priors import Priors

NEARLY_SINGLE = 1.25  # shapes in a typical shape's replicate


@dataclass(frozen=True)
class Design:
    """The columns of `Block.design`, and the classes of `Block.spread_class`.

    Attributes:
        fixed: The number of leading columns, for groups, covariates and shared replicates.
        replicates: The number that follow, whose effects have `replicate_variance` times
            the members' covariance.
        spreads: The number of classes. The first has the population's covariance, and each other
            a learnt multiple of it.
        freedom: The degrees of freedom that the fixed effects use up. Their prior is wide on
            purpose, so as in REML (Harville 1974) they say nothing of the covariance.
    """

    fixed: int = 0
    replicates: int = 0
    spreads: int = 1
    freedom: float = 0.0
    replicate_variance: float = 0.0

    @property
    def columns(self) -> int:
        return self.fixed + self.replicates

    def variances(self, priors: Priors) -> Tensor:
        """Each column's effect has this multiple of the members' covariance."""
        each = [priors.effect_sd**2] * self.fixed + [self.replicate_variance] * self.replicates
        return torch.tensor(each, dtype=torch.float64)


def has_random_replicates(groups: np.ndarray, labels: np.ndarray) -> bool:
    """Not if nearly all hold one shape of a group. The few that hold more could not tell their
    variance from the shapes' own, and ignoring them costs little."""
    cell = np.unique(np.stack([groups, labels], 1), axis=0, return_inverse=True)[1].ravel()
    company = np.bincount(groups, np.bincount(cell)[cell]) / np.bincount(groups).clip(1)
    return len(np.unique(labels)) > 1 and bool(company.max() >= NEARLY_SINGLE)
