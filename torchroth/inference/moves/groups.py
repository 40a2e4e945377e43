"""Given the covariance: each class's spread, and an effect together with the members."""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, cholesky, colour, times, whiten
from torchroth.inference.observation import Observation
from torchroth.inference.problem import Context, MoveInfo, Problem
from torchroth.inference.state import Shapes, State
from torchroth.model.population import PopulationModel


def update_spreads(state: State, context: Context[PopulationModel]) -> tuple[State, MoveInfo]:
    model = context.problem.model
    population = state.population
    assert population is not None
    members = population.member_prior(model)

    def totals(seen: Observation, shapes: Shapes) -> Tensor:
        block = seen.block
        apart = as_real(shapes.curve) - members.central[:, None] - block.design @ members.effects
        squares = (apart @ members.precision * apart).sum(-1)
        both = torch.stack([torch.full_like(squares, model.dimension), squares])
        sums = both.new_zeros(2, len(squares), model.design.spreads)
        return sums.index_add_(-1, block.spread_class, both)

    counts, squares = context.problem.sum(totals, state.blocks)[..., 1:]
    prior = model.spread_prior
    spread = 1 / context.common.gamma(prior.concentration + counts / 2, prior.rate + squares / 2)
    return replace(state, population=replace(population, spread=spread)), MoveInfo()


def interweave_effect(state: State, context: Context[PopulationModel]) -> tuple[State, MoveInfo]:
    """One fixed effect, chosen at random, given the members' deviations from their means. It is
    to an effect what `interweave_central` is to the central shape."""
    problem = context.problem
    model = problem.model
    random = context.common
    population = state.population
    assert population is not None
    chains = len(population.central)
    column = (random.uniform((chains,)) * model.design.fixed).long()
    chosen = (torch.arange(model.design.columns, device=column.device) == column[:, None]).double()
    weights = (chosen @ problem.design.T).split([len(block) for block in problem.blocks], 1)
    gradient, precision = pooled_information(state, problem, weights)
    prior = population.precision / model.effect_variances[0]
    gradient = gradient - times(prior, (chosen[:, None] @ population.effects)[:, 0])
    factor = cholesky(precision + prior)
    shift = colour(factor, whiten(factor, gradient) + random.normal(gradient.shape))
    moved = as_complex(shift @ model.basis.T)[:, None]
    blocks = tuple(
        replace(shapes, curve=shapes.curve + weight[..., None] * moved)
        for shapes, weight in zip(state.blocks, weights)
    )
    effects = population.effects + chosen[..., None] * shift[:, None]
    return State(blocks, replace(population, effects=effects)), MoveInfo()


def pooled_information(
    state: State, problem: Problem[PopulationModel], weights: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor]:
    """The log likelihood's gradient and precision, in a shift that each member takes by its
    weight. `weights` has `(chains, shapes)` for each block."""

    def part(seen: Observation, shapes: Shapes, weight: Tensor) -> Tensor:
        gradient = weight[:, None] @ seen.gradient(as_real(shapes.curve), shapes)
        return torch.cat([gradient, seen.pooled_precision(shapes, weight)], 1)

    basis = problem.model.basis
    both = problem.sum(part, state.blocks, weights) @ basis
    return both[:, 0], basis.T @ both[:, 1:]
