"""The sites of the paper's shape process, and of shapes that are its draws.

A level's sites end in its number: "mean_0", "precision_0", "0.deformations_0".
"""

import pyro
import pyro.distributions as dist
from torch import Tensor

from torchroth.model.process import ProcessModel
from torchroth.model.pyro.hierarchy import CurveSite, DataSites
from torchroth.model.pyro.population import effects_prior, wishart


def process_sites(model: ProcessModel) -> CurveSite:
    levels = [_level(model, r) for r in range(len(model.covariances))]

    def curve(prefix: str, sites: DataSites, hyper: Tensor) -> Tensor:
        deformations = []
        for r, (mean, effects, precision) in enumerate(levels):
            own = mean + (sites.block.design[..., None] * effects).sum(-2)
            prior = dist.MultivariateNormal(own, precision_matrix=precision)
            deformations.append(pyro.sample(f"{prefix}deformations_{r}", prior))
        return model.cascade.curve(model.cascade.grow(deformations))

    return curve


def _level(model: ProcessModel, r: int) -> tuple[Tensor, Tensor, Tensor]:
    """Its mean, effects and precision."""
    mean = model.cascade.split(model.mean)[r]
    effects = mean.new_zeros(0, len(mean))
    if not model.learnt:
        return mean, effects, model.precisions[r]
    strength = mean.new_full((), model.strength)
    precision = pyro.sample(f"precision_{r}", wishart(model.covariances[r], strength))
    if model.design.columns:
        effects = pyro.sample(f"effects_{r}", effects_prior(precision, model.effect_variances))
        pyro.factor(f"restricted_{r}", -model.design.freedom / 2 * precision.logdet())
    prior = dist.MultivariateNormal(mean, precision_matrix=model.mean_weight * precision)
    return pyro.sample(f"mean_{r}", prior), effects, precision
