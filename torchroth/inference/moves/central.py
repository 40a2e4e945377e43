"""The central shape, with the covariance summed out.

It turns the orienting matrices, so its conditional is not Gaussian. As in the paper's section 7.1,
it is proposed with those linearised, and a Metropolis-Hastings step corrects for that. Both moves
leave the covariance and effects stale: `draw_covariance` must follow.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, cholesky, colour, times, whiten
from torchroth.inference.metropolis import StepInfo
from torchroth.inference.moments import Moments
from torchroth.inference.moves.collapsed import Collapsed, Linearised
from torchroth.inference.moves.groups import pooled_information
from torchroth.inference.problem import Problem
from torchroth.inference.randomness import Random
from torchroth.inference.state import State
from torchroth.model.population import PopulationModel

# What a step keeps of the present deviation. Most overshoot a little, which offsets rejections,
# and a few are short, which serves where the linearisation is poor.
LEAST_KEPT, MOST_KEPT = -0.35, 0.8


def update_central(
    current: Collapsed, guide: Linearised, model: PopulationModel, moments: Moments, random: Random
) -> tuple[Collapsed, StepInfo]:
    """Given the members."""
    count, mean, after = moments.size, moments.mean, guide.by.inverse
    slope = model.central_gradient(mean, current.hyper, guide.by)
    power = (current.density.freedom + count) / 2

    def rate(central: Tensor) -> Tensor:
        return (1 + moments.weight * (times(after, central - mean) * (central - mean)).sum(-1)) / 2

    def log_error(at: Collapsed) -> Tensor:
        return (
            at.density.log_density + power * rate(at.central).log() - (slope * at.central).sum(-1)
        )

    # The approximate conditional is a Student t, which is Gaussian given its mixing weight.
    weight = random.gamma(power, rate(current.central))
    precision = (moments.weight * weight)[:, None, None] * after
    kept = LEAST_KEPT + (MOST_KEPT - LEAST_KEPT) * random.uniform((len(mean), 1)) ** 6
    score = times(precision, mean) + slope
    moved = _propose(model, precision, score, current.central, kept, random)
    proposed = Collapsed.at(model, moved, current.hyper, moments.scatter(moved), count)
    log_ratio = log_error(proposed) - log_error(current)
    return current.unless(random.accept(log_ratio), proposed), StepInfo.of([log_ratio])


def interweave_central(
    state: State,
    current: Collapsed,
    problem: Problem[PopulationModel],
    moments: Moments,
    random: Random,
) -> tuple[State, Collapsed, Moments, StepInfo]:
    """Given the members' deviations from it (Yu and Meng 2011). Where the data cannot see a
    harmonic, members and central shape pin one another, and only move together."""
    model = problem.model
    central = current.central
    ones = tuple(torch.ones_like(shapes.hyper[..., 0]) for shapes in state.blocks)
    gradient, precision = pooled_information(state, problem, ones)
    score = gradient + times(precision, central)
    moved = _propose(model, precision, score, central, 0.0, random)
    proposed = Collapsed.at(model, moved, current.hyper, moments.scatter(central), moments.size)
    log_ratio = proposed.density.log_density - current.density.log_density
    current = current.unless(random.accept(log_ratio), proposed)
    shift = current.central - central
    change = as_complex(shift @ model.basis.T)[:, None]
    blocks = tuple(replace(shapes, curve=shapes.curve + change) for shapes in state.blocks)
    moments = moments._replace(mean=moments.mean + shift)
    return replace(state, blocks=blocks), current, moments, StepInfo.of([log_ratio])


def _propose(
    model: PopulationModel,
    precision: Tensor,
    score: Tensor,
    central: Tensor,
    kept: Tensor | float,
    random: Random,
) -> Tensor:
    """A Crank-Nicolson step in the prior times the Gaussian of this precision and score."""
    factor, step = cholesky(precision + model.central_precision), (1 - kept**2) ** 0.5
    white = whiten(factor, score + model.central_score)
    return kept * central + colour(factor, (1 - kept) * white + step * random.normal(white.shape))
