"""What the chains hold (`State`), what warm-up tunes, and the priors that moves hand to shapes."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth.model.cascade import Cascade
from torchroth.model.population import PopulationModel

Record = TypeVar("Record", bound=Any)


@dataclass(frozen=True)
class Shapes:
    """One block of shapes. Every tensor starts `(chains, shapes)`.

    Attributes:
        curve: Complex Fourier coefficients: a lone shape's in its standardised frame, and a
            member's in the population's.
        hyper: See `Block`.
        deformations: What the curve is made of, if the prior is a `ProcessModel`.
        placement: Which of the block's `rivals` each shape has, if there are any.
        node: Each point's t as a node of the grid, if t is sampled.
    """

    curve: Tensor
    hyper: Tensor
    deformations: Tensor | None = None
    placement: Tensor | None = None
    node: Tensor | None = None

    @property
    def held_deformations(self) -> Tensor:
        """`deformations`, for a caller that knows there are some."""
        assert self.deformations is not None
        return self.deformations

    @property
    def held_node(self) -> Tensor:
        assert self.node is not None
        return self.node


@dataclass(frozen=True)
class PopulationState:
    """Every tensor starts `(chains,)`, and is in the coordinates of `PopulationModel`.

    Attributes:
        central: The mean of all members.
        effects: `(columns, dimension)` what the design adds to it.
        precision: The inverse of the members' covariance.
        hyper: Standard normals; see `PopulationModel.hyperparameters`.
        spread: The multiple of the covariance that each class but the first has.
    """

    central: Tensor
    effects: Tensor
    precision: Tensor
    hyper: Tensor
    spread: Tensor

    @property
    def spreads(self) -> Tensor | None:
        """Of every class, or None if there is only one."""
        return pad(self.spread, (1, 0), value=1.0) if self.spread.shape[-1] else None

    def member_prior(self, model: PopulationModel) -> "MemberPrior":
        return MemberPrior(
            central=model.curves(self.central),
            effects=self.effects @ model.basis.T,
            precision=model.basis @ self.precision @ model.basis.T,
            pose_precision=model.pose_precision,
            spreads=self.spreads,
        )


@dataclass(frozen=True)
class ProcessState:
    """A learnt `ProcessModel`. `mean` and `effects` are flat over the levels."""

    mean: Tensor
    effects: Tensor
    precisions: tuple[Tensor, ...]


@dataclass(frozen=True)
class State:
    blocks: tuple[Shapes, ...]
    population: PopulationState | None
    process: ProcessState | None = None


@dataclass(frozen=True)
class Proposal:
    """A Gaussian that is roughly some hyperparameters' posterior, and the log of a step's size.
    All chains share it, and it is fixed once warm-up ends."""

    mean: Tensor
    root: Tensor
    log_step: Tensor


@dataclass(frozen=True)
class Shear:
    """Directions in a population's coordinates, with `weak.T @ strong` zero.

    Attributes:
        strong: Columns that measure the ways in which members vary more than their errors.
        weak: Columns along which the other ways lie.
        information: `(strong, weak, weak)` roughly the data's precision for each one's slopes.
    """

    strong: Tensor
    weak: Tensor
    information: Tensor


@dataclass(frozen=True)
class Tuning:
    blocks: tuple[Proposal, ...]
    population: Proposal | None
    shear: Shear | None = None


class MemberPrior(NamedTuple):
    """Member i's real curve is normal about `central + design[i] @ effects`. Its precision is
    `precision`, over its class's entry in any `spreads`, plus `pose_precision`."""

    central: Tensor
    effects: Tensor
    precision: Tensor
    pose_precision: Tensor
    spreads: Tensor | None

    def to(self, device: torch.device) -> "MemberPrior":
        return MemberPrior(*map_tensors(lambda x: x.to(device), cast(Any, tuple(self))))

    def precisions(self, classes: Tensor | None) -> Tensor:
        """`(chains, classes or 1, 4K + 2, 4K + 2)`."""
        each = self.precision[:, None]
        if self.spreads is None:
            return each + self.pose_precision
        return torch.addcmul(self.pose_precision, each, 1 / self.spreads[:, classes, None, None])


class LevelPriors(NamedTuple):
    """For each level, `(chains, shapes, size)` means and a `(chains, size, size)` precision.
    `centrals` are the means without the effects."""

    cascade: Cascade
    centrals: list[Tensor]
    means: list[Tensor]
    precisions: tuple[Tensor, ...]


def map_tensors(function: Callable[[Tensor], Tensor], record: Record) -> Record:
    """A copy of a record, or a tuple of records, with `function` applied to every tensor."""
    if isinstance(record, Tensor):
        return function(record)  # type: ignore[return-value]
    if isinstance(record, tuple):
        return tuple(map_tensors(function, item) for item in record)  # type: ignore[return-value]
    if record is None or isinstance(record, int):
        return record
    changes = {f.name: map_tensors(function, getattr(record, f.name)) for f in fields(record)}
    return replace(record, **changes)


def named_tensors(record: Any, prefix: str = "") -> dict[str, Tensor]:
    """Every tensor of a record by its path, in the order in which `map_tensors` meets them."""
    if isinstance(record, Tensor):
        return {prefix: record}
    if record is None:
        return {}
    items = enumerate(record) if isinstance(record, tuple) else vars(record).items()
    found = (named_tensors(item, f"{prefix}.{name}".lstrip(".")) for name, item in items)
    return {path: tensor for part in found for path, tensor in part.items()}
