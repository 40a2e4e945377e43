"""What is kept of each sweep."""

import math
from collections import defaultdict

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth.errors import TorchrothError
from torchroth.inference.state import Block, Problem, Shapes, State
from torchroth.model.likelihood import visibility
from torchroth.settings import Sampler

Draws = dict[str, Tensor]
"""`(chains, draws, ...)` on the CPU. A name that starts with `shape.` has an axis of shapes next,
in the order of the blocks; the rest belong to the population."""

SUMMARY_BYTES = 200  # of each draw of a shape: its measures and the rest, beside its curve


def snapshot(state: State, problem: Problem) -> dict[str, Tensor]:
    """`(chains, ...)` tensors. Curves of lower degree are padded with zeros."""
    width = _width(problem)
    parts = defaultdict(list)
    for shapes, block in zip(state.blocks, problem.blocks):
        each = {
            "curve": pad(shapes.curve, (0, width - shapes.curve.shape[-1])).to(torch.complex64),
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


def empty_draws(state: State, problem: Problem, sampler: Sampler) -> dict[str, Tensor]:
    """Room for all that a run keeps, on the state's device."""
    size = (sampler.chains, sampler.draws // thinning(problem, sampler))
    return {k: v.new_zeros(*size, *v.shape[1:]) for k, v in snapshot(state, problem).items()}


def merge(shares: list[Draws]) -> Draws:
    """The draws of all processes as one. Each drew the population for itself, from the same sums
    and the same stream."""
    if len(shares) == 1:
        return shares[0]
    merged = {}
    for name, first in shares[0].items():
        if name.startswith("shape."):
            merged[name] = torch.cat([share[name] for share in shares], 2)
        elif all(share[name].allclose(first, 1e-3, 1e-5, equal_nan=True) for share in shares):
            merged[name] = first
        else:
            raise TorchrothError(
                f"The processes came to disagree about the population's '{name}'. "
                "Run them all on the same kind of device, with the same software."
            )
    return merged


def _width(problem: Problem) -> int:
    own = max(block.levels.harmonics for block in problem.blocks)
    return 2 * max(own, problem.harmonics) + 1


def _observed_share(shapes: Shapes, block: Block) -> Tensor:
    speed = (block.grid.evaluate(shapes.curve)[..., 2:, :] ** 2).sum(-2).sqrt()
    visible = visibility(block.grid, block.points, shapes.gap_centre, shapes.gap_half_width)
    return (speed * visible).sum(-1) / speed.sum(-1)


def thinning(problem: Problem, sampler: Sampler) -> int:
    """Keep every so-manyth draw, so that they fit in `sampler.memory_mb`."""
    width = _width(problem)
    size = sampler.chains * sampler.draws * problem.count * (8 * width + SUMMARY_BYTES)
    return max(1, min(math.ceil(size / (sampler.memory_mb * 1e6)), sampler.draws // 4))
