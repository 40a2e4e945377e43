"""The central shape, with the covariance summed out.

It turns the orienting matrices, so its conditional is not Gaussian. As in the paper's section 7.1,
it is proposed with those linearised, and a Metropolis-Hastings step corrects for that. Both moves
leave the covariance and effects stale: `draw_covariance` must follow.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, cholesky, colour, times, whiten
from torchroth.inference.metropolis import StepInfo
from torchroth.inference.moments import Moments
from torchroth.inference.moves.collapsed import Collapsed
from torchroth.inference.moves.groups import pooled_information
from torchroth.inference.randomness import Random
from torchroth.inference.state import Problem, State
from torchroth.model.population import PopulationModel

# Shares of a fresh draw: the shorter step serves where the linearisation is poor.
STEPS = (1.0, 0.8)


def update_central(
    current: Collapsed, model: PopulationModel, moments: Moments, random: Random
) -> tuple[Collapsed, StepInfo]:
    """Given the members. The linearisation is about their mean, so it is the same both ways."""
    normal, tangential, strength = model.hyperparameters(current.hyper)
    count, mean = moments.size, moments.mean
    weights, after = Collapsed.at(
        model, mean, current.hyper, moments.residual, count
    ).density.by_scale(count)
    slope = strength[:, None] * model.orientation_gradient(mean, normal, tangential, weights)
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
    propose, ratios = _proposal(model, precision, times(precision, mean) + slope, random), []
    for step in STEPS:
        moved = propose(current.central, step)
        proposed = Collapsed.at(model, moved, current.hyper, moments.scatter(moved), count)
        ratios.append(log_error(proposed) - log_error(current))
        current = current.unless(random.accept(ratios[-1]), proposed)
    return current, StepInfo.of(ratios)


def interweave_central(
    state: State, current: Collapsed, problem: Problem, moments: Moments, random: Random
) -> tuple[State, Collapsed, Moments, StepInfo]:
    """Given the members' deviations from it (Yu and Meng 2011). Where the data cannot see a
    harmonic, members and central shape pin one another, and only move together."""
    model, central = problem.population, current.central
    assert model is not None
    ones = tuple(torch.ones_like(shapes.hyper[..., 0]) for shapes in state.blocks)
    gradient, precision = pooled_information(state, problem, ones)
    score = gradient + times(precision, central)
    moved = _proposal(model, precision, score, random)(central, 1.0)
    proposed = Collapsed.at(model, moved, current.hyper, moments.scatter(central), moments.size)
    log_ratio = proposed.density.log_density - current.density.log_density
    current = current.unless(random.accept(log_ratio), proposed)
    shift = current.central - central
    change = as_complex(shift @ model.basis.T)[:, None]
    blocks = tuple(replace(shapes, curve=shapes.curve + change) for shapes in state.blocks)
    moments = moments._replace(mean=moments.mean + shift)
    return replace(state, blocks=blocks), current, moments, StepInfo.of([log_ratio])


def _proposal(
    model: PopulationModel, precision: Tensor, score: Tensor, random: Random
) -> Callable[[Tensor, float], Tensor]:
    """Crank-Nicolson steps in the prior times the Gaussian of this precision and score."""
    factor = cholesky(precision + model.central_precision)
    white = whiten(factor, score + model.central_score)

    def propose(central: Tensor, step: float) -> Tensor:
        kept = (1 - step**2) ** 0.5
        return kept * central + colour(
            factor, (1 - kept) * white + step * random.normal(white.shape)
        )

    return propose
