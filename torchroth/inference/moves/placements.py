"""Which of its distinct placements a member has, together with its curve.

Given the covariance, a member would keep the placement that helped to make it. So a few members at
a time are proposed from the Student t that the others predict, with the covariance, effects and
mean marginalised (Gelman et al. 2013, section 3.6). Metropolis-Hastings corrects for their
dependence on one another, and for the orienting matrices. `draw_covariance` must follow.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import (
    as_complex,
    as_real,
    cholesky,
    colour,
    half_log_det,
    inverse,
    times,
    whiten,
)
from torchroth.inference.metropolis import StepInfo, pick
from torchroth.inference.moments import Moments, member_moments
from torchroth.inference.moves.collapsed import Collapsed
from torchroth.inference.problem import Problem
from torchroth.inference.randomness import Random
from torchroth.inference.state import Shapes, State
from torchroth.model.block import rows_of
from torchroth.model.clouds import Clouds
from torchroth.model.population import PopulationModel
from torchroth.model.traces import Traces

FEWEST_AT_ONCE = 2
MOST_AT_ONCE = 128  # each needs a matrix for every chain and placement
SWEEPS_A_VISIT = 5  # to a member in doubt, which further steps in a sweep aim at
MOST_STEPS = 3


class Predictive(NamedTuple):
    """Of one more member, given the others' `moments`. `root` is the factor of their scale matrix,
    and the log density is minus `power` times the log of one plus a squared distance."""

    model: PopulationModel
    moments: Moments
    root: Tensor
    power: Tensor
    spreads: Tensor | None


def update_placements(
    state: State,
    current: Collapsed,
    problem: Problem[PopulationModel],
    moments: Moments,
    streams: tuple[Random, ...],
    common: Random,
) -> tuple[State, Collapsed, Moments, StepInfo]:
    # More at once would interact, unless there are many members for each dimension.
    at_once = 2 * problem.count // problem.model.dimension
    at_once = min(max(FEWEST_AT_ONCE, at_once), MOST_AT_ONCE)
    ratios = []
    for _ in range(min(-(-problem.doubtful // (SWEEPS_A_VISIT * at_once)), MOST_STEPS)):
        given = state, current, problem, moments, at_once
        state, current, moments, log_ratio = _step(*given, streams, common)
        ratios.append(log_ratio)
    return state, current, moments, StepInfo.of(ratios)


def _step(
    state: State,
    current: Collapsed,
    problem: Problem[PopulationModel],
    moments: Moments,
    at_once: int,
    streams: tuple[Random, ...],
    common: Random,
) -> tuple[State, Collapsed, Moments, Tensor]:
    """The central shape keeps its distance from the members' mean in standard deviations. It
    strays furthest in the direction of an odd member, and would otherwise hold that one there."""
    model = problem.model
    assert state.population is not None
    rows = [
        _chosen_rows(block, shapes, at_once, problem, random)
        for block, shapes, random in zip(problem.blocks, state.blocks, streams)
    ]
    others = [torch.ones_like(s.hyper[..., 0]).scatter(1, r, 0) for s, r in zip(state.blocks, rows)]
    rest = member_moments(state, problem, others)
    guide = Collapsed.at(model, rest.mean, current.hyper, rest.residual, rest.size).density
    power = (guide.freedom + rest.size - min(at_once, problem.doubtful) + 1) / 2
    predictive = Predictive(model, rest, guide.after, power[:, None], state.population.spreads)
    blocks, corrections = zip(
        *(_propose(*each, predictive) for each in zip(problem.blocks, state.blocks, rows, streams))
    )

    moved = member_moments(replace(state, blocks=blocks), problem)
    scale = model.hyperparameters(current.hyper)[2][:, None, None] * guide.process
    old_root = cholesky(scale + moments.residual)
    new_root = cholesky(scale + moved.residual)
    central = moved.mean + times(new_root, whiten(old_root, current.central - moments.mean))
    proposed = Collapsed.at(model, central, current.hyper, moved.scatter(central), moved.size)
    log_ratio = proposed.density.log_density - current.density.log_density
    log_ratio = log_ratio + model.log_central(central) - model.log_central(current.central)
    log_ratio = log_ratio + half_log_det(new_root) - half_log_det(old_root)
    log_ratio = log_ratio + problem.total(torch.stack(corrections).sum(0))
    accepted = common.accept(log_ratio)
    blocks = tuple(_kept(accepted, new, old) for new, old in zip(blocks, state.blocks))
    moments = Moments(moments.size, *(pick(accepted, *two) for two in zip(moved[1:], moments[1:])))
    current = current.unless(accepted, proposed)
    return replace(state, blocks=blocks), current, moments, log_ratio


def _chosen_rows(
    block: Traces | Clouds, shapes: Shapes, at_once: int, problem: Problem, random: Random
) -> Tensor:
    """`(chains, count)` at random, and more often those that registration left more in doubt.
    The blocks share `at_once` by their sizes."""
    if block.rivals is None:
        return shapes.hyper.new_zeros(len(shapes.hyper), 0, dtype=torch.long)
    count = min(len(block), -(-at_once * len(block) // problem.doubtful))
    weights = (1 - block.rivals.starts.amax(-1)) ** 2
    # Weighted sampling without replacement (Efraimidis and Spirakis 2006).
    return (random.uniform(shapes.hyper.shape[:2]).log() / weights).topk(count).indices


def _propose(
    block: Traces | Clouds, shapes: Shapes, rows: Tensor, random: Random, predictive: Predictive
) -> tuple[Shapes, Tensor]:
    """A step that is reversible under the Student t, which is Gaussian given its mixing weight.
    Also returns the log ratio of that density, the old curves' over the new."""
    if block.rivals is None:
        return shapes, shapes.hyper.new_zeros(len(shapes.hyper))
    assert shapes.placement is not None
    model = predictive.model
    mean, variance = _moments(block, rows, predictive)

    def rate(curves: Tensor) -> Tensor:
        white = whiten(predictive.root[:, None], curves @ model.basis - mean)
        return (1 + (white**2).sum(-1) / variance) / 2

    present = rows_of(as_real(shapes.curve), rows, 1)
    before = rate(present)
    weight = random.gamma(predictive.power, before) / variance
    shape_precision = model.basis @ inverse(predictive.root) @ model.basis.T
    prior = weight[..., None, None] * shape_precision[:, None] + model.pose_precision
    precision, score, constant = block.rival_information(shapes.hyper, rows)
    factor = cholesky(precision + prior[:, :, None])
    white = whiten(factor, score + times(prior, model.curves(mean))[:, :, None])
    logs = constant + (white**2).sum(-1) / 2 - half_log_det(factor)
    placement = random.categorical(logs + rows_of(block.rivals.log_prior, rows, 1))
    each = colour(factor, white + random.normal(mean.shape[:2] + white.shape[-1:])[:, :, None])
    curves = each.take_along_dim(placement[..., None, None], 2)[:, :, 0]
    # A member that keeps its placement keeps its curve, and adds nothing to the risk of rejection.
    curves = pick(placement != shapes.placement.gather(1, rows), curves, present)

    places = rows[..., None].expand(-1, -1, shapes.curve.shape[-1])
    curve = shapes.curve.scatter(1, places, as_complex(curves))
    moved = replace(shapes, curve=curve, placement=shapes.placement.scatter(1, rows, placement))
    return moved, (predictive.power * (rate(curves) / before).log()).sum(-1)


def _moments(block: Traces | Clouds, rows: Tensor, predictive: Predictive) -> tuple[Tensor, Tensor]:
    """These members' predicted coordinates, and their variance as a multiple of the covariance."""
    assert block.design is not None and block.spread_class is not None
    rest = predictive.moments
    design = rows_of(block.design, rows, 1)
    if design.shape[-1]:
        design = torch.linalg.solve_triangular(rest.factor.mT, design, upper=True, left=False)
    own = (
        1 if predictive.spreads is None else predictive.spreads.gather(1, block.spread_class[rows])
    )
    of_mean = (1 - design @ rest.slope)[..., 0] ** 2 / rest.weight[:, None]
    return rest.mean[:, None] + design @ rest.white, own + (design**2).sum(-1) + of_mean


def _kept(accepted: Tensor, new: Shapes, old: Shapes) -> Shapes:
    if new.placement is None or old.placement is None:
        return old
    placement = pick(accepted, new.placement, old.placement)
    return replace(old, curve=pick(accepted, new.curve, old.curve), placement=placement)
