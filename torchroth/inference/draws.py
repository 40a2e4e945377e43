"""What is kept of each sweep."""

import math
from collections import defaultdict

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth.inference.state import Block, Problem, Shapes, State
from torchroth.model.likelihood import visibility
from torchroth.settings import Sampler

Draws = dict[str, Tensor]
"""`(chains, draws, ...)` on the CPU. A name that starts with `shape.` has an axis of shapes next,
in the order of the blocks; the rest belong to the population."""

SUMMARY_BYTES = 200  # of each draw of a shape: its measures and the rest, beside its curve


def snapshot(state: State, problem: Problem) -> dict[str, Tensor]:
    """`(chains, ...)` tensors. Curves of lower degree are padded with zeros."""
    width = max(len(block.levels.orders) for block in problem.blocks) + 1
    parts = defaultdict(list)
    for shapes, block in zip(state.blocks, problem.blocks):
        each = {
            "curve": pad(shapes.curve, (0, width - shapes.curve.shape[-1])).cfloat(),
            "noise": shapes.precision.rsqrt().float(),
            "outlier_share": shapes.outlier_share.float(),
            "observed_share": _observed_share(shapes, block).float(),
            "concentration": shapes.concentration.float(),
        }
        if state.population is not None:
            each |= {"pose": shapes.pose.float(), "mirrored": shapes.mirrored}
        for name, value in each.items():
            parts[f"shape.{name}"].append(value)
    kept = {name: torch.cat(values, 1) for name, values in parts.items()}
    return kept if state.population is None else kept | vars(state.population)


def _observed_share(shapes: Shapes, block: Block) -> Tensor:
    speed = (block.grid.evaluate(shapes.curve)[..., 2:, :] ** 2).sum(-2).sqrt()
    visible = visibility(block.grid, block.points, shapes.gap_centre, shapes.gap_half_width)
    return (speed * visible).sum(-1) / speed.sum(-1)


def thinning(problem: Problem, sampler: Sampler) -> int:
    """Keep every so-manyth draw, so that they fit in `sampler.memory_mb`."""
    width = max(len(block.levels.orders) for block in problem.blocks) + 1
    size = sampler.chains * sampler.draws * problem.count * (8 * width + SUMMARY_BYTES)
    return max(1, min(math.ceil(size / (sampler.memory_mb * 1e6)), sampler.draws // 4))
