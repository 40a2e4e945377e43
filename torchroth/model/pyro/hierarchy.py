"""The model of record, in Pyro. The Gibbs kernel is tested against it.

Shapes lie along batch axis -1. A block's sites are named "0.curve", "1.curve" and so on. Complex
numbers appear in sites as interleaved real ones.
"""

from collections.abc import Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_complex, as_real, times
from torchroth.model.block import at_placement
from torchroth.model.clouds import Clouds, SymmetricClouds
from torchroth.model.population import PopulationModel
from torchroth.model.traces import Traces


class Hierarchy:
    """A Pyro model, to be called with no arguments.

    Args:
        population: None if each shape stands alone.
        generative: Whether to draw new data in place of the blocks' own.
    """

    def __init__(
        self,
        blocks: Sequence[Traces | Clouds],
        population: PopulationModel | None = None,
        generative: bool = False,
    ) -> None:
        self.blocks, self.population, self.generative = blocks, population, generative
        self.zeros = blocks[0].error_prior.new_zeros

    def __call__(self) -> None:
        shared = self._shared()
        for index, block in enumerate(self.blocks):
            name = f"{index}."
            with pyro.plate(name + "shapes", len(block), dim=-1, device=str(self.zeros(()).device)):
                hyper = self._standard(name + "hyper", block.dimension)
                curve = self._curve(name, block, hyper, shared)
                placement = self._placement(name, block)
                if isinstance(block, Traces):
                    self._trace(name, block, hyper, curve, placement)
                elif isinstance(block, SymmetricClouds):
                    self._symmetric_cloud(name, block, hyper, curve)
                elif block.design is None:
                    self._lone_cloud(name, block, hyper, curve)
                else:
                    self._member_cloud(name, block, hyper, curve, placement)

    def _placement(self, name: str, block: Traces | Clouds) -> Tensor | None:
        if block.rivals is None:
            return None
        return pyro.sample(name + "placement", dist.Categorical(logits=block.rivals.log_prior))

    def _curve(self, name: str, block: Traces | Clouds, hyper: Tensor, shared: Any) -> Tensor:
        if isinstance(block, SymmetricClouds):
            normal = dist.Normal(0.0, block.real_variances(hyper).sqrt()).to_event(1)
            return as_complex(pyro.sample(name + "curve", normal))
        if self.population is None or block.design is None:
            variances = block.levels.each(block.prior_variances(hyper), block.harmonics)
            return as_complex(pyro.sample(name + "curve", _normal(0 * variances + 0j, variances)))
        central, effects, precision, spreads = shared
        mean = central + (block.design[..., None] * effects).sum(-2)
        own = (spreads * _one_hot(block.spread_class, spreads)).sum(-1)
        precision = precision / own[..., None, None] + self.population.pose_precision
        prior = dist.MultivariateNormal(mean, precision_matrix=precision)
        return as_complex(pyro.sample(name + "curve", prior))

    def _shared(self) -> Any:
        """The central curve, the effects, the members' precision and the classes' spreads."""
        if (model := self.population) is None:
            return None
        hyper = self._standard("hyper", len(model.hyper_mean))
        normal, tangential, strength = model.hyperparameters(hyper)
        mean = torch.linalg.solve(model.central_precision, model.central_score)
        central = pyro.sample(
            "central", dist.MultivariateNormal(mean, precision_matrix=model.central_precision)
        )
        process = model.process_covariance(model.orientation(central), normal, tangential)
        precision, design = pyro.sample("precision", wishart(process, strength)), model.design
        effects, spread = self.zeros(design.columns, model.dimension), self.zeros(0)
        if design.columns:
            effects = pyro.sample("effects", effects_prior(precision, model.effect_variances))
            pyro.factor("restricted", -design.freedom / 2 * precision.logdet())
        if design.spreads > 1:
            prior = dist.InverseGamma(model.spread_prior.concentration, model.spread_prior.rate)
            spread = pyro.sample("spread", prior.expand([design.spreads - 1]).to_event(1))
        whole, spreads = model.basis @ precision @ model.basis.T, pad(spread, (1, 0), value=1.0)
        return model.curves(central), effects @ model.basis.T, (whole + whole.mT) / 2, spreads

    def _trace(
        self,
        name: str,
        block: Traces,
        hyper: Tensor,
        curve: Tensor,
        placement: Tensor | None = None,
    ) -> None:
        """Harmonics past those that the chains hold are summed out."""
        levels, held = block.levels, curve.shape[-1]
        total = block.noise(hyper) + block.prior_variances(hyper)
        noise = levels.each(block.noise(hyper if block.design is None else 0 * hyper))
        variances = torch.cat([noise[..., :held], levels.each(total)[..., held:]], -1)
        mean = pad(curve, (0, variances.shape[-1] - held))
        if block.rivals is not None and placement is not None:
            # The data are as the first placement has them, and the others differ by known shifts.
            data = torch.stack([each.observed for each in block.rivals.blocks], -2)
            shifts = (data - data[..., :1, :])[..., :held]
            mean = mean - pad(at_placement(shifts, placement, 1), (0, mean.shape[-1] - held))
        self._observe(name, _normal(mean, variances), as_real(block.observed))
        pyro.factor(name + "tied", block.tied * total.log() @ (levels.sizes * block.own))

    def _lone_cloud(self, name: str, block: Clouds, hyper: Tensor, curve: Tensor) -> None:
        errors, prior = (
            block.error_variances(hyper),
            block.levels.each(block.prior_variances(hyper)),
        )
        variances = errors[..., None].where(block.present > 0, 1.0)
        mean, seen = times(block.design_matrix, curve[..., None, :]), block.seen * block.present
        self._observe(
            name, _normal(mean.flatten(-2), variances.flatten(-2)), as_real(seen.flatten(-2))
        )
        # The log determinant of the data's covariance, by the matrix determinant lemma.
        matrix = block.information(hyper)[0] + torch.diag_embed(1 / prior)
        log_det = (
            variances.log().sum((-2, -1)) + prior.log().sum(-1) + torch.linalg.slogdet(matrix)[1]
        )
        pyro.factor(name + "tied", block.tied * log_det)

    def _symmetric_cloud(
        self, name: str, block: SymmetricClouds, hyper: Tensor, curve: Tensor
    ) -> None:
        self._member_cloud(name, block, hyper, curve)
        prior = block.real_variances(hyper)
        matrix = block.information(hyper)[0] + torch.diag_embed(1 / prior)
        pyro.factor(name + "tied_curve", block.tied / 2 * (prior.log().sum(-1) + matrix.logdet()))

    def _member_cloud(
        self,
        name: str,
        block: Clouds,
        hyper: Tensor,
        curve: Tensor,
        placement: Tensor | None = None,
    ) -> None:
        errors, (design, data, slides) = block.error_variances(hyper), block.member_rows()
        shift = torch.zeros_like(data)
        if block.rivals is not None and placement is not None:  # as for traces
            designs, rows, _ = zip(*(each.member_rows() for each in block.rivals.blocks))
            design = at_placement(torch.stack(designs, -4), placement, 3)
            shift = at_placement(torch.stack(rows, -3) - data[..., None, :, :], placement, 2)
        variances = (
            errors[..., None].where(block.present.repeat_interleave(2, -1) > 0, 1.0).flatten(-2)
        )
        slides = pad(slides, (0, variances.shape[-1] - slides.shape[-1]))
        mean = (times(design, as_real(curve)[..., None, :]) - shift).flatten(-2)
        normal = dist.LowRankMultivariateNormal(
            mean, slides.mT * errors[..., :1, None].sqrt(), variances
        )
        self._observe(name, normal, data.flatten(-2))
        pyro.factor(name + "tied", block.tied * (block.counts * errors.log()).sum(-1))

    def _observe(self, name: str, distribution: dist.TorchDistribution, data: Tensor) -> None:
        pyro.sample(name + "data", distribution, obs=None if self.generative else data)

    def _standard(self, name: str, size: int) -> Tensor:
        return pyro.sample(name, dist.Normal(self.zeros(size), 1.0).to_event(1))


def wishart(centre: Tensor, strength: Tensor) -> dist.TorchDistribution:
    """Of a precision whose inverse has the mean `centre`, worth `strength` shapes."""
    scale = strength[..., None, None] * (centre + centre.mT) / 2
    return dist.Wishart(strength + centre.shape[-1] + 1, precision_matrix=scale)  # type: ignore[attr-defined]


def effects_prior(precision: Tensor, variances: Tensor) -> dist.TorchDistribution:
    each = precision[..., None, :, :] / variances[..., None, None]
    return dist.MultivariateNormal(torch.zeros_like(each[..., 0]), precision_matrix=each).to_event(
        1
    )


def _one_hot(classes: Tensor | None, like: Tensor) -> Tensor:
    assert classes is not None
    return classes[:, None] == torch.arange(like.shape[-1], device=like.device)


def _normal(mean: Tensor, variances: Tensor) -> dist.TorchDistribution:
    """Of complex numbers, whose real and imaginary parts each have these variances."""
    return dist.Normal(as_real(mean), variances.sqrt().repeat_interleave(2, -1)).to_event(1)
