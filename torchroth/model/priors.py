"""The constants of the priors, in standardised units: a shape's radius is about one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Priors:
    """Read by both the Pyro model and the kernel. Pairs are a log-normal's median and log sd.

    Attributes:
        centre_sd: Of a curve's centre.
        first_scale: How far the first level, an ellipse, reaches.
        second_scale, scale_decay: A later level of degree n typically moves the curve by
            `second_scale / n ** scale_decay`.
        log_scale_sd, log_scale_drift: How far each level's log scale strays from that on its own,
            and how far it and all finer ones do together.
        noise, noise_floor: A cloud's noise, and the least that it can be.
        angle_noise: The error of a point's normal, in radians.
        variation_share: Members' deformations, as a share of a lone shape's.
        tangential_share: Their tangential part, as a share of the normal one.
        log_tangential_sd: How far a level's share strays from that.
        least_tangential: The share of the normal variance that the tangential one has at least.
            With less, the central shape would bend to suit the direction of the deformations.
        strength: How many shapes' worth of weight the process has in a population's covariance.
        effect_sd: Of a group's or a covariate's effect, as a multiple of the members' own.
        replicate_sd: Likewise of a replicate's.
        spread_freedom: How firmly groups are taken to vary alike.
        pose_sd: Of what a member's rotation and log scale add to their Procrustes estimates.
        gap_feature, gap_freedom: The Student t height of what a gap may hide, as a share of its
            length: for a lone shape, and for a member.
        gap_tip, gap_lean: Likewise how much further out a gap may run if it turns right round,
            and a lone shape's mean of that, in multiples of it.
        tangential_noise: How many times less a member's point says along the curve than across
            it. Its place along the curve comes from the pilot fit, and is no new evidence.
        tied: The share of a point's two coordinates that its t, being tied to arc length, uses up.
        evenness: How strongly `draw_prior` weighs its draws towards an even speed.
    """

    centre_sd: float = 1.0
    first_scale: tuple[float, float] = (0.7, 0.4)
    second_scale: float = 0.4
    scale_decay: float = 0.75
    log_scale_sd: float = 0.6
    log_scale_drift: float = 0.7
    noise: tuple[float, float] = (0.015, 1.2)
    noise_floor: float = 0.002
    angle_noise: tuple[float, float] = (0.12, 0.7)
    variation_share: float = 0.2
    tangential_share: float = 0.6
    log_tangential_sd: float = 0.7
    least_tangential: float = 0.4
    strength: tuple[float, float] = (20.0, 1.5)
    effect_sd: float = 2.0
    replicate_sd: tuple[float, float] = (0.4, 1.0)
    spread_freedom: float = 6.0
    pose_sd: float = 0.3
    gap_feature: tuple[float, float] = (0.08, 0.012)
    gap_tip: tuple[float, float] = (0.27, 0.04)
    gap_lean: float = 0.35
    gap_freedom: float = 4.0
    tangential_noise: float = 10.0
    tied: float = 0.5
    evenness: float = 400.0

    def level_scales(self, degrees: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The mean of a lone shape's log level scales, and the factor of their covariance."""
        mean, covariance = self._power_law(degrees)
        mean[0], covariance[0], covariance[:, 0] = math.log(self.first_scale[0]), 0, 0
        covariance[0, 0] = self.first_scale[1] ** 2
        return mean, torch.linalg.cholesky(covariance)

    def population(self, degrees: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The same for a population: its log normal scales, its log tangential scales, and the
        log of `strength`."""
        mean, covariance = self._power_law(degrees)
        mean += math.log(self.variation_share)
        # All levels may be larger or smaller together.
        root = torch.linalg.cholesky(covariance + self.log_scale_drift**2)
        own = self.log_tangential_sd * torch.eye(len(mean))
        scales = torch.cat([torch.cat([root, 0 * root], 1), torch.cat([root, own], 1)])
        medians, sds = mean.new_tensor([self.strength]).T
        means = [mean, mean + math.log(self.tangential_share), medians.log()]
        return torch.cat(means), torch.block_diag(scales, sds.diag())

    def spread(self, device: torch.device | str) -> torch.distributions.Gamma:
        """Of a class's precision, as a multiple of the population's."""
        half = torch.tensor(self.spread_freedom / 2, dtype=torch.float64, device=device)
        return torch.distributions.Gamma(half, half, validate_args=False)

    def _power_law(self, degrees: Sequence[int]) -> tuple[Tensor, Tensor]:
        logs = torch.tensor(degrees).double().log()
        drift = torch.minimum(logs, logs[:, None]) / math.log(4) * self.log_scale_drift**2
        covariance = drift + self.log_scale_sd**2 * torch.eye(len(logs))
        return math.log(self.second_scale) - self.scale_decay * logs, covariance
