"""Climbing to the curves' mode, and Gaussian draws about it. Not MCMC: it starts the chains,
and is the whole of the quick mode."""

from dataclasses import replace

import torch

from torchroth._util.linalg import colour, whiten
from torchroth.inference.adaptation import initial_tuning
from torchroth.inference.kernel import Kernel
from torchroth.inference.moves.curve import CurvePosterior
from torchroth.inference.moves.population import update_population
from torchroth.inference.randomness import Random
from torchroth.inference.state import Shapes, State, map_tensors

EM_WEIGHT = 0.02  # tangential weights: see `metric`
DRAW_WEIGHT = 0.1


def posteriors(state: State, kernel: Kernel, tangential: float) -> "map[CurvePosterior]":
    """Each block's conditional, made only as it is needed so that one factor is held at a time."""
    problem, variation = kernel.problem, kernel.variation(state)
    tuning = initial_tuning(state, problem, tangential)
    return map(
        lambda *parts: CurvePosterior(*parts, problem.priors, variation, None),  # type: ignore[call-arg]
        state.blocks,
        problem.blocks,
        tuning.blocks,
    )


def _newton_step(posterior: CurvePosterior, random: Random) -> Shapes:
    """The whole step, or failing that a third of it, where it climbs."""
    start, factor = posterior.current, posterior.factor
    # The pose stays: the mode lacks the detail that balances its Jacobian, and would shrink it.
    shift = whiten(factor, start.gradient)
    shift[..., posterior.width :] = 0
    shift = colour(factor, shift)
    climbs = posterior.shifted(shift).log_density > start.log_density
    shift = shift.where(climbs[..., None], shift / 3)
    end = posterior.shifted(shift)
    return posterior.move(end.log_density > start.log_density, shift, end, random)


def _scatter(posterior: CurvePosterior, spread: float, random: Random) -> Shapes:
    noise = random.normal(posterior.current.gradient.shape)
    noise[..., posterior.width :] = 0
    shift = spread * colour(posterior.factor, noise)
    end = posterior.shifted(shift)
    return posterior.move(end.log_density.isfinite(), shift, end, random)


def scatter(state: State, kernel: Kernel, spread: float) -> State:
    """Curves drawn from the Laplace approximation, widened by `spread`."""
    each = posteriors(state, kernel, DRAW_WEIGHT)
    return replace(state, blocks=tuple(_scatter(p, spread, kernel.random) for p in each))


def ascend(state: State, kernel: Kernel) -> State:
    each = posteriors(state, kernel, EM_WEIGHT)
    return replace(state, blocks=tuple(_newton_step(p, kernel.random) for p in each))


def stochastic_em(state: State, kernel: Kernel, rounds: int) -> State:
    """Stochastic EM. The rest is updated from a draw about the mode, not from the mode itself,
    whose unseen harmonics are zero and would shrink every scale to nothing."""
    if state.population is not None and not kernel.fixed_population:
        means = update_population(
            state.blocks, state.population, kernel.problem, kernel.random, kernel.common
        )
        state = replace(state, population=replace(means, variation=state.population.variation))
    for _ in range(rounds):
        mode = ascend(state, kernel)
        drawn = kernel.update_rest(scatter(mode, kernel, 1.0), kernel.variation(mode))
        blocks = (replace(d, curve=m.curve, node=m.node) for d, m in zip(drawn.blocks, mode.blocks))
        state = replace(drawn, blocks=tuple(blocks))
    return state


def start_chains(state: State, kernel: Kernel, chains: int) -> State:
    """Copies of one chain, set apart by twice the approximate posterior spread."""
    state = map_tensors(lambda x: x.repeat_interleave(chains, 0) if len(x) == 1 else x, state)

    def jitter(value: torch.Tensor, random: Random) -> torch.Tensor:
        return value + 0.15 * random.normal(value.shape)

    blocks = tuple(replace(s, log_scales=jitter(s.log_scales, kernel.random)) for s in state.blocks)
    population = state.population
    if population is not None and not kernel.fixed_population:
        population = replace(population, variation=jitter(population.variation, kernel.common))
    return scatter(State(blocks, population), kernel, 2.0)
