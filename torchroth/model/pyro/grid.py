"""The sites of points whose t is sampled on a grid: "node", "data" and, with normals, "angle"."""

from dataclasses import dataclass
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Size, Tensor
from torch.distributions import constraints

from torchroth._util.linalg import as_real
from torchroth.geometry.series import on_grid
from torchroth.model.clouds import Clouds
from torchroth.model.grid import GridClouds
from torchroth.model.pyro.hierarchy import DataSites, Latent, Observed, complex_normal


class Nodes(dist.TorchDistribution):
    """Independent categorical draws, one for each entry of `present`, that share their weights.
    `Categorical` would copy the weights for each."""

    arg_constraints: ClassVar = {}  # type: ignore[misc]
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, weights: Tensor, present: Tensor) -> None:
        self.probs = weights / weights.sum(-1, keepdim=True)
        self.present = present
        super().__init__(weights.shape[:-1], present.shape[-1:], validate_args=False)

    def sample(self, sample_shape: Size = Size()) -> Tensor:  # type: ignore[override]  # noqa: B008
        rows = self.probs.expand(*sample_shape, *self.probs.shape).flatten(0, -2)
        return torch.multinomial(rows, self.event_shape[0], True).view(self.shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        probs = self.probs.take_along_dim(value.long(), -1)
        return probs.where(self.present > 0, 1.0).log().sum(-1)


@dataclass(frozen=True)
class GridSites(DataSites[Clouds]):
    """`tied` are the same block's sites if its t is fixed, whose prior of a lone curve holds."""

    grid: GridClouds
    tied: DataSites

    def lone_variances(self, hyper: Tensor) -> Tensor:
        return self.tied.lone_variances(hyper)

    def observed(self, latent: Latent) -> dict[str, Observed]:
        grid = self.grid
        velocity = on_grid(latent.curve, grid.size, 1)
        prior = Nodes(grid.node_weights(velocity), grid.present)
        node = pyro.sample(latent.prefix + "node", prior).long()
        found = {"data": self.likelihood(latent._replace(placement=node))}
        if grid.oriented:
            # Angles are doubled, as a normal may point either way.
            mean = (velocity.gather(-1, node) ** 2).angle()
            law = dist.VonMises(mean, grid.concentration(latent.hyper)[..., None])
            found["angle"] = law.mask(grid.has_normal > 0).to_event(1), (grid.tangents**2).angle()
        return found

    def likelihood(self, latent: Latent) -> Observed:
        """Of the positions, whose `placement` is their nodes."""
        grid = self.grid
        assert latent.placement is not None
        mean = on_grid(latent.curve, grid.size).gather(-1, latent.placement) * grid.present
        variances = grid.variance(latent.hyper)[..., None].where(grid.present > 0, 1.0)
        return complex_normal(mean, variances), as_real(grid.points * grid.present)
