"""The model of record, in Pyro: a prior's sites, and then each block's.

Shapes lie along batch axis -1. A block's sites are named "0.curve", "1.curve" and so on. Complex
numbers appear in sites as interleaved real ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import pyro
import pyro.distributions as dist
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.model.block import Block

Data = TypeVar("Data", bound=Block)
Observed = tuple[dist.TorchDistribution, Tensor]


class Latent(NamedTuple):
    """What a block's data depend on. `prefix` starts the names of its sites."""

    prefix: str
    hyper: Tensor
    curve: Tensor
    placement: Tensor | None


@dataclass(frozen=True)
class DataSites(ABC, Generic[Data]):
    """A kind of observation's part of the model."""

    block: Data

    @abstractmethod
    def likelihood(self, latent: Latent) -> Observed:
        """The data's distribution, and their value. It may add sites and factors of its own."""

    def observed(self, latent: Latent) -> dict[str, Observed]:
        """Every observed site, by name."""
        return {"data": self.likelihood(latent)}

    def lone_variances(self, hyper: Tensor) -> Tensor:
        """`(..., shapes, 4K + 2)` of a real curve that stands alone."""
        block = self.block
        variances = block.levels.each(block.prior_variances(hyper), block.harmonics)
        return variances.repeat_interleave(2, -1)


CurveSite = Callable[[str, DataSites, Tensor], Tensor]
"""Samples a block's complex curves, given the prefix of its sites and its hyperparameters."""

PriorSites = Callable[[], CurveSite]
"""Samples what all shapes share."""


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A Pyro model, to be called with no arguments. If `generative`, it draws new data in place
    of the blocks' own."""

    prior: PriorSites
    data: Sequence[DataSites]
    generative: bool = False

    def zeros(self, *size: int) -> Tensor:
        return self.data[0].block.error_prior.new_zeros(size)

    def __call__(self) -> None:
        curve_site = self.prior()
        device = str(self.zeros().device)
        for index, sites in enumerate(self.data):
            prefix = f"{index}."
            block = sites.block
            with pyro.plate(prefix + "shapes", len(block), dim=-1, device=device):
                hyper = standard_normal(prefix + "hyper", self.zeros(block.dimension))
                curve = curve_site(prefix, sites, hyper)
                placement = None
                if block.rivals is not None:
                    choice = dist.Categorical(logits=block.rivals.log_prior)
                    placement = pyro.sample(prefix + "placement", choice)
                observed = sites.observed(Latent(prefix, hyper, curve, placement))
                for name, (law, value) in observed.items():
                    pyro.sample(prefix + name, law, obs=None if self.generative else value)


def standard_normal(name: str, zeros: Tensor) -> Tensor:
    return pyro.sample(name, dist.Normal(zeros, 1.0).to_event(1))


def complex_normal(mean: Tensor, variances: Tensor) -> dist.TorchDistribution:
    """Of complex numbers, whose real and imaginary parts each have these variances."""
    return dist.Normal(as_real(mean), variances.sqrt().repeat_interleave(2, -1)).to_event(1)
