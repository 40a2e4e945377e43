"""The Pyro model of the points, given their curves. It shares only constants with the kernel."""

import math
from contextlib import AbstractContextManager
from typing import NamedTuple, cast

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth.geometry import harmonic_orders
from torchroth.model.likelihood import GAP_FLOOR, GAP_RAMP, SLIDE
from torchroth.model.points import Points
from torchroth.model.priors import Priors
from torchroth.model.pyro.distributions import Angle, Disc, axial_von_mises


class Scatter(NamedTuple):
    """`(..., shapes, 1, nodes)` complex nodes and their chances; `(..., shapes, 1)` scalars."""

    position: Tensor
    velocity: Tensor
    chance: Tensor
    variance: Tensor
    outlier_share: Tensor
    concentration: Tensor


class CloudModel:
    """One block's clouds, on a grid of `size` nodes. Its methods run inside the shapes' plate."""

    def __init__(self, prefix: str, points: Points, harmonics: int, size: int) -> None:
        device = points.x.device
        self.prefix, self.size, self.slide = prefix, size, SLIDE * 2 * math.pi / size
        self.t = torch.arange(size, dtype=torch.float64, device=device) * (2 * math.pi / size)
        orders = harmonic_orders(harmonics, device)[:, None]
        waves = turn(orders * self.t)
        self.waves = torch.cat([waves, 1j * orders * waves], -1)
        self.present, self.oriented = points.present > 0, points.oriented > 0
        self.incomplete = points.incomplete[:, None, None] > 0
        self.clutter = Disc(points.clutter_radius.double()[:, None])
        x, y = points.x.double(), points.y.double()
        self.xy, self.normal = torch.stack([x, y], -1), None
        features = [torch.ones_like(x), x, y, x * x, x * y, y * y]
        if points.normal_x is not None and points.normal_y is not None:
            self.normal = torch.atan2(points.normal_y.double(), points.normal_x.double())
            axial = [torch.ones_like(x), (2 * self.normal).cos(), (2 * self.normal).sin()]
            features += [self.oriented * term for term in axial]
        self.features = torch.stack(features, -1)

    def scatter(self, curve: Tensor, precision: Tensor, priors: Priors) -> Scatter:
        """Draw how each shape is seen, and weigh its curve by the evenness of its speed."""
        name, number = self.prefix, self.t.new_tensor
        position, velocity = (curve @ self.waves).tensor_split(2, -1)
        weight = speed = velocity.abs()
        unevenness = speed.log().var(-1, correction=0)
        pyro.factor(name + "evenness", -priors.evenness / 2 * unevenness)
        if priors.gaps:
            anywhere = dist.Uniform(number(0.0), 2 * math.pi).expand([priors.gaps])
            centre = pyro.sample(name + "gap_centre", anywhere.to_event(1))
            widths = dist.Normal(*number(priors.gap_half_width)).expand([priors.gaps])
            half = pyro.sample(name + "gap_half_width", widths.to_event(1))
            distance = turn(self.t - centre[..., None]).angle().abs()
            shown = (1 - (half[..., None] - distance) / GAP_RAMP).clamp(0, 1).prod(-2)
            weight = speed * shown.clamp_min(GAP_FLOOR).where(self.incomplete, 1.0)
        share = pyro.sample(name + "outlier_share", dist.Beta(*number(priors.outliers)))
        kappa = pyro.sample(name + "concentration", dist.Gamma(*number(priors.concentration)))
        chance = weight / weight.sum(-1, keepdim=True)
        return Scatter(position, velocity, chance, 1 / precision, share, kappa)

    def sample(self, scatter: Scatter, observed: bool) -> None:
        """Each point's node, of which the one past the grid means an outlier, then the point."""
        name, share = self.prefix, scatter.outlier_share
        stray = share
        if not observed:
            # A cloud declared free of outliers is one in which none happened to be drawn.
            clean = self.clutter.radius == 0
            stray, count = share * ~clean, self.present.sum(-1, keepdim=True)
            pyro.factor(name + "no_outliers", clean * count * (-share).log1p())
        chances = torch.cat([scatter.chance * (1 - stray[..., None]), stray[..., None]], -1)
        with self._plate(), _only(self.present):
            node = pyro.sample(name + "node", dist.Categorical(logits=chances.log()))
            outlier, index = node == self.size, node % self.size
            position, velocity = (
                nodes[..., 0, :].take_along_dim(index, -1) for nodes in scatter[:2]
            )
            mean, tangent = torch.view_as_real(position), torch.view_as_real(velocity)
            variance = scatter.variance[..., None].expand_as(mean)
            if observed:
                near = dist.LowRankMultivariateNormal(
                    mean, self.slide * tangent[..., None], variance
                )
            else:
                slide = pyro.sample(name + "slide", dist.Normal(self.t.new_zeros(()), self.slide))
                near = dist.Normal(mean + slide[..., None] * tangent, variance.sqrt()).to_event(1)
            point = dist.MaskedMixture(outlier, near, self.clutter)
            pyro.sample(name + "point", point, obs=self.xy if observed else None)
            if self.normal is not None:
                upright = axial_von_mises((1j * velocity).angle(), scatter.concentration)
                normal = dist.MaskedMixture(outlier, upright, Angle(self.t.new_tensor(math.pi)))
                with _only(self.oriented):
                    pyro.sample(name + "normal", normal, obs=self.normal if observed else None)

    def observe_summed(self, scatter: Scatter) -> None:
        """The points with their nodes summed out.

        At each node the log density is linear in a point's `features`, so the dense array of
        points by nodes costs one matrix product.
        """
        position, velocity, chance, variance, share, kappa = scatter
        x, y, u, v = position.real, position.imag, velocity.real, velocity.imag
        variance, speed_squared = variance[..., None], u * u + v * v
        along = variance + self.slide**2 * speed_squared
        relief = self.slide**2 / (variance * along)
        xx, xy, yy = 1 / variance - relief * u * u, -relief * u * v, 1 / variance - relief * v * v
        pull_x, pull_y = xx * x + xy * y, xy * x + yy * y
        height = (chance / (2 * math.pi * (variance * along).sqrt())).log()
        terms = [height - (x * pull_x + y * pull_y) / 2, pull_x, pull_y, -xx / 2, -xy, -yy / 2]
        if self.normal is not None:
            constant = -kappa - (math.pi * torch.special.i0e(kappa)).log()
            doubled = -kappa[..., None] * velocity**2 / speed_squared
            terms += [constant[..., None].expand_as(x), doubled.real, doubled.imag]
        inlier = (self.features @ torch.cat(terms, -2)).logsumexp(-1) + (-share).log1p()
        outlier = self.clutter.log_prob(self.xy) - self.oriented.double() * math.log(math.pi)
        with self._plate(), _only(self.present):
            pyro.factor(self.prefix + "point", torch.logaddexp(inlier, outlier + share.log()))

    def _plate(self) -> pyro.plate:
        size = self.present.shape[-1]
        return pyro.plate(self.prefix + "points", size, dim=-1, device=str(self.t.device))


def _only(mask: Tensor) -> AbstractContextManager:
    return pyro.poutine.mask(mask=cast(torch.BoolTensor, mask))
