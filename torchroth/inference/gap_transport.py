"""Ends of missing arcs that follow the points when a curve slides along itself.

A move of the curve shifts each end by a fixed linear function of that move. Such a shear keeps
volume, so it is exact whatever the function; warm-up picks the one that undoes the slide.
"""

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, turn
from torchroth.inference.state import Block, Shapes
from torchroth.model.levels import with_centre
from torchroth.model.likelihood import GAP_FLOOR, GAP_RAMP, ramp, shortest_way

WIDE = 0.1  # the half width from which an arc is followed


def gap_jacobian(block: Block, shapes: Shapes) -> Tensor:
    """`(chains, shapes, 2 gaps, real coefficients)`: the shift of each centre, then half width."""
    orders = with_centre(block.levels.orders)
    centre, half = shapes.gap_centre, shapes.gap_half_width
    waves = turn(torch.stack([centre - half, centre + half])[..., None] * orders)
    velocity = (waves * (1j * orders * shapes.curve)[..., None, :]).sum(-1, keepdim=True)
    ends = -as_real(waves.conj() * velocity) / (velocity.abs() ** 2 + 0.05)
    ends = ends * ((half > WIDE) * block.points.incomplete[:, None])[..., None]
    return torch.cat([ends[0] + ends[1], ends[1] - ends[0]], -2) / 2


class MissingArcs:
    """The visibility that `(..., 2 gaps)` centres and half widths give, and its derivative."""

    def __init__(self, block: Block, arcs: Tensor) -> None:
        self.half_width = arcs.tensor_split(2, -1)[1]
        centre, half = arcs.to(block.grid.t.dtype)[..., None].tensor_split(2, -2)
        self.away = shortest_way(block.grid.t - centre)
        half = half.where(block.points.incomplete[:, None, None] > 0, -1.0)
        self.each = ramp(self.away, half)
        self.visible = self.each.prod(-2).clamp_min(GAP_FLOOR)

    def gradient(self, surplus: Tensor) -> Tensor:
        """From the derivative with respect to the log visibility of each node."""
        surplus = (surplus * (self.visible - GAP_FLOOR).sign() / -GAP_RAMP)[..., None, :]
        slope = (1 - self.each).sign_() * surplus / self.each.clamp_min(GAP_FLOOR)
        return torch.cat([(slope * self.away.sign()).sum(-1), slope.sum(-1)], -1).double()
