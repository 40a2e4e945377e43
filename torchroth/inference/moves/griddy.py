"""Each point's t by griddy Gibbs (paper, section 7.5; Ritter and Tanner 1992).

The conditional holds the arc-length prior and the normal as well as the position. A table of all
points by all nodes would be too large, so each point is drawn within a window, and a few in each
sweep from the whole grid, which lets them cross to another part of the curve.
"""

import torch
from torch import Tensor

from torchroth.geometry.series import on_grid
from torchroth.inference.randomness import Random
from torchroth.inference.state import Shapes
from torchroth.model.grid import GridClouds

NEGLIGIBLE = -60.0  # smaller log weights would give subnormal floats, which are slow


def draw_in_windows(shapes: Shapes, grid: GridClouds, width: int, random: Random) -> Tensor:
    """A window is laid at random over the present node. Any node in it would have given that
    window with the same probability, so the step is exact whatever the width.

    The new node is at the opposite quantile to the present one (Neal 1998). With the curve
    overrelaxed too, the two slide together where fresh draws would only diffuse.
    """
    node = shapes.held_node
    place = (random.uniform(node.shape) * width).long()
    rows = torch.arange(node.shape[-1], device=node.device).expand(node.shape)
    first = (node - place) % grid.size
    weights = _conditional(shapes, grid, rows, first, width)
    running = weights.cumsum(-1)
    within = random.uniform((*node.shape, 1), weights.dtype) * weights.gather(-1, place[..., None])
    opposite = running[..., -1:] - running.gather(-1, place[..., None]) + within
    moved = first + _inverted(running, opposite)
    return (moved % grid.size).where(grid.present > 0, node)


def draw_anywhere(shapes: Shapes, grid: GridClouds, count: int, random: Random) -> Tensor:
    """Fresh draws for `count` points of each shape, chosen at random."""
    node = shapes.held_node
    start = (random.uniform((*node.shape[:-1], 1)) * node.shape[-1]).long()
    rows = (start + torch.arange(count, device=node.device)) % node.shape[-1]
    running = _conditional(shapes, grid, rows, torch.zeros_like(rows), grid.size).cumsum_(-1)
    target = random.uniform((*rows.shape, 1), running.dtype) * running[..., -1:]
    return node.scatter(-1, rows, _inverted(running, target)).where(grid.present > 0, node)


def _inverted(running: Tensor, target: Tensor) -> Tensor:
    """Where running sums reach the target. Rounding must not lead to a node of no weight."""
    target = target.minimum(running[..., -1:]).clamp_min(torch.finfo(target.dtype).tiny)
    return torch.searchsorted(running, target)[..., 0].clamp_max(running.shape[-1] - 1)


def _conditional(
    shapes: Shapes, grid: GridClouds, rows: Tensor, first: Tensor, width: int
) -> Tensor:
    """`(chains, shapes, rows, width)` these points' weights at the nodes from `first` on."""
    node = shapes.held_node

    def windows(table: Tensor) -> Tensor:
        wrapped = torch.cat([table, table[..., : width - 1]], -1).float()
        return wrapped.unfold(-1, width, 1).gather(-2, first[..., None].expand(*first.shape, width))

    def chosen(values: Tensor) -> Tensor:
        return values.expand(node.shape).gather(-1, rows).float()[..., None]

    scale = (2 * grid.variance(shapes.hyper)[..., None]).rsqrt()
    position = on_grid(shapes.curve, grid.size) * scale
    velocity = on_grid(shapes.curve, grid.size, 1)
    points = grid.points * scale
    logits = windows(grid.node_weights(velocity).log())
    logits -= windows(position.real).sub_(chosen(points.real)).square_()
    logits -= windows(position.imag).sub_(chosen(points.imag)).square_()
    if grid.oriented:
        doubled = velocity.sgn() ** 2
        seen = grid.concentration(shapes.hyper)[..., None] * grid.has_normal * grid.tangents**2
        logits.addcmul_(windows(doubled.real), chosen(seen.real))
        logits.addcmul_(windows(doubled.imag), chosen(seen.imag))
    logits -= logits.amax(-1, keepdim=True)
    return torch.threshold_(logits, NEGLIGIBLE, -torch.inf).exp_()
