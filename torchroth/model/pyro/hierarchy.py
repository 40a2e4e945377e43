"""The model of record, in Pyro. The Gibbs kernel is tested against it.

Shapes lie along batch axis -2 and their points along -1. A block's sites are named "0.outline",
"1.outline" and so on. Complex coefficients appear in sites as interleaved real numbers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, turn
from torchroth.errors import TorchrothError
from torchroth.model.levels import Levels
from torchroth.model.likelihood import Grid
from torchroth.model.points import Points
from torchroth.model.priors import Priors
from torchroth.model.pyro.cloud import CloudModel
from torchroth.model.pyro.distributions import Angle, Posing

FORMS = ("generative", "collapsed", "marginal")


class Layout(Protocol):
    """Shapes that share degrees and a grid."""

    @property
    def points(self) -> Points: ...
    @property
    def levels(self) -> Levels: ...
    @property
    def grid(self) -> Grid: ...


class _Population(NamedTuple):
    means: Tensor
    spreads: Tensor
    loadings: Tensor
    noise_rate: Tensor


class Hierarchy:
    """A Pyro model, to be called with no arguments.

    Args:
        blocks: The shapes.
        groups: The number of groups in the population, or 0 if each shape stands alone.
        form: "generative" draws every level's deformations, and new points in place of those
            given. "collapsed" observes the points, with deformations, scores and slides summed
            out. "marginal" also sums out each point's node, which leaves NUTS only continuous
            sites, unless `priors.mirror` is set. NUTS's `jit_compile` needs
            `torch.jit.optimized_execution(False)`: the optimiser fails on complex numbers.
    """

    def __init__(
        self, blocks: Sequence[Layout], priors: Priors, groups: int = 0, form: str = "collapsed"
    ) -> None:
        if form not in FORMS:
            raise TorchrothError(f"form must be one of {', '.join(FORMS)}, not {form!r}")
        self.blocks, self.priors, self.groups, self.form = blocks, priors, groups, form
        self.generative = form == "generative"
        self.number = blocks[0].levels.orders.new_tensor
        self.clouds = [
            CloudModel(f"{index}.", block.points, block.levels.harmonics, block.grid.size)
            for index, block in enumerate(blocks)
        ]

    def __call__(self) -> None:
        priors = self.priors
        population = self._population(self.blocks[0].levels) if self.groups else None
        if priors.shared_noise:
            count = torch.cat([block.points.count for block in self.blocks]).double().sum()
            shared = pyro.sample(
                "precision", dist.Gamma(priors.noise[0], priors.noise_rate(priors.noise[1], count))
            )
        for block, cloud in zip(self.blocks, self.clouds):
            name, points = cloud.prefix, block.points
            with self._plate(name + "shapes", len(points.group)):
                if population is None:
                    outline, rate = self._lone(name, block.levels), self.number(priors.noise[1])
                else:
                    outline, rate = self._member(name, block, population), population.noise_rate
                centre = self._normal(name + "centre", self.number([0, 0]), priors.centre_sd)
                if priors.shared_noise:
                    precision = shared * (2 * points.log_size[:, None]).exp()
                else:
                    shape, floor = priors.noise_prior(0.0, points)
                    each = dist.Gamma(shape[:, None], rate + floor[:, None])
                    precision = pyro.sample(name + "precision", each)
                curve = torch.cat([as_complex(centre), outline], -1)
                scatter = cloud.scatter(curve, precision, priors)
                if self.form == "marginal":
                    cloud.observe_summed(scatter)
                else:
                    cloud.sample(scatter, observed=not self.generative)

    def _population(self, levels: Levels) -> _Population:
        priors, number = self.priors, self.number
        scales = self._scales("central_log_scales", levels)
        central = self._from_point("central", levels, scales)
        spreads = levels.spreads(self._normal("variation", *priors.variation(levels)))
        log_scale = pyro.sample("log_group_scale", dist.Normal(*number(priors.log_group_scale)))
        with self._plate("groups", self.groups):
            means = central.expand(torch.broadcast_shapes(central.shape, (self.groups, 1, 1)))
            if self.groups > 1:
                scaled = spreads * log_scale.exp()[..., None]
                means = central + self._change("offsets", levels, central, scaled)
        with self._plate("patterns", priors.rank):
            weak = pyro.sample("loading_precision", dist.Gamma(*number(priors.loading_precision)))
            loadings = self._change("loadings", levels, central, spreads / weak.sqrt()[..., None])
        typical = dist.Normal(number(math.log(priors.noise[1])), priors.log_noise_rate_sd)
        rate = pyro.sample("log_noise_rate", typical).exp()
        return _Population(means, spreads, as_real(loadings)[..., None, None, :, 0, :], rate)

    def _lone(self, name: str, levels: Levels) -> Tensor:
        scales = self._scales(name + "log_scales", levels)
        pyro.factor(name + "restore_scales", self.priors.restore_scales(levels, scales)[0])
        if not self.generative:
            return self._pinned(name, self._from_point(name + "outline", levels, scales))
        outline = self._from_point(name + "unphased", levels, scales)
        return self._phased(name, outline, levels)

    def _member(self, name: str, block: Layout, population: _Population) -> Tensor:
        priors, levels, (means, spreads, loadings, _) = self.priors, block.levels, population
        mean, circle = means.index_select(-3, block.points.group), Angle(self.number(2 * math.pi))
        size = dist.Normal(*priors.pose_size(block.points.log_size.double()[:, None]))
        similarity = pyro.sample(name + "log_scale", size).exp()
        similarity = (similarity * turn(pyro.sample(name + "rotation", circle)))[..., None]
        mirrored = self.number(0.0)
        if priors.mirror:
            mirrored = pyro.sample(name + "mirrored", dist.Bernoulli(self.number(0.5)))
        if self.generative:
            scores = self._normal(name + "scores", self.number([0] * priors.rank), 1.0)
            base = mean + as_complex((scores[..., None] * loadings).sum(-2))
            aligned = base + self._change(name + "local", levels, base, spreads)
            posed = Posing(similarity, mirrored)(as_real(aligned))
            return self._phased(name, as_complex(posed), levels)
        phase = pyro.sample(name + "phase", circle)
        posing = Posing(similarity * turn(levels.orders * phase[..., None]), mirrored)
        root = torch.linalg.cholesky(_covariance(levels, spreads) + loadings.mT @ loadings)
        aligned = dist.MultivariateNormal(as_real(mean), scale_tril=root)
        outline = pyro.sample(name + "outline", dist.TransformedDistribution(aligned, posing))
        return self._pinned(name, as_complex(outline))

    def _from_point(self, name: str, levels: Levels, log_scales: Tensor) -> Tensor:
        spreads = levels.spreads(log_scales)
        if self.generative:
            return self._change(name, levels, 0j * levels.orders, spreads)
        # Control points that all vary alike leave the harmonics independent.
        sd = (spreads**2 @ levels.reach.abs().square().T).sqrt().repeat_interleave(2, -1)
        return as_complex(self._normal(name, torch.zeros_like(sd), sd))

    def _change(self, name: str, levels: Levels, base: Tensor, spreads: Tensor) -> Tensor:
        """What one run of the shape process adds to `base`."""
        if not self.generative:
            covariance = _covariance(levels, spreads)
            normal = dist.MultivariateNormal(torch.zeros_like(covariance[..., 0]), covariance)
            return as_complex(pyro.sample(name, normal))
        sds = [spreads[..., span].repeat_interleave(2, -1) for span in levels.spans]
        parts = [self._normal(f"{name}.level{i}", 0 * sd, sd) for i, sd in enumerate(sds)]
        change = levels.deform(base, as_complex(torch.cat(parts, -1)))[-1] - base
        return as_complex(pyro.deterministic(name, as_real(change), event_dim=1))

    def _phased(self, name: str, outline: Tensor, levels: Levels) -> Tensor:
        """Start t where the first harmonic's angle takes a von Mises value."""
        angle = pyro.sample(name + "first_angle", self._first_angle())
        phase = (outline[..., 0].angle() - angle).remainder(2 * math.pi)
        pyro.deterministic(name + "phase", phase, event_dim=0)
        outline = outline * turn(levels.orders * phase[..., None])
        return as_complex(pyro.deterministic(name + "outline", as_real(outline), event_dim=1))

    def _pinned(self, name: str, outline: Tensor) -> Tensor:
        """The density that `_phased` adds: the angle would otherwise be uniform."""
        density = self._first_angle().log_prob(outline[..., 0].angle())
        pyro.factor(name + "first_angle", density + math.log(2 * math.pi))
        return outline

    def _first_angle(self) -> dist.VonMises:
        return dist.VonMises(*self.number([0.0, self.priors.phase_concentration]))

    def _scales(self, name: str, levels: Levels) -> Tensor:
        return self._normal(name, self.priors.outline_scales(levels), self.priors.log_scale_sd)

    def _normal(self, name: str, mean: Tensor, spread: Tensor | float) -> Tensor:
        return pyro.sample(name, dist.Normal(mean, spread).to_event(1))

    def _plate(self, name: str, size: int) -> pyro.plate:
        return pyro.plate(name, size, dim=-2, device=str(self.blocks[0].levels.orders.device))


def _covariance(levels: Levels, spreads: Tensor) -> Tensor:
    """Of a real outline. An isotropic deformation is the same in any frame, so none is needed."""
    moves = levels.reach.T * spreads[..., None]
    rows = as_real(torch.cat([moves, 1j * moves], -2))
    return rows.mT @ rows
