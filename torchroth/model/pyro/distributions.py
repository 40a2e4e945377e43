"""The few distributions that the Pyro model needs and Pyro lacks."""

import math
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from torchroth._util.linalg import as_complex, as_real, turn
from torchroth.model.points import IMPOSSIBLE

SCALAR = torch.Size()


class Angle(dist.TorchDistribution):
    """Uniform over one period. Any real value stands for an angle, so NUTS meets no seam."""

    arg_constraints: ClassVar[dict] = {}  # type: ignore[misc]
    support = constraints.real

    def __init__(self, period: Tensor) -> None:
        self.period = period
        super().__init__(period.shape)

    def sample(self, sample_shape: torch.Size = SCALAR) -> Tensor:  # type: ignore[override]
        period = self.period.expand(self.shape(sample_shape))
        return period * torch.rand_like(period)

    def log_prob(self, value: Tensor) -> Tensor:
        return 0 * value - self.period.log()


class Disc(dist.TorchDistribution):
    """Uniform on a disc about the origin."""

    arg_constraints: ClassVar[dict] = {}  # type: ignore[misc]
    support = constraints.real_vector

    def __init__(self, radius: Tensor) -> None:
        self.radius = radius
        super().__init__(radius.shape, torch.Size([2]))

    def sample(self, sample_shape: torch.Size = SCALAR) -> Tensor:  # type: ignore[override]
        radius = self.radius.expand((*sample_shape, *self.batch_shape))
        area, share = torch.rand_like(radius), torch.rand_like(radius)
        return torch.view_as_real(radius * area.sqrt() * turn(2 * math.pi * share))

    def log_prob(self, value: Tensor) -> Tensor:
        inside = value.norm(dim=-1) < self.radius
        return torch.where(inside, -(math.pi * self.radius**2).log(), IMPOSSIBLE)


def axial_von_mises(axis: Tensor, concentration: Tensor) -> dist.TransformedDistribution:
    """The angle of a line, which has no front or back: twice that angle is von Mises."""
    doubled = dist.VonMises(2 * axis, concentration)
    return dist.TransformedDistribution(doubled, dist.transforms.AffineTransform(0.0, 0.5))


class Posing(dist.transforms.Transform):
    """Mirror a real outline where asked, then multiply each harmonic by a complex factor."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, factors: Tensor, mirrored: Tensor) -> None:
        super().__init__()
        self.factors, self.handedness = factors, (1 - 2 * mirrored)[..., None]

    def _call(self, x: Tensor) -> Tensor:
        return as_real(self._mirror(as_complex(x)) * self.factors)

    def _inverse(self, y: Tensor) -> Tensor:
        return as_real(self._mirror(as_complex(y) / self.factors))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return 2 * self.factors.abs().log().sum(-1)

    def _mirror(self, outline: Tensor) -> Tensor:
        return outline.real + 1j * self.handedness * outline.imag
