"""Drawing outlines as masks, differentiably, after Soft Rasterizer (Liu et al. 2019)."""

import torch
from torch import Tensor, nn

from torchroth.geometry.plane import divide, length
from torchroth.nn.common import narrow, require_points, require_positive, widen

# Pixels are compared with every edge this many at a time, which bounds the memory.
BLOCK_PIXELS = 4096


class SoftRasteriser(nn.Module):
    """Turn `(*batch, T, 2)` boundary points, in pixels, into `(*batch, height, width)` masks.

    A pixel's value is `sigmoid(distance / softness)`, where the distance from its centre to the
    polygon through the points is positive inside. x is the column, y the row, and the top-left
    pixel's centre is `(0, 0)`. The polygon may run either way round. With `logits` the sigmoid is
    left out, for `binary_cross_entropy_with_logits`.
    """

    def __init__(
        self, height: int, width: int, *, softness: float = 0.5, logits: bool = False
    ) -> None:
        super().__init__()
        require_positive(height=height, width=width, softness=softness)
        self.height, self.width, self.softness, self.logits = height, width, softness, logits

    def forward(self, points: Tensor) -> Tensor:
        require_points("points", points, least=3)
        polygon = widen(points)
        rows = torch.arange(self.height, dtype=polygon.dtype, device=polygon.device)
        columns = torch.arange(self.width, dtype=polygon.dtype, device=polygon.device)
        blocks = rows.split(max(1, BLOCK_PIXELS // self.width))
        distance = torch.cat([_signed_distance(polygon, block, columns) for block in blocks], -2)
        logits = distance / self.softness
        return narrow(logits if self.logits else logits.sigmoid(), points)

    def extra_repr(self) -> str:
        return f"{self.height}, {self.width}, softness={self.softness}, logits={self.logits}"


def _signed_distance(polygon: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Only each pixel's nearest edge is differentiated, so the backward pass stores little."""
    edges = polygon.roll(-1, -2) - polygon
    nearest = _nearest_edges(polygon.detach(), edges.detach(), rows, columns)
    index = nearest.flatten(-2)[..., None].expand(*nearest.shape[:-2], -1, 2)
    pixels = torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1).flatten(0, 1)
    offset, edge = pixels - polygon.gather(-2, index), edges.gather(-2, index)
    # The distance is least at this fraction, so the fraction's own gradient adds nothing.
    fraction = divide((offset * edge).sum(-1), edge.square().sum(-1)).clamp(0, 1).detach()
    distance = length(offset - fraction[..., None] * edge).reshape(nearest.shape)
    return torch.where(_inside(polygon.detach(), rows, columns), distance, -distance)


def _nearest_edges(starts: Tensor, edges: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    x, y = starts[..., None, None, :, :].unbind(-1)
    ex, ey = edges[..., None, None, :, :].unbind(-1)
    dx, dy, scale = columns[:, None] - x, rows[:, None, None] - y, ex.square() + ey.square()
    fraction = (divide(dx * ex, scale) + divide(dy * ey, scale)).clamp(0, 1)
    return ((dx - fraction * ex).square() + (dy - fraction * ey).square()).min(-1).indices


def _inside(polygon: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Whether the polygon winds round each pixel, from the edges that cross its row to its left."""
    x, y = polygon[..., None, :, :].unbind(-1)
    next_x, next_y = x.roll(-1, -1), y.roll(-1, -1)
    row = rows[:, None]
    crossings = (next_y > row).to(x.dtype) - (y > row).to(x.dtype)
    where = x + divide(row - y, next_y - y) * (next_x - x)
    first_column = where.nan_to_num().ceil().clamp(0, len(columns)).long()
    steps = crossings.new_zeros(*crossings.shape[:-1], len(columns) + 1)
    return steps.scatter_add(-1, first_column, crossings).cumsum(-1)[..., :-1] != 0
