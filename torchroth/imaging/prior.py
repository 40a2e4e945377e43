"""What a picture's objects have in common, as a prior on which outlines are objects."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchroth.imaging.evidence import INNER, Traits
from torchroth.imaging.filters import TINY

# For log width, log elongation, log strength, inner brightness and the profile's misfit:
LEAST_SPREAD = (0.15, 0.05, 0.15, 0.1, 0.3)
ABOVE = (2.2, 1.8, 0.4, 0.4, 0.5)  # the weight of lying above the usual value
BELOW = (0.9, 1.1, 0.75, 0.5, 0.0)
FEW = 4  # so few objects say little about the rest: the least spread is doubled
FREEDOM = 4  # of the Student t that each follows, so that a clear object may be unlike the rest
TEMPER, TYPICAL = 0.55, 1.8  # the weight of the evidence, and the log odds earned by fitting in
STRENGTH = 1.3  # the weight of log strength, until it is known what is usual


def plain_odds(traits: Traits) -> Tensor:
    """The log odds of each outline before anything is known of the objects."""
    return traits.evidence + STRENGTH * traits.strength.log() - 2


@dataclass(frozen=True)
class Prior:
    """The usual value and spread of each feature, and the usual profile, among weighted objects."""

    centre: Tensor
    spread: Tensor
    profile: Tensor

    @staticmethod
    def fit(traits: Traits, weights: Tensor) -> "Prior":
        profile = weighted_median(traits.profile, weights)
        values = features(traits, profile)
        centre = weighted_median(values, weights)
        spread = 1.4826 * weighted_median((values - centre).abs(), weights)
        count = weights.sum() ** 2 / (weights**2).sum()  # Kish's effective sample size
        least = spread.new_tensor(LEAST_SPREAD) * (1 + FEW / count)
        return Prior(centre, spread.hypot(least), profile)

    @property
    def width(self) -> float:
        return float(self.centre[0].exp())

    @property
    def strength(self) -> float:
        return float(self.centre[2].exp())

    def odds(self, traits: Traits, faint: bool = False) -> Tensor:
        """The log odds of each outline. With `faint`, a weak boundary is not held against it."""
        z = (features(traits, self.profile) - self.centre) / self.spread
        below = z.new_tensor(BELOW)
        if faint:
            below[2:4] = 0
        misfit = torch.where(z > 0, z.new_tensor(ABOVE), below) * (z**2 / FREEDOM).log1p()
        # The border hides an object's size and form.
        misfit[:, :2] *= traits.whole[:, None]
        return TEMPER * traits.evidence + TYPICAL - misfit.sum(-1)


def features(traits: Traits, usual: Tensor) -> Tensor:
    """`(outlines, 5)`: what objects are compared by, given their `usual` profile."""
    form, usual_form = (p - p.mean(-1, keepdim=True) for p in (traits.profile, usual[None]))
    columns = (
        traits.width.log(),
        (traits.radius / traits.width).log(),
        traits.strength.log(),
        traits.profile[:, :INNER].mean(-1) / (usual.max() - usual.min() + TINY),
        (1.02 - functional.cosine_similarity(form, usual_form)).log(),
    )
    return torch.stack(columns, -1)


def weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    """Of each column of `(rows, columns)` values."""
    values, order = values.sort(dim=0, stable=True)
    totals = weights.cpu()[order.cpu()].cumsum(0)  # CUDA has no deterministic running sum
    middle = (totals < totals[-1] / 2).sum(0, keepdim=True)
    return values.gather(0, middle.to(values.device))[0]
