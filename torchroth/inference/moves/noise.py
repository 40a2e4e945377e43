"""The noise precision, outlier share and orientation precision, given each point's place."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.inference.metropolis import random_walk
from torchroth.inference.randomness import Random
from torchroth.inference.state import OUTLIER, Block, Problem, Shapes, State
from torchroth.model.likelihood import Residuals, look_up, residuals, tabulate
from torchroth.model.priors import Priors


class Placed(NamedTuple):
    """`(chains, shapes, points)`: residuals at each point's own node, and the length by which
    it slid from there, drawn from its conditional."""

    found: Residuals
    slide: Tensor
    inlier: Tensor
    speed: Tensor


def place_points(shapes: Shapes, block: Block, random: Random) -> Placed:
    observation = block.observation(shapes)
    nodes, index = tabulate(block.grid, shapes.curve, observation), shapes.node.clamp_min(0)
    rows = look_up(nodes.table, index[..., None, :])
    found = residuals(rows, block.points, observation)
    found = Residuals(*(None if part is None else part[..., 0, :] for part in found))  # type: ignore[arg-type]
    share = (1 - observation.variance * rows[..., 4, 0, :]).clamp_min(0)
    noise = random.normal(share.shape, share.dtype)
    slide = share * found.along + (share * observation.variance).sqrt() * noise
    inlier = (shapes.node != OUTLIER).to(share.dtype)
    return Placed(found, slide, inlier, nodes.speed.gather(-1, index))


def update_noise(state: State, problem: Problem, random: Random, common: Random) -> State:
    """Conjugate draws, and random walks where there is none. `common` is alike in all processes."""
    priors, population = problem.priors, state.population
    blocks, counts, squares = [], [], []
    for shapes, block in zip(state.blocks, problem.blocks):
        placed = place_points(shapes, block, random)
        distances = placed.found.across**2 + (placed.found.along - placed.slide) ** 2
        counts.append(placed.inlier.sum(-1).double())
        squares.append((distances * placed.inlier).sum(-1).double() / 2)
        share = _outlier_share(counts[-1], block.points.count, priors, random)
        kappa = _concentration(shapes, block, placed, priors, random)
        blocks.append(replace(shapes, outlier_share=share, concentration=kappa))

    shape, rate = priors.noise
    if priors.shared_noise:
        precisions = _shared_precisions(counts, squares, problem, common)
    else:
        learned = rate if population is None else population.log_noise_rate.exp()[:, None]
        precisions = [
            random.gamma(shape + count, priors.noise_rate(learned, block.points.count) + square)
            for block, count, square in zip(problem.blocks, counts, squares)
        ]
        if population is not None:
            log_rate = _log_noise_rate(population.log_noise_rate, precisions, problem, common)
            population = replace(population, log_noise_rate=log_rate)
    return State(tuple(replace(s, precision=p) for s, p in zip(blocks, precisions)), population)


def _outlier_share(inliers: Tensor, count: Tensor, priors: Priors, random: Random) -> Tensor:
    one = torch.ones_like(inliers)
    stray = random.gamma(priors.outliers[0] + count - inliers, one)
    return (stray / (stray + random.gamma(priors.outliers[1] + inliers, one))).clamp_min(1e-30)


def _concentration(
    shapes: Shapes, block: Block, placed: Placed, priors: Priors, random: Random
) -> Tensor:
    if placed.found.lean is None:
        return shapes.concentration
    count = (placed.inlier * block.points.oriented).sum(-1).double()
    shape, rate = priors.concentration
    misfit = rate + 2 * (placed.inlier * placed.found.lean**2).sum(-1).double()

    def log_density(log_kappa: Tensor) -> Tensor:
        kappa = log_kappa.exp()
        return shape * log_kappa - misfit * kappa - count * torch.special.i0e(kappa).log()

    spread = 2 / (1 + count / 2).sqrt()
    return random_walk(shapes.concentration.log(), log_density, spread, random).exp()


def _shared_precisions(
    counts: list[Tensor], squares: list[Tensor], problem: Problem, common: Random
) -> list[Tensor]:
    """One noise level in the input's units, as in the paper."""
    sizes = [(2 * block.points.log_size).exp() for block in problem.blocks]
    parts = [
        torch.stack([count, square * size, block.points.count.double().expand_as(count)]).sum(-1)
        for block, count, square, size in zip(problem.blocks, counts, squares, sizes)
    ]
    inliers, square, points = problem.sum(parts)
    shape, rate = problem.priors.noise
    precision = common.gamma(shape + inliers, problem.priors.noise_rate(rate, points) + square)
    return [precision[:, None] * size for size in sizes]


def _log_noise_rate(
    current: Tensor, precisions: list[Tensor], problem: Problem, common: Random
) -> Tensor:
    priors = problem.priors
    shape, typical = priors.noise

    def log_density(log_rate: Tensor) -> Tensor:
        parts = []
        for block, precision in zip(problem.blocks, precisions):
            rate = priors.noise_rate(log_rate.exp()[:, None], block.points.count)
            parts.append((shape * rate.log() - rate * precision).sum(-1))
        prior = ((log_rate - math.log(typical)) / priors.log_noise_rate_sd) ** 2 / 2
        return problem.sum(parts) - prior

    return random_walk(current, log_density, 3 / math.sqrt(problem.count), common, steps=1)
