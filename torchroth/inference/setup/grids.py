"""Which shapes have their t sampled under `sampler=paper`, and on what grid."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchroth._util.linalg import turn
from torchroth.geometry.series import fourier_basis
from torchroth.inference.init.members import Member
from torchroth.inference.observation import Observation
from torchroth.inference.observations.grid import GridObservation
from torchroth.inference.retiming import Retiming
from torchroth.inference.state import Shapes
from torchroth.limits import MAX_GRID
from torchroth.model.clouds import Clouds
from torchroth.model.grid import GridClouds
from torchroth.settings import Model

FEWEST_NODES = 256
WIDEST_SPACING = 1.5  # in sds of the noise, which coarser nodes would inflate
WINDOW_SDS = 24
WINDOWS = 8, 256  # the least and most nodes in one


def grid_size(member: Member, model: Model) -> int:
    """Zero if its t is not sampled: a trace's order gives its t, and rival placements are
    themselves a choice of t. By default nodes are at most one sd of the noise apart, which leaves
    room for the speed to become uneven."""
    if member.trace is not None or member.has_extents or len(member.placements) > 1:
        return 0
    fitting = 2 ** math.ceil(math.log2(_length_in_sds(member)))
    return model.grid or min(max(fitting, FEWEST_NODES), MAX_GRID)


def grid_notices(members: list[Member], sizes: tuple[int, ...]) -> tuple[str, ...]:
    pairs = list(zip(members, sizes))
    counts = {
        "are traces": sum(m.trace is not None for m in members),
        "have a gap or rival alignments": sum(m.trace is None and not size for m, size in pairs),
    }
    notices = [
        f"{count} shape(s) {why}, so sampler=paper kept their t tied to arc length."
        for why, count in counts.items()
        if count
    ]
    if coarse := sum(0 < WIDEST_SPACING * size < _length_in_sds(m) for m, size in pairs):
        notices.append(
            f"model.grid is too coarse for {coarse} shape(s), and inflates their noise. "
            "Raise it, or leave it out."
        )
    return tuple(notices)


def with_sampled_t(
    tied: Observation[Clouds], start: Shapes, members: list[Member], size: int
) -> tuple[Observation, Shapes]:
    """A block and its one starting chain, with each point at the node nearest its pilot t."""
    block = tied.block
    device = block.t.device
    reference = start.curve[0].to(device)
    node = (block.t * (size / (2 * math.pi))).round().long() % size
    visible = torch.tensor(np.array([_visible(member, size) for member in members]), device=device)
    visible.scatter_reduce_(-1, node, block.present[:, 0], "amax")
    speeds = [member.pilot.speed / math.exp(member.placement.pose[0]) for member in members]
    grid = GridClouds(block, visible, _tangents(block, reference), visible.new_tensor(speeds))
    window = math.ceil(WINDOW_SDS * size / min(map(_length_in_sds, members)))
    window = min(max(window, WINDOWS[0]), WINDOWS[1], size)
    seen = GridObservation(block, tied, grid, window, Retiming.of(grid, reference, node))
    return seen, replace(start, node=node[None])


def _length_in_sds(member: Member) -> float:
    return 2 * math.pi * member.pilot.speed / (member.cloud.noise or member.pilot.noise)


def _visible(member: Member, size: int) -> np.ndarray:
    if not member.gaps:
        return np.ones(size)
    t = member.placement.own_t(np.arange(size) * (2 * math.pi / size))
    return 1.0 - member.in_gap(t)


def _tangents(block: Clouds, reference: torch.Tensor) -> torch.Tensor:
    """The block holds each normal's error as a sideways part of the reference's hodograph."""
    if block.seen.shape[-2] == 1:
        return block.tangents
    slopes = 1j * block.levels.orders * reference
    velocity = (fourier_basis(block.harmonics, block.t) * slopes[:, None]).sum(-1)
    return velocity.sgn() * turn((block.seen[:, 1] / velocity).imag)
