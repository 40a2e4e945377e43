"""The noise precision, outlier share and orientation precision, given each point's place."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.inference.metropolis import random_walk
from torchroth.inference.randomness import Random
from torchroth.inference.state import OUTLIER, Block, Problem, Shapes, State
from torchroth.model.likelihood import SLIDE, Residuals, look_up, residuals, tabulate
from torchroth.model.priors import Priors


class Placed(NamedTuple):
    """`(chains, shapes, points)`: residuals at each point's own node, and the speed there."""

    found: Residuals
    inlier: Tensor
    speed: Tensor
    slide_variance: Tensor

    def log_along(self, precision: Tensor) -> Tensor:
        """`(chains, shapes)` the log density of the residuals along the curve."""
        variance = self.slide_variance + 1 / precision[..., None].to(self.speed.dtype)
        return (
            -(self.inlier * (variance.log() + self.found.along**2 / variance)).sum(-1).double() / 2
        )


def place_points(shapes: Shapes, block: Block) -> Placed:
    observation = block.observation(shapes)
    nodes, index = tabulate(block.grid, shapes.curve, observation), shapes.node.clamp_min(0)
    found = residuals(look_up(nodes.table, index[..., None, :]), block.points, observation)
    found = Residuals(*(None if part is None else part[..., 0, :] for part in found))  # type: ignore[arg-type]
    speed = nodes.speed.gather(-1, index)
    inlier = (shapes.node != OUTLIER).to(speed.dtype)
    return Placed(found, inlier, speed, (SLIDE * block.grid.spacing * speed) ** 2)


def update_noise(state: State, problem: Problem, random: Random, common: Random) -> State:
    """The precision's conjugate draw from the residuals across the curve is a proposal, which
    those along it correct. `common` is alike in all processes."""
    priors, population = problem.priors, state.population
    placed = [place_points(shapes, block) for shapes, block in zip(state.blocks, problem.blocks)]
    counts = [each.inlier.sum(-1).double() for each in placed]
    squares = [(each.found.across**2 * each.inlier).sum(-1).double() / 2 for each in placed]
    if priors.shared_noise:
        proposals = _shared_precisions(counts, squares, problem, common)
    else:
        learned = (
            priors.noise[1] if population is None else population.log_noise_rate.exp()[:, None]
        )
        before = [priors.noise_prior(learned, block.points) for block in problem.blocks]
        proposals = [
            random.gamma(shape + count / 2, rate + square)
            for (shape, rate), count, square in zip(before, counts, squares)
        ]
    ratios = [
        each.log_along(proposal) - each.log_along(shapes.precision)
        for each, proposal, shapes in zip(placed, proposals, state.blocks)
    ]
    if priors.shared_noise:
        accepted = [common.accept(problem.sum([r.sum(-1, keepdim=True) for r in ratios]))] * len(
            ratios
        )
    else:
        accepted = [random.accept(ratio) for ratio in ratios]
    blocks = tuple(
        replace(
            shapes,
            precision=proposals[i].where(accepted[i], shapes.precision),
            outlier_share=_outlier_share(counts[i], block.points.count, priors, random),
            concentration=_concentration(shapes, block, placed[i], priors, random),
        )
        for i, (shapes, block) in enumerate(zip(state.blocks, problem.blocks))
    )
    if population is not None and not priors.shared_noise:
        precisions = [shapes.precision for shapes in blocks]
        log_rate = _log_noise_rate(population.log_noise_rate, precisions, problem, common)
        population = replace(population, log_noise_rate=log_rate)
    return State(blocks, population)


def _outlier_share(inliers: Tensor, count: Tensor, priors: Priors, random: Random) -> Tensor:
    one = torch.ones_like(inliers)
    stray = random.gamma(priors.outliers[0] + count - inliers, one)
    return (stray / (stray + random.gamma(priors.outliers[1] + inliers, one))).clamp_min(1e-30)


def _concentration(
    shapes: Shapes, block: Block, placed: Placed, priors: Priors, random: Random
) -> Tensor:
    if placed.found.sin_error is None:
        return shapes.concentration
    count = (placed.inlier * block.points.oriented).sum(-1).double()
    shape, rate = priors.concentration
    misfit = rate + 2 * (placed.inlier * placed.found.sin_error**2).sum(-1).double()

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
    precision = common.gamma(shape + inliers / 2, problem.priors.noise_rate(rate, points) + square)
    return [precision[:, None] * size for size in sizes]


def _log_noise_rate(
    current: Tensor, precisions: list[Tensor], problem: Problem, common: Random
) -> Tensor:
    priors = problem.priors
    typical = priors.noise[1]

    def log_density(log_rate: Tensor) -> Tensor:
        parts = []
        for block, precision in zip(problem.blocks, precisions):
            shape, rate = priors.noise_prior(log_rate.exp()[:, None], block.points)
            parts.append((shape * rate.log() - rate * precision).sum(-1))
        prior = ((log_rate - math.log(typical)) / priors.log_noise_rate_sd) ** 2 / 2
        return problem.sum(parts) - prior

    return random_walk(current, log_density, 3 / math.sqrt(problem.count), common, steps=1)
