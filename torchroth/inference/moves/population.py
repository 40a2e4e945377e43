"""A population and its members, each given the other."""

from dataclasses import replace

from torchroth.inference.moments import member_moments
from torchroth.inference.moves.central import interweave_central, update_central
from torchroth.inference.moves.collapsed import Collapsed, Linearised
from torchroth.inference.moves.covariance import draw_covariance, update_hyperparameters
from torchroth.inference.moves.placements import update_placements
from torchroth.inference.moves.shapes import update_members
from torchroth.inference.problem import Context, MoveInfo
from torchroth.inference.state import State
from torchroth.model.population import PopulationModel


def update_population_members(
    state: State, context: Context[PopulationModel]
) -> tuple[State, MoveInfo]:
    assert state.population is not None
    return update_members(state, context, state.population.member_prior(context.problem.model))


def update_population(
    state: State, context: Context[PopulationModel], interweave: bool
) -> tuple[State, MoveInfo]:
    """The steps that have the covariance marginalised, and then the covariance. They are one move
    because they share their factorisations, and none is whole without that last draw."""
    problem = context.problem
    model = problem.model
    random = context.common
    population = state.population
    assert population is not None and context.tuning.population is not None
    moments = member_moments(state, problem)
    scatter = moments.scatter(population.central)
    at = Collapsed.at(model, population.central, population.hyper, scatter, moments.size)
    info = {}
    if problem.doubtful:
        state, at, moments, info["placement"] = update_placements(
            state, at, problem, moments, context.streams, random
        )
    if interweave:
        state, at, moments, info["interweave"] = interweave_central(
            state, at, problem, moments, random
        )
    guide = Linearised.of(model, at.hyper, moments)
    at, info["central"] = update_central(at, guide, model, moments, random)
    at, info["scales"], gradient = update_hyperparameters(
        at, guide, model, moments, context.tuning.population, context.steps, random
    )
    state = replace(state, population=draw_covariance(population, at, moments, random))
    return state, MoveInfo(shared=info, gradient=gradient)
