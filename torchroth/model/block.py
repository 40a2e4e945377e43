"""What a batch of traces and a batch of clouds have in common."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth.model import priors as declared
from torchroth.model.levels import Levels
from torchroth.model.noncentred import Noncentred, noncentred
from torchroth.model.priors import Priors

ERRORS = 2


class Rivals(NamedTuple):
    """The distinct placements of a block's members, among which each chain holds one.

    Attributes:
        blocks: The same shapes' data under each.
        log_prior: `(shapes, placements)`, which is minus infinity where a shape has fewer.
        starts: Likewise, the probability with which a chain starts from each.
        shifts: `(shapes, placements, 2K + 1)` how its own estimate differs from that at the first.
    """

    blocks: tuple[Any, ...]
    log_prior: Tensor
    starts: Tensor
    shifts: Tensor


@dataclass(frozen=True, eq=False)
class Block:
    """Shapes that share their degrees, and are updated as one batch.

    Each has *hyperparameters*, held as standard normals: the sizes of two errors, then the
    levels' scales. Data may have further leading axes, which broadcast against the chains'.

    Attributes:
        harmonics: How many the chains hold. A population's members share these.
        error_prior: `(shapes, 2, ERRORS)` the mean, then the sd, of each error's log size.
        design: `(shapes, columns)` for a population's members, and None for lone shapes.
        spread_class: `(shapes,)` likewise. See `Design`.
        rivals: None unless the members' placements are in doubt.
        tied: The share of a point's two coordinates that its t, being tied to arc length, uses up.
    """

    levels: Levels
    priors: Priors
    harmonics: int
    error_prior: Tensor
    design: Tensor | None
    spread_class: Tensor | None = field(default=None, kw_only=True)
    rivals: Rivals | None = field(default=None, kw_only=True)
    tied: float = field(default=0.5, kw_only=True)

    def __len__(self) -> int:
        return len(self.error_prior)

    @property
    def dimension(self) -> int:
        """The number of hyperparameters."""
        return ERRORS + len(self.levels)

    def error_variances(self, standard: Tensor) -> Tensor:
        """`(..., shapes, ERRORS)`."""
        return (2 * self.log_error_sizes(standard[..., :ERRORS])).exp()

    def prior_variances(self, standard: Tensor) -> Tensor:
        """`(..., shapes, bands)` of a lone shape's harmonics, per real part."""
        return self.level_variances(standard) @ self.levels.spectra + self.centre_variance

    def level_variances(self, standard: Tensor) -> Tensor:
        return (2 * self.log_scales(standard[..., ERRORS:])).exp()

    @cached_property
    def log_error_sizes(self) -> Noncentred:
        return noncentred(declared.log_errors(*self.error_prior.unbind(-2)))

    @cached_property
    def log_scales(self) -> Noncentred:
        device = self.error_prior.device
        return noncentred(declared.level_scales(self.priors, self.levels.degrees, device))

    @cached_property
    def centre_variance(self) -> Tensor:
        """`(bands,)`."""
        return pad(
            self.levels.sizes.new_full((1,), self.priors.centre_sd**2),
            (0, len(self.levels.sizes) - 1),
        )


def rows_of(values: Tensor, rows: Tensor, trailing: int) -> Tensor:
    """`(chains, count, ...)` of `(shapes, ...)` values, at `(chains, count)` rows. The values may
    have a first axis of chains too, and have `trailing` axes after that of the shapes."""
    if values.dim() == 1 + trailing:
        return values[rows]
    return values[torch.arange(len(rows), device=rows.device)[:, None], rows]


def at_placement(values: Tensor, placement: Tensor, trailing: int) -> Tensor:
    """Likewise `(chains, shapes, ...)` of `(shapes, placements, ...)` values."""
    shapes = torch.arange(placement.shape[-1], device=placement.device)
    flat = values.flatten(-trailing - 2, -trailing - 1)
    rows = shapes * values.shape[-trailing - 1] + placement
    found = rows_of(flat, rows.reshape(-1, len(shapes)), trailing)
    return found.view(*rows.shape, *found.shape[2:])
