"""Small problems whose parameters and data are drawn together from the Pyro model.

Each chain has its own data. The priors are mild, so that importance weights stay even and every
term of the density is large enough to be missed.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import torch

from torchroth.inference.adaptation import initial_tuning
from torchroth.inference.pyro_sites import from_sites
from torchroth.inference.state import Block, Problem, State, Tuning, map_tensors
from torchroth.model.levels import Levels
from torchroth.model.likelihood import Grid
from torchroth.model.points import Points
from torchroth.model.priors import Priors
from torchroth.model.pyro.hierarchy import Hierarchy
from torchroth.model.simulate import simulate

MILD = Priors(
    centre_sd=0.6,
    first_scale=0.8,
    second_scale=0.4,
    log_scale_sd=0.4,
    noise=(3.0, 0.12),
    noise_floor=0.07,
    outliers=(1.5, 12.0),
    concentration=(3.0, 2.0),
    gaps=2,
    gap_half_width=(0.3, 0.5),
    phase_concentration=6.0,
    evenness=2.5,
    variation_share=0.5,
    rank=2,
    loading_precision=(4.0, 2.0),
    log_group_scale=(-0.3, 0.4),
    log_noise_rate_sd=0.6,
    log_size_sd=0.25,
)
# Members this loose often fit another alignment. The centre is tight as such jumps barely move it.
LOOSE = replace(
    MILD,
    mirror=True,
    variation_share=8.0,
    first_scale=0.3,
    second_scale=0.15,
    centre_sd=0.15,
    log_group_scale=(-2.0, 0.4),
)
NODES, WINDOW = 24, 4


@dataclass(frozen=True)
class Case:
    """`clouds` holds each block's numbers of points. With no `groups`, shapes stand alone."""

    clouds: tuple[tuple[int, ...], ...]
    groups: int = 0
    oriented: bool = False
    priors: Priors = MILD
    degrees: tuple[int, ...] = (1, 2, 4)


CASES = {
    "lone": Case(((8,),)),
    "oriented": Case(((6,),), oriented=True),
    "shared noise": Case(((5, 3), (4,)), priors=replace(MILD, shared_noise=True, gaps=0)),
    "population": Case(((5, 3),), groups=1, oriented=True),
    "groups": Case(((4, 3), (4,)), groups=2, priors=replace(MILD, mirror=True, gaps=1)),
    "mirror": Case(((3, 2, 2),), 2, priors=LOOSE),
    "kept scale": Case(((4, 3),), 1, priors=replace(MILD, keep_scale=True, shared_noise=True)),
}


@dataclass(frozen=True, eq=False)
class Joint:
    problem: Problem
    state: State
    tuning: Tuning
    weight: torch.Tensor


def blank_problem(case, dtype=torch.float32, device="cpu", window=WINDOW):
    """The second shape has no clutter and a stated noise. The third has no missing arcs."""
    levels, blocks, count = Levels(case.degrees, device, posed=case.groups > 0), [], 0
    for sizes in case.clouds:
        index, place = torch.arange(count, count + len(sizes)), torch.arange(max(sizes))
        present = (place < torch.tensor(sizes)[:, None]).to(dtype)
        oriented = present * (place > 0) if case.oriented else None
        points = Points(
            x=present,
            y=present,
            present=present,
            normal_x=oriented,
            normal_y=None if oriented is None else 0 * oriented,
            clutter_radius=2 * (index != 1).to(dtype),
            incomplete=(index != 2).to(dtype),
            log_size=0.2 - 0.3 * index.double(),
            group=index % max(case.groups, 1),
            stated_noise=0.2 * (index == 1).double(),
        )
        grid = Grid(levels.harmonics, NODES, dtype, device)
        blocks.append(Block(map_tensors(lambda x: x.to(device), points), levels, grid, window))
        count += len(sizes)
    return Problem(tuple(blocks), case.priors, count, max(case.groups, 1))


@cache
def draw_joint(name, chains, dtype=torch.float32, window=WINDOW, seed=0):
    case = CASES[name]
    problem = blank_problem(case, dtype, window=window)
    model = Hierarchy(problem.blocks, case.priors, case.groups, "generative")
    drawn = simulate(model, chains, torch.Generator().manual_seed(seed))
    blocks = []
    for index, block in enumerate(problem.blocks):
        blank = block.points
        x, y = (drawn.points(index).to(dtype) * blank.present[..., None]).unbind(-1)
        points = replace(blank, x=x, y=y)
        if case.oriented:
            angle = drawn.sites[f"{index}.normal"].to(dtype)
            normals = angle.cos() * blank.oriented, angle.sin() * blank.oriented
            points = replace(points, normal_x=normals[0], normal_y=normals[1])
        blocks.append(replace(block, points=points))
    problem = replace(problem, blocks=tuple(blocks))
    state = from_sites(drawn.sites, problem)
    return Joint(problem, state, _foreign_tuning(state, problem), drawn.log_weight.softmax(0))


def _foreign_tuning(state, problem):
    """Tuning may depend on a chain's data but not on its state, so it comes from the next chain.
    Anchors are guessed from the data, which leaves many points in far windows."""
    tuning = initial_tuning(map_tensors(lambda x: x.roll(1, 0), state), problem, tangential=0.3)
    blocks = []
    for tuned, block in zip(tuning.blocks, problem.blocks):
        z, present = torch.complex(block.points.x, block.points.y), block.points.present
        angle = (z - z.sum(-1, keepdim=True) / present.sum(-1, keepdim=True)).angle()
        anchor = (-angle / block.grid.spacing).round().long() % block.grid.size
        step = torch.full_like(tuned.log_step, math.log(0.15))
        blocks.append(replace(tuned, anchor=anchor, log_step=step, shear=tuned.shear.clamp(-1, 1)))
    return replace(tuning, blocks=tuple(blocks))


def one_chain(joint, chain=0):
    """A chain's data as an ordinary problem, with its state and tuning."""
    blocks = []
    for block in joint.problem.blocks:
        points = map_tensors(lambda x: x[chain] if x.dim() == 3 else x, block.points)
        blocks.append(replace(block, points=points))
    state, tuning = map_tensors(lambda x: x[chain, None], (joint.state, joint.tuning))
    return replace(joint.problem, blocks=tuple(blocks)), state, tuning
