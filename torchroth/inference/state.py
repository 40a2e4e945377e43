"""What the chains hold (`State`), what they are given (`Problem`), and what warm-up tunes."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchroth.model.levels import Levels
from torchroth.model.likelihood import Grid, Observation, visibility
from torchroth.model.points import Points
from torchroth.model.priors import Priors

OUTLIER = -1
Record = TypeVar("Record", bound=Any)


@dataclass(frozen=True)
class Shapes:
    """One block of shapes. Every tensor starts `(chains, shapes)`.

    Attributes:
        curve: Complex Fourier coefficients, in the shape's standardised frame.
        node: Each point's place on the grid, or `OUTLIER`. Padding is `OUTLIER` too.
        log_scales: Of a lone shape's levels. Unused in a population.
        pose: Log scale, rotation and phase. Unused, like `mirrored`, for a lone shape.
    """

    curve: Tensor
    node: Tensor
    precision: Tensor
    outlier_share: Tensor
    concentration: Tensor
    gap_centre: Tensor
    gap_half_width: Tensor
    log_scales: Tensor
    pose: Tensor
    mirrored: Tensor


@dataclass(frozen=True)
class PopulationState:
    """Every tensor starts `(chains,)`.

    Attributes:
        central: The parent's outline.
        central_log_scales: The level scales of the process that drew it.
        variation: The log level scales of shapes about their group, then the profile's terms.
        offsets: `(groups, 2K)` from the parent to each group. Zero if there is one group.
        loadings: `(rank, 2K)` deformations that go together.
    """

    central: Tensor
    central_log_scales: Tensor
    variation: Tensor
    offsets: Tensor
    log_group_scale: Tensor
    loadings: Tensor
    loading_precision: Tensor
    log_noise_rate: Tensor


@dataclass(frozen=True)
class State:
    blocks: tuple[Shapes, ...]
    population: PopulationState | None


@dataclass(frozen=True)
class BlockTuning:
    """Fixed once warm-up ends. Every tensor starts `(chains, shapes)`.

    Attributes:
        anchor: The node from which each point's window is sought.
        information: `(4, 4K + 1)` spectra of what the points say about the curve; see `metric`.
        shear: How the missing arcs follow the curve; see `following`.
    """

    anchor: Tensor
    information: Tensor
    shear: Tensor
    log_step: Tensor
    log_rescale_step: Tensor


@dataclass(frozen=True)
class PopulationTuning:
    """Fixed once warm-up ends. `information` is the mean over all shapes, in the aligned frame."""

    information: Tensor
    log_step: Tensor
    log_rescale_step: Tensor


@dataclass(frozen=True)
class Tuning:
    blocks: tuple[BlockTuning, ...]
    population: PopulationTuning | None


@dataclass(frozen=True)
class Block:
    """Shapes of like size, which share degrees and a grid and are updated as one batch."""

    points: Points
    levels: Levels
    grid: Grid
    window: int

    def observation(self, shapes: Shapes) -> Observation:
        scalars = (1 / shapes.precision, shapes.outlier_share, shapes.concentration)
        variance, share, kappa = (value[..., None].to(self.grid.t.dtype) for value in scalars)
        visible = visibility(self.grid, self.points, shapes.gap_centre, shapes.gap_half_width)
        return Observation(variance, share, kappa, visible)


def _alone(part: Tensor) -> Tensor:
    return part


@dataclass(frozen=True)
class Problem:
    """The data and the model. `count`, `groups` and the highest of the `harmonics` cover all
    processes; `blocks` only this one's, and `total` sums a tensor over the processes."""

    blocks: tuple[Block, ...]
    priors: Priors
    count: int
    groups: int = 1
    total: Callable[[Tensor], Tensor] = _alone
    harmonics: int = 0

    @property
    def levels(self) -> Levels:
        """A population's levels, which all its blocks share."""
        return self.blocks[0].levels

    def sum(self, parts: list[Tensor]) -> Tensor:
        """Add one tensor from each block, over all processes."""
        return self.total(torch.stack(parts).sum(0))


def map_tensors(function: Callable[[Tensor], Tensor], record: Record) -> Record:
    """A copy of a record, or a tuple of records, with `function` applied to every tensor."""
    if isinstance(record, Tensor):
        return function(record)  # type: ignore[return-value]
    if isinstance(record, tuple):
        return tuple(map_tensors(function, item) for item in record)  # type: ignore[return-value]
    if record is None:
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
