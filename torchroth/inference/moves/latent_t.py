"""Griddy Gibbs updates of t, with the arc-length prior and any orientation."""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth.inference.collapsed_likelihood import relative
from torchroth.inference.randomness import Random
from torchroth.inference.state import OUTLIER, Block, Shapes
from torchroth.model.likelihood import log_outlier, look_up, residuals, tabulate

TILE = 24  # nodes held at once, which bounds memory on a fine grid


def update_t(shapes: Shapes, block: Block, random: Random) -> Shapes:
    """Redraw each point's node from the whole grid, or make it an outlier."""
    observation = block.observation(shapes)
    table = tabulate(block.grid, shapes.curve, observation).table
    node = torch.full_like(shapes.node, OUTLIER)
    seen = log_outlier(block.points, observation)
    for first in range(0, block.grid.size, TILE):
        rows = table[..., first : first + TILE, None]
        place, mass = _draw(residuals(rows, block.points, observation).log_density, random)
        seen = torch.logaddexp(seen, mass)
        node = (first + place).where(
            random.uniform(node.shape, mass.dtype).log() < mass - seen, node
        )
    return replace(shapes, node=node.where(block.points.present > 0, OUTLIER))


def update_t_nearby(shapes: Shapes, block: Block, random: Random) -> Shapes:
    """Redraw each inlier's node from a window laid at random over its present one."""
    observation = block.observation(shapes)
    table = tabulate(block.grid, shapes.curve, observation).table
    first = shapes.node - random.integers(block.window, shapes.node.shape)
    places = torch.arange(block.window, device=first.device)[:, None]
    rows = look_up(table, (first[..., None, :] + places) % block.grid.size)
    place, _ = _draw(residuals(rows, block.points, observation).log_density, random)
    node = (first + place) % block.grid.size
    return replace(shapes, node=node.where(shapes.node != OUTLIER, OUTLIER))


def nearest_nodes(shapes: Shapes, block: Block) -> Tensor:
    """The node nearest each point."""
    nodes = block.grid.evaluate(shapes.curve)[..., :2, :]
    points = torch.stack([block.points.x, block.points.y], -1)
    best, node = torch.full_like(shapes.node, torch.inf, dtype=nodes.dtype), shapes.node
    for first in range(0, block.grid.size, 4 * TILE):
        tile = nodes[..., first : first + 4 * TILE]
        distance, place = ((tile**2).sum(-2, keepdim=True) / 2 - points @ tile).min(-1)
        node, best = (first + place).where(distance < best, node), torch.minimum(distance, best)
    return node.clamp_min(0)


def _draw(log_density: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """A place for each point, and the log of the total density over the places."""
    peak = log_density.amax(-2, keepdim=True)
    weights = relative(log_density, peak)
    return random.choose(weights), weights.sum(-2).log() + peak[..., 0, :]
