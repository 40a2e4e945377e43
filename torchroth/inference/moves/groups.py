"""Given the covariance: each class's spread, and an effect together with the members."""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, cholesky, colour, times, whiten
from torchroth.inference.moments import coordinates
from torchroth.inference.randomness import Random
from torchroth.inference.state import Problem, Shapes, State
from torchroth.model.clouds import Clouds
from torchroth.model.traces import Traces


def update_spreads(state: State, problem: Problem, random: Random) -> State:
    model, population = problem.population, state.population
    assert model is not None and population is not None
    apart = coordinates(state.blocks, problem) - population.central[:, None]
    apart = apart - problem.design @ population.effects
    squares = (apart @ population.precision * apart).sum(-1)
    both = torch.stack([torch.full_like(squares, model.dimension), squares])
    totals = both.new_zeros(2, len(squares), problem.layout.spreads)
    counts, squares = problem.total(totals.index_add_(-1, problem.classes, both))[..., 1:]
    prior = model.spread_prior
    precision = random.gamma(prior.concentration + counts / 2, prior.rate + squares / 2)
    return replace(state, population=replace(population, spread=1 / precision))


def interweave_effect(state: State, problem: Problem, random: Random) -> State:
    """One fixed effect, chosen at random, given the members' deviations from their means. It is
    to an effect what `interweave_central` is to the central shape."""
    model, population = problem.population, state.population
    assert model is not None and population is not None
    chains = len(population.central)
    column = (random.uniform((chains,)) * problem.layout.fixed).long()
    chosen = (
        torch.arange(problem.layout.columns, device=column.device) == column[:, None]
    ).double()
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
    return State(blocks, replace(population, effects=effects))


def pooled_information(
    state: State, problem: Problem, weights: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor]:
    """The log likelihood's gradient and precision, in a shift that each member takes by its
    weight. `weights` has `(chains, shapes)` for each block."""
    assert problem.population is not None
    parts = [_information(*each) for each in zip(state.blocks, problem.blocks, weights)]
    both = problem.total(torch.stack(parts).sum(0)) @ problem.population.basis
    return both[:, 0], problem.population.basis.T @ both[:, 1:]


def _information(shapes: Shapes, block: Traces | Clouds, weight: Tensor) -> Tensor:
    x = as_real(shapes.curve)
    if isinstance(block, Traces):
        gradient = weight[:, None] @ (block.shared_precision * (block.shared_observed - x))
        return torch.cat([gradient, torch.diag_embed(weight**2 @ block.shared_precision)], 1)
    (gram, score, _), weight = block.regression, weight[..., None]
    precisions = weight / block.error_variances(shapes.hyper)
    misses = score - torch.einsum("nkij,cnj->cnki", gram, x)
    gradient = (precisions[..., None] * misses).sum((1, 2))
    return torch.cat([gradient[:, None], torch.tensordot(weight * precisions, gram, 2)], 1)
