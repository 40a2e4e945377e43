"""What the kernel asks of a kind of observation. The kinds are in `observations`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from torch import Tensor

from torchroth.inference.metropolis import StepInfo
from torchroth.inference.randomness import Random
from torchroth.inference.state import LevelPriors, MemberPrior, Proposal, Shapes
from torchroth.model.block import Block
from torchroth.model.pyro.hierarchy import DataSites

Data = TypeVar("Data", bound=Block)


@dataclass(frozen=True, eq=False)
class Observation(ABC, Generic[Data]):
    """A block of data, with its Pyro sites and the updates of its shapes under each sort of prior.

    Updates make up to `steps` Metropolis steps on the hyperparameters, and return their acceptance.

    Attributes:
        target_acceptance: What warm-up tunes those steps to.
        cheap: Whether draws cost so little that a population of these is run to a closer goal.
        samples_t: Whether a sweep needs `update_t`.
    """

    block: Data
    target_acceptance: ClassVar[float]
    cheap: ClassVar[bool] = False
    samples_t: ClassVar[bool] = False

    @abstractmethod
    def sites(self) -> DataSites: ...

    @abstractmethod
    def mode(self, shapes: Shapes) -> Proposal:
        """The Gaussian at the mode of one chain's hyperparameters."""

    @abstractmethod
    def checksum(self) -> Tensor:
        """`(shapes, few)` numbers that would differ if the data were laid out otherwise."""

    @abstractmethod
    def update_lone(
        self, shapes: Shapes, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        """Curves and hyperparameters, where each shape has its own scales."""

    @abstractmethod
    def update_members(
        self, shapes: Shapes, prior: MemberPrior, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        """Curves and hyperparameters, given a population."""

    @abstractmethod
    def update_levels(
        self, shapes: Shapes, priors: LevelPriors, interweave: bool, random: Random
    ) -> tuple[Shapes, list[StepInfo]]:
        """Deformations, given a process. It returns each level's acceptance."""

    @abstractmethod
    def update_errors(
        self, shapes: Shapes, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        """Hyperparameters, given the curves."""

    def update_t(self, shapes: Shapes, random: Random) -> Shapes:
        """Each point's t."""
        return shapes

    def information(self, shapes: Shapes) -> tuple[Tensor, Tensor]:
        """The precision that the data give each real curve, and their score. Only a Gaussian
        likelihood has this and the next two, and only interweaving moves ask for them."""
        raise NotImplementedError

    def gradient(self, curves: Tensor, shapes: Shapes) -> Tensor:
        """Of each member's log likelihood, at these real curves."""
        raise NotImplementedError

    def pooled_precision(self, shapes: Shapes, weights: Tensor) -> Tensor:
        """Of a shift that each member takes by its entry of `(chains, shapes)` weights."""
        raise NotImplementedError

    def simplified(self) -> "Observation":
        """What the chains are started on, which must have a mode that is easily reached."""
        return self

    def recorded(self, shapes: Shapes) -> Shapes:
        """The shapes as they are kept, with curves that can be compared at equal t."""
        return shapes

    def drift(self, shapes: Shapes) -> Tensor | float:
        """`(chains, samples)` the sum over the shapes of `Retiming.drift`."""
        return 0.0

    def fine_roughness(self, shapes: Shapes) -> Tensor | float:
        """What harmonics that the chains do not hold add to the mean squared speed."""
        return 0.0
