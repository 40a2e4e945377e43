"""From started shapes to a `Problem` and one chain's `State`."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchroth.inference.init.independent import empty_arcs
from torchroth.inference.init.members import Member
from torchroth.inference.state import OUTLIER, Block, PopulationState, Problem, Shapes, State
from torchroth.model.levels import Levels
from torchroth.model.likelihood import SLIDE, Grid
from torchroth.model.points import Points, pad
from torchroth.model.priors import Priors
from torchroth.settings import Model

CPU_BLOCK = 110_000  # points times window, per chain: about what stays in cache
GPU_BLOCK = 8_000_000


def bucket(members: list[Member], device: torch.device) -> list[list[int]]:
    """Indices of shapes with the same degrees and like numbers of points, a list for each block."""
    budget = CPU_BLOCK if device.type == "cpu" else GPU_BLOCK
    counts = [len(member.cloud.points) for member in members]
    buckets: list[list[int]] = []
    for i in sorted(range(len(members)), key=lambda i: (members[i].degrees, -counts[i])):
        first = buckets[-1][0] if buckets else i
        # The second term stands for the metric, whose size grows with the degree.
        cost = 6 * counts[first] + 16 * members[i].degrees[-1]
        full = not buckets or (len(buckets[-1]) + 1) * cost > budget
        ragged = not full and len(buckets[-1]) * (counts[first] - counts[i]) * 6 > budget / 4
        if full or ragged or members[first].degrees != members[i].degrees:
            buckets.append([])
        buckets[-1].append(i)
    return buckets


def assemble(
    blocks: list[list[Member]], model: Model, priors: Priors, device: torch.device, posed: bool
) -> tuple[tuple[Block, ...], tuple[Shapes, ...]]:
    sequences = {members[0].degrees for members in blocks}
    levels = {sequence: Levels(sequence, device, posed) for sequence in sequences}
    built = tuple(_block(m, levels[m[0].degrees], model.grid, device) for m in blocks)
    return built, tuple(_shapes(m, block, priors, posed) for m, block in zip(blocks, built))


def _block(members: list[Member], levels: Levels, size: int | None, device: torch.device) -> Block:
    def column(values: list[float]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=device)

    clouds = [member.cloud for member in members]
    z = pad([cloud.points for cloud in clouds]).to(device, torch.complex64)
    normals = pad([cloud.normals for cloud in clouds]).to(device, torch.complex64)
    oriented = any(cloud.normals.any() for cloud in clouds)
    points = Points(
        x=z.real.contiguous(),
        y=z.imag.contiguous(),
        present=pad([np.ones(len(cloud.points), np.float32) for cloud in clouds]).to(device),
        normal_x=normals.real.contiguous() if oriented else None,
        normal_y=normals.imag.contiguous() if oriented else None,
        clutter_radius=z.abs().amax(-1)
        * column([1.001 * m.pilot.cluttered for m in members]).float(),
        incomplete=column([not cloud.complete for cloud in clouds]).float(),
        log_size=column([member.log_size for member in members]),
        group=column([member.group for member in members]).long(),
        stated_noise=column([cloud.noise for cloud in clouds]),
    )
    noise = np.array(
        [max(member.pilot.noise, member.cloud.noise) / member.pilot.length for member in members]
    )
    if size is None:
        size = int(
            np.clip(1 / (2.6 * np.median(noise)), 6 * levels.harmonics, 14 * levels.harmonics)
        )
    # A window must hold nearly all of a point's chance, even where the curve runs slowly.
    spread = math.hypot(SLIDE, 1.6 * size * np.quantile(noise, 0.8))
    window = int(np.clip(2 * round(3.3 * spread), 6, 48))
    grid = Grid(levels.harmonics, window * max(math.ceil(size / window), 2), device=device)
    return Block(points, levels, grid, window)


def _shapes(members: list[Member], block: Block, priors: Priors, posed: bool) -> Shapes:
    def chain(values: object) -> Tensor:
        return torch.as_tensor(np.array(values), device=block.grid.t.device)[None]

    levels = block.levels
    typical = priors.variation(levels)[0][: len(levels)] if posed else priors.outline_scales(levels)
    pilots, size = [member.pilot for member in members], block.grid.size
    nodes = [np.round(s.t / block.grid.spacing).astype(int) % size for s in pilots]
    node = pad([np.where(s.inlier, n, OUTLIER) for s, n in zip(pilots, nodes)])
    arcs = np.zeros((len(members), priors.gaps, 2))
    arcs[..., 1] = priors.gap_half_width[0]
    for i, pilot in enumerate(pilots):
        for j, (start, width) in enumerate(empty_arcs(pilot, priors.gaps)):
            arcs[i, j] = start + width / 2, width / 2
    return Shapes(
        curve=chain([pilot.curve[: len(block.levels.orders) + 1] for pilot in pilots]),
        node=chain(node.numpy()).where(block.points.present > 0, OUTLIER),
        precision=chain([pilot.noise**-2 for pilot in pilots]),
        outlier_share=chain([max(1 - pilot.inlier.mean(), 0.005) for pilot in pilots]),
        concentration=chain([5.0] * len(members)),
        gap_centre=chain(arcs[..., 0]),
        gap_half_width=chain(arcs[..., 1]),
        log_scales=_log_scales(chain([s.variances for s in pilots]), levels, (2 * typical).exp()),
        pose=chain([member.pose for member in members]),
        mirrored=chain([member.mirrored for member in members]),
    )


def _log_scales(variances: Tensor, levels: Levels, typical: Tensor) -> Tensor:
    """Scales for these levels that give about the variances that a sketch's levels gave."""
    scales, wanted = typical, variances[..., : len(levels.orders)]
    for _ in range(30):
        given = scales @ levels.spectra
        claimed = scales * ((wanted / given**2) @ levels.spectra.T)
        scales = (scales * claimed + typical / 4) / (
            scales * (given**-1 @ levels.spectra.T) + 1 / 4
        )
    return scales.log() / 2


def start_population(blocks: tuple[Shapes, ...], problem: Problem) -> State:
    """A vague population, which the first update pulls to the shapes."""
    levels, priors = problem.levels, problem.priors
    if priors.keep_scale:
        blocks = tuple(
            replace(s, pose=torch.cat([-b.points.log_size[None, :, None], s.pose[..., 1:]], -1))
            for s, b in zip(blocks, problem.blocks)
        )
    # Each shape's scales are those of its departure from the template. Their mean square leaves
    # room for the most intricate shapes, which would otherwise be flattened and stay so.
    squares = problem.sum([(2 * shapes.log_scales).exp().sum(1) for shapes in blocks])
    log_scales = (squares / problem.count).log() / 2
    outline = torch.zeros_like(blocks[0].curve[:, 0, 1:])
    one = torch.ones_like(outline[:, 0].real)
    shape, rate = priors.loading_precision
    population = PopulationState(
        central=outline,
        central_log_scales=priors.outline_scales(levels)[None],
        variation=torch.cat([log_scales, priors.variation(levels)[0][None, len(levels) :]], -1),
        offsets=outline[:, None].repeat(1, problem.groups, 1),
        log_group_scale=0 * one,
        loadings=outline[:, None].repeat(1, priors.rank, 1),
        loading_precision=one[:, None].repeat(1, priors.rank) * (shape / rate),
        log_noise_rate=one * math.log(priors.noise[1]),
    )
    return State(blocks, population)
