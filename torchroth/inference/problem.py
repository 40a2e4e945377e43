"""What the chains are given: observations, and a prior that offers moves. See `priors`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth._util.threads import in_parallel
from torchroth.inference.metropolis import StepInfo
from torchroth.inference.observation import Observation
from torchroth.inference.randomness import Random
from torchroth.inference.state import Proposal, Shear, State, Tuning
from torchroth.model.design import Design
from torchroth.model.pyro.hierarchy import PriorSites

SETTLING_SWEEPS = 8

Value = TypeVar("Value")
Model = TypeVar("Model")


def _alone(part: Tensor) -> Tensor:
    return part


@dataclass(frozen=True)
class Problem(Generic[Model]):
    """Attributes:
    observations: This process's shapes, a block in each.
    count: The number of shapes in all processes, over which `total` sums a tensor.
    doubtful: The number of those that have rival placements.
    """

    observations: tuple[Observation, ...]
    count: int
    prior: "ShapePrior[Model]"
    total: Callable[[Tensor], Tensor] = _alone
    doubtful: int = 0

    @property
    def model(self) -> Model:
        return self.prior.model

    @cached_property
    def blocks(self) -> tuple[Any, ...]:
        return tuple(observation.block for observation in self.observations)

    @property
    def device(self) -> torch.device:
        return self.blocks[0].error_prior.device

    @cached_property
    def design(self) -> Tensor:
        return torch.cat([block.design for block in self.blocks if block.design is not None])

    def each(self, function: Callable[..., Value], *more: Iterable[Any]) -> list[Value]:
        """`function` of each observation and its item of `more`, in threads if on the CPU."""
        mapped: Any = in_parallel if self.device.type == "cpu" else map
        return list(mapped(function, self.observations, *more))

    def simplified(self) -> "Problem[Model]":
        return replace(self, observations=tuple(seen.simplified() for seen in self.observations))

    def recorded(self, state: State) -> State:
        pairs = zip(self.observations, state.blocks)
        return replace(state, blocks=tuple(seen.recorded(shapes) for seen, shapes in pairs))

    def sum(self, function: Callable[..., Tensor], *more: Iterable[Any]) -> Tensor:
        """The sum of `each` over all processes."""
        return self.total(reduce(add, self.each(function, *more)))


@dataclass(frozen=True)
class Context(Generic[Model]):
    """All that a move is given beside the state. `Kernel` explains the rest."""

    problem: Problem[Model]
    tuning: Tuning
    streams: tuple[Random, ...]
    common: Random
    steps: int
    shape_steps: int


@dataclass(frozen=True)
class MoveInfo:
    """A move's acceptance. An exact draw has none to report.

    Attributes:
        blocks: Of each block's hyperparameters.
        shared: Of steps that count for all shapes together, by name.
        gradient: Of the log density in the population's hyperparameters, whose metric it tunes.
    """

    blocks: tuple[StepInfo, ...] = ()
    shared: dict[str, StepInfo] = field(default_factory=dict)
    gradient: Tensor | None = None

    def __or__(self, later: "MoveInfo") -> "MoveInfo":
        gradient = self.gradient if later.gradient is None else later.gradient
        return MoveInfo(later.blocks or self.blocks, self.shared | later.shared, gradient)


Move = Callable[[State, Context], tuple[State, MoveInfo]]
"""It leaves the posterior invariant."""


class Snapshot(NamedTuple):
    """A population, as real curves with a first axis of chains.

    Attributes:
        root: Standard normals times its rows are how a member of the first class deviates.
        spreads: Each class's multiple of that variance.
        more: Whatever else is kept.
    """

    central: Tensor
    effects: Tensor
    root: Tensor
    spreads: Tensor
    more: dict[str, Tensor]


@dataclass(frozen=True)
class ShapePrior(ABC, Generic[Model]):
    """The curves' prior, with its Pyro sites and its moves. By default it learns nothing.

    Attributes:
        interweave: Whether to add the moves that the paper's sweep lacks.
        settles: Whether the modes are found again after `settle`.
    """

    model: Model
    interweave: bool = True
    settles: ClassVar[bool] = True

    @abstractmethod
    def sites(self) -> PriorSites: ...

    @abstractmethod
    def moves(self) -> list[Move]:
        """One sweep."""

    @property
    def design(self) -> Design:
        return Design()

    def site_values(self, state: State) -> dict[str, Tensor]:
        """The value of each of `sites`, with a first axis of chains."""
        return {f"{i}.curve": as_real(shapes.curve) for i, shapes in enumerate(state.blocks)}

    def at_mode(
        self, state: State, problem: Problem[Model], random: Random
    ) -> tuple[State, Proposal | None]:
        """One chain with what is learnt at its hyperparameters' mode, and the Gaussian there."""
        return state, None

    def settle(
        self, state: State, problem: Problem[Model], sweep: Callable[[State], State]
    ) -> State:
        """A pilot fit is smoother than a draw, and would make the fine levels look too small."""
        for _ in range(SETTLING_SWEEPS):
            state = sweep(state)
        return state

    def shear(self, state: State, problem: Problem[Model]) -> Shear | None:
        """`Tuning.shear`, from one settled chain."""
        return None

    def snapshot(self, state: State) -> Snapshot | None:
        return None
