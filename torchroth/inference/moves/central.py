"""The central shape, with the covariance summed out.

It turns the orienting matrices, so its conditional is not Gaussian. As in the paper's section 7.1,
it is proposed with those linearised, and a Metropolis-Hastings step corrects for that. Both moves
leave the covariance and effects stale: `draw_covariance` must follow.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, cholesky, colour, inverse, times, whiten
from torchroth.inference.metropolis import LogDensity, StepInfo, pick
from torchroth.inference.moments import Moments
from torchroth.inference.moves.groups import pooled_information
from torchroth.inference.randomness import Random
from torchroth.inference.state import PopulationState, Problem, State
from torchroth.model.matrix_t import log_scatter
from torchroth.model.population import PopulationModel

# Shares of a fresh draw: the shorter step serves where the linearisation is poor.
STEPS = (1.0, 0.7)


def update_central(
    state: PopulationState, model: PopulationModel, moments: Moments, random: Random
) -> tuple[PopulationState, StepInfo]:
    """Given the members. The linearisation is about their mean, so it is the same both ways."""
    normal, tangential, strength = model.hyperparameters(state.hyper)
    count, mean, freedom = moments.size, moments.mean, strength + model.dimension + 1
    scale = strength[:, None, None] * model.process_covariance(
        model.orientation(mean), normal, tangential
    )
    before, after = (inverse(cholesky(m)) for m in (scale, scale + moments.scatter(mean)))
    weights = freedom[:, None, None] * before - (freedom + count)[:, None, None] * after
    slope = strength[:, None] / 2 * model.orientation_gradient(mean, normal, tangential, weights)

    def rate(central: Tensor) -> Tensor:
        return (1 + moments.weight * (times(after, central - mean) * (central - mean)).sum(-1)) / 2

    def log_error(central: Tensor) -> Tensor:
        process = model.process_covariance(model.orientation(central), normal, tangential)
        exact = log_scatter(process, strength, moments.scatter(central), count)
        return exact + (freedom + count) / 2 * rate(central).log() - (slope * central).sum(-1)

    # The approximate conditional is a Student t, which is Gaussian given its mixing weight.
    weight = random.gamma((freedom + count) / 2, rate(state.central))
    precision = (moments.weight * weight)[:, None, None] * after
    score = times(precision, mean) + slope
    central, info = _correct(state.central, model, precision, score, log_error, STEPS, random)
    return replace(state, central=central), info


def interweave_central(
    state: State, problem: Problem, moments: Moments, random: Random
) -> tuple[State, Moments, StepInfo]:
    """Given the members' deviations from it (Yu and Meng 2011). Where the data cannot see a
    harmonic, members and central shape pin one another, and only move together."""
    model, population = problem.population, state.population
    assert model is not None and population is not None
    ones = tuple(torch.ones_like(shapes.hyper[..., 0]) for shapes in state.blocks)
    gradient, precision = pooled_information(state, problem, ones)
    normal, tangential, strength = model.hyperparameters(population.hyper)
    scatter = moments.scatter(population.central)

    def log_error(central: Tensor) -> Tensor:
        process = model.process_covariance(model.orientation(central), normal, tangential)
        return log_scatter(process, strength, scatter, moments.size)

    score = gradient + times(precision, population.central)
    central, info = _correct(population.central, model, precision, score, log_error, (1.0,), random)
    shift = central - population.central
    moved = as_complex(shift @ model.basis.T)[:, None]
    blocks = tuple(replace(shapes, curve=shapes.curve + moved) for shapes in state.blocks)
    state = State(blocks, replace(population, central=central))
    return state, moments._replace(mean=moments.mean + shift), info


def _correct(
    central: Tensor,
    model: PopulationModel,
    precision: Tensor,
    score: Tensor,
    log_error: LogDensity,
    steps: tuple[float, ...],
    random: Random,
) -> tuple[Tensor, StepInfo]:
    """The target is the prior, times the Gaussian of this precision and score, times the error."""
    factor = cholesky(precision + model.central_precision)
    mean = colour(factor, whiten(factor, score + model.central_score))
    current, ratios = log_error(central), []
    for step in steps:
        noise = colour(factor, random.normal(central.shape))
        moved = mean + (1 - step**2) ** 0.5 * (central - mean) + step * noise
        proposed = log_error(moved)
        ratios.append(proposed - current)
        accepted = random.accept(ratios[-1])
        central, current = pick(accepted, moved, central), proposed.where(accepted, current)
    return central, StepInfo.of(ratios)
