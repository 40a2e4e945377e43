"""The model of record where shapes are draws of the paper's shape process."""

from collections.abc import Sequence
from typing import Any

import pyro
import pyro.distributions as dist
from torch import Tensor

from torchroth.model.clouds import Clouds
from torchroth.model.process import ProcessModel
from torchroth.model.pyro.hierarchy import Hierarchy, effects_prior, wishart
from torchroth.model.traces import Traces


class ProcessHierarchy(Hierarchy):
    """A level's sites end in its number: "mean_0", "precision_0", "0.deformations_0"."""

    def __init__(
        self, blocks: Sequence[Traces | Clouds], process: ProcessModel, generative: bool = False
    ) -> None:
        super().__init__(blocks, None, generative)
        self.process = process

    def _shared(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Each level's mean, effects and precision."""
        model, levels = self.process, []
        means = model.cascade.split(model.mean)
        if not model.learnt:
            return [(m, self.zeros(0, len(m)), p) for m, p in zip(means, model.precisions)]
        for r, (mean, centre) in enumerate(zip(means, model.covariances)):
            precision = pyro.sample(
                f"precision_{r}", wishart(centre, model.strength + self.zeros(()))
            )
            prior = dist.MultivariateNormal(mean, precision_matrix=model.mean_weight * precision)
            effects = self.zeros(model.design.columns, len(mean))
            if len(effects):
                effects = pyro.sample(
                    f"effects_{r}", effects_prior(precision, model.effect_variances)
                )
                pyro.factor(f"restricted_{r}", -model.design.freedom / 2 * precision.logdet())
            levels.append((pyro.sample(f"mean_{r}", prior), effects, precision))
        return levels

    def _curve(self, name: str, block: Traces | Clouds, hyper: Tensor, shared: Any) -> Tensor:
        assert block.design is not None
        deformations = []
        for r, (mean, effects, precision) in enumerate(shared):
            own = mean + (block.design[..., None] * effects).sum(-2)
            prior = dist.MultivariateNormal(own, precision_matrix=precision)
            deformations.append(pyro.sample(f"{name}deformations_{r}", prior))
        return self.process.cascade.curve(self.process.cascade.grow(deformations))
