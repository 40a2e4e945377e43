"""Given the covariance: each class's spread, and an effect together with the members."""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, cholesky, colour, times, whiten
from torchroth.inference.randomness import Random
from torchroth.inference.state import Problem, Shapes, State
from torchroth.model.clouds import Clouds
from torchroth.model.traces import Traces


def update_spreads(state: State, problem: Problem, random: Random) -> State:
    model, population = problem.population, state.population
    assert model is not None and population is not None
    members = problem.member_prior(population)
    assert members is not None

    def totals(block: Traces | Clouds, shapes: Shapes) -> Tensor:
        assert block.design is not None and block.spread_class is not None
        apart = as_real(shapes.curve) - members.central[:, None] - block.design @ members.effects
        squares = (apart @ members.precision * apart).sum(-1)
        both = torch.stack([torch.full_like(squares, model.dimension), squares])
        sums = both.new_zeros(2, len(squares), problem.layout.spreads)
        return sums.index_add_(-1, block.spread_class, both)

    counts, squares = problem.sum_blocks(totals, state.blocks)[..., 1:]
    prior = model.spread_prior
    spread = 1 / random.gamma(prior.concentration + counts / 2, prior.rate + squares / 2)
    return replace(state, population=replace(population, spread=spread))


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
    both = problem.sum_blocks(_information, state.blocks, weights) @ problem.population.basis
    return both[:, 0], problem.population.basis.T @ both[:, 1:]


def scores(block: Traces | Clouds, x: Tensor, shapes: Shapes) -> Tensor:
    """The gradient of each member's log likelihood, at the real curves `x`."""
    if isinstance(block, Traces):
        return (block.shared_data(shapes.placement) - x).mul_(block.shared_precision)
    regression = block.placed_regression(shapes.placement)
    misses = regression.score - regression.gram_times(x)
    return (misses / block.error_variances(shapes.hyper)[..., None]).sum(-2)


def _information(block: Traces | Clouds, shapes: Shapes, weight: Tensor) -> Tensor:
    gradient = weight[:, None] @ scores(block, as_real(shapes.curve), shapes)
    if isinstance(block, Traces):
        return torch.cat([gradient, torch.diag_embed(weight**2 @ block.shared_precision)], 1)
    precisions = weight[..., None] ** 2 / block.error_variances(shapes.hyper)
    if shapes.placement is None:
        return torch.cat([gradient, torch.tensordot(precisions, block.regression.gram, 2)], 1)
    gram = block.placed_regression(shapes.placement).gram
    return torch.cat([gradient, torch.einsum("cse,cseij->cij", precisions, gram)], 1)
