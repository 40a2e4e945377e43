"""Where round its boundary a population varies, and at which scales."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth.analysis.bands import NODES, mean_outline, trace
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import outward
from torchroth.model.levels import gains

MOST_ROWS = 8000
REACHED = 0.15  # a gain; degree 2 has only 1/6 for the second harmonic, which is all that it adds


def boundary_sds(
    central: Tensor, new_members: Tensor, loadings: Tensor, degrees: Sequence[int], elastic: bool
) -> dict[str, Tensor]:
    """From `(draws, ...)` curves: by source, the sd along each normal of the central shape.

    What the leading patterns leave is shared among the levels by the variance in the harmonics
    that each is the first to reach.
    """
    harmonics = central.shape[-1] // 2
    outline, place = mean_outline(trace(central), even_in_t=elastic)
    waves = turn((place * 2 * math.pi / NODES)[:, None] * harmonic_orders(harmonics))
    normal = (outward(outline).conj()[:, None] * waves).T.to(new_members.dtype)

    def variance(rows: Tensor) -> Tensor:
        return ((rows.flatten(0, 1) @ normal).real ** 2).mean(0).double()

    rows = new_members[:: -(-new_members[..., 0].numel() // MOST_ROWS)]
    total = variance(rows)
    low_rank = (loadings.shape[1] * variance(loadings)).minimum(total)
    level = sum((gains(degree, harmonics) < REACHED).long() for degree in degrees[:-1])
    weights = torch.stack([variance(rows * (level == r)) for r in range(len(degrees))]) + 1e-300
    shares = (total - low_rank) * weights / weights.sum(0)
    parts = {f"degree {degree}": share for degree, share in zip(degrees, shares)}
    return {name: part.sqrt() for name, part in (parts | {"low rank": low_rank}).items()}
