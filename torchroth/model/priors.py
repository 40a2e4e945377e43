"""The constants of the priors, in standardised units: a shape's radius is about one."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchroth.model.levels import PROFILE_HARMONICS, Levels
from torchroth.model.points import Points

SPEED_GROWTH = 0.5
ELLIPSE_SPEED = 1.1  # of a standardised curve's first level


@dataclass(frozen=True)
class Priors:
    """Read by both the Pyro model and the kernel. Pairs are a distribution's two parameters."""

    centre_sd: float = 1.0
    first_scale: float = 0.7
    second_scale: float = 0.4
    scale_decay: float = 0.75
    log_scale_sd: float = 1.25
    noise: tuple[float, float] = (1.0, 2e-4)
    noise_floor: float = 0.002
    outliers: tuple[float, float] = (0.5, 15.0)
    concentration: tuple[float, float] = (3.0, 0.12)
    gaps: int = 3
    gap_half_width: tuple[float, float] = (-1.0, 0.9)
    phase_concentration: float = 2500.0
    evenness: float = 400.0

    variation_share: float = 0.25
    profile_sd: float = 0.25
    rank: int = 3
    loading_precision: tuple[float, float] = (1.0, 0.1)
    log_group_scale: tuple[float, float] = (-1.0, 1.5)
    log_noise_rate_sd: float = 2.5
    log_size_sd: float = 0.5

    shared_noise: bool = False
    keep_scale: bool = False
    mirror: bool = False

    def without_patterns(self) -> "Priors":
        """Shapes vary alike all round the boundary, and nothing varies together."""
        return replace(self, profile_sd=0.01, rank=1, loading_precision=(1e4, 1.0))

    def outline_scales(self, levels: Levels) -> Tensor:
        """Prior means of the log level scales of a lone or central shape."""
        finer = self._power_law(levels)[1:]
        return torch.cat([finer.new_full((1,), math.log(self.first_scale)), finer])

    def variation(self, levels: Levels) -> tuple[Tensor, Tensor]:
        """Prior means and spreads of a population's log level scales, then of its profile."""
        scales = self._power_law(levels) + math.log(self.variation_share)
        profile = scales.new_zeros(2 * PROFILE_HARMONICS)
        spreads = [torch.full_like(scales, self.log_scale_sd), profile + self.profile_sd]
        return torch.cat([scales, profile]), torch.cat(spreads)

    def restore_scales(self, levels: Levels, log_scales: Tensor) -> tuple[Tensor, Tensor]:
        """A log factor for a lone shape, and its gradient, that undoes a side effect of `evenness`.

        Larger scales give less even curves, so favouring even ones would also shrink the scales,
        and with them the bands. This is one over a Gaussian approximation to that effect.
        """
        # Harmonic -1 only turns and scales a circle, which leaves its speed even.
        slopes = levels.spectra * (levels.orders * (levels.orders != -1)) ** 2
        parts = (2 * log_scales).exp()[..., None] * slopes
        # Evenness is relative to the mean speed, which grows a little with the finer levels.
        finer = SPEED_GROWTH * levels.log_degrees[:, None].sign()
        parts = parts / (ELLIPSE_SPEED**2 + (finer * parts).sum((-2, -1), keepdim=True))
        total = 1 + self.evenness * parts.sum(-2, keepdim=True)
        held = finer * (1 - 1 / total).sum(-1, keepdim=True)
        return total.log().sum((-2, -1)) / 2, (parts * (self.evenness / total - held)).sum(-1)

    def pose_size(self, log_size: Tensor) -> tuple[Tensor, float]:
        """Mean and spread of a pose's log scale. Kept scale pins it to the input's units."""
        if self.keep_scale:
            return -log_size, 0.003
        return torch.zeros_like(log_size), self.log_size_sd

    def noise_rate(self, rate: Tensor | float, count: Tensor) -> Tensor:
        """The Gamma rate of the noise precision. Its second term keeps exact points from
        driving the noise below what the grid resolves, however many they are."""
        return rate + count * self.noise_floor**2

    def noise_prior(self, rate: Tensor | float, points: Points) -> tuple[Tensor, Tensor]:
        """The Gamma shape and rate of each shape's own noise precision. A stated noise counts as
        one more residual of that size for each point."""
        count = points.count.double()
        stated = 0 * count if points.stated_noise is None else points.stated_noise
        shape = self.noise[0] + count * stated.sign() / 2
        return shape, self.noise_rate(rate, count) + count * stated**2 / 2

    def _power_law(self, levels: Levels) -> Tensor:
        return math.log(self.second_scale) - self.scale_decay * levels.log_degrees
