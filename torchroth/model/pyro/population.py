"""The sites of a population and of its members' curves."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_complex
from torchroth.model.population import PopulationModel
from torchroth.model.pyro.hierarchy import CurveSite, DataSites, standard_normal


def population_sites(model: PopulationModel) -> CurveSite:
    design = model.design
    zeros = model.origin.new_zeros
    hyper = standard_normal("hyper", zeros(model.hyper_size))
    normal, tangential, strength = model.hyperparameters(hyper)
    mean = torch.linalg.solve(model.central_precision, model.central_score)
    central = pyro.sample(
        "central", dist.MultivariateNormal(mean, precision_matrix=model.central_precision)
    )
    process = model.process_covariance(model.orientation(central), normal, tangential)
    precision = pyro.sample("precision", wishart(process, strength))
    effects = zeros(0, model.dimension)
    if design.columns:
        effects = pyro.sample("effects", effects_prior(precision, model.effect_variances))
        pyro.factor("restricted", -design.freedom / 2 * precision.logdet())
    spreads = None
    if design.spreads > 1:
        spread = pyro.sample("spread", model.spread_prior.expand([design.spreads - 1]).to_event(1))
        spreads = pad(spread, (1, 0), value=1.0)
    whole = model.basis @ precision @ model.basis.T
    curves = model.curves(central)
    return member_site(curves, effects @ model.basis.T, whole, model.pose_precision, spreads)


def member_site(
    central: Tensor,
    effects: Tensor,
    precision: Tensor,
    pose_precision: Tensor,
    spreads: Tensor | None,
) -> CurveSite:
    """All are of real curves. `spreads` are the classes' multiples of the covariance."""

    def curve(prefix: str, sites: DataSites, hyper: Tensor) -> Tensor:
        block = sites.block
        mean = central + (block.design[..., None] * effects).sum(-2)
        own = (precision + precision.mT) / 2
        if spreads is not None:
            classes = torch.arange(spreads.shape[-1], device=spreads.device)
            spread = spreads.where(block.spread_class[:, None] == classes, 0.0).sum(-1)
            own = own / spread[..., None, None]
        normal = dist.MultivariateNormal(mean, precision_matrix=own + pose_precision)
        return as_complex(pyro.sample(prefix + "curve", normal))

    return curve


def wishart(centre: Tensor, strength: Tensor) -> dist.TorchDistribution:
    """Of a precision whose inverse has the mean `centre`, worth `strength` shapes."""
    scale = strength[..., None, None] * (centre + centre.mT) / 2
    return dist.Wishart(strength + centre.shape[-1] + 1, precision_matrix=scale)  # type: ignore[attr-defined]


def effects_prior(precision: Tensor, variances: Tensor) -> dist.TorchDistribution:
    each = precision[..., None, :, :] / variances[..., None, None]
    normal = dist.MultivariateNormal(torch.zeros_like(each[..., 0]), precision_matrix=each)
    return normal.to_event(1)
