"""The quick mode: the curves' mode, with draws from a Gaussian about it. Not the posterior."""

from dataclasses import replace

import torch

from torchroth.inference.draws import Draws, snapshot, thinning
from torchroth.inference.kernel import Kernel
from torchroth.inference.metric import TANGENTIAL_WEIGHT
from torchroth.inference.moves.population import update_population
from torchroth.inference.state import State, map_tensors
from torchroth.inference.stochastic_em import ascend, posteriors, stochastic_em
from torchroth.settings import Sampler

ROUNDS = 10
DRAWS = 128


def approximate(start: State, kernel: Kernel, sampler: Sampler) -> Draws:
    """Laid out as one chain. Draws come in opposite pairs, so their mean is the mode."""
    problem, random = kernel.problem, kernel.random
    pairs = DRAWS // 2 // thinning(problem, replace(sampler, chains=1, draws=DRAWS))
    with torch.inference_mode():
        mode = ascend(stochastic_em(start, kernel, ROUNDS), kernel)
        state = map_tensors(lambda x: x.expand(2 * pairs, *x.shape[1:]), mode)
        blocks = []
        for shapes, posterior in zip(state.blocks, posteriors(mode, kernel, TANGENTIAL_WEIGHT)):
            factor = posterior.factor[0]
            noise = random.normal((*factor.shape[:-1], pairs))
            shift = torch.linalg.solve_triangular(factor.mT, noise, upper=True).permute(2, 0, 1)
            moved = posterior.at(torch.cat([shift, -shift]).nan_to_num())
            blocks.append(
                replace(shapes, curve=moved.curve, pose=moved.pose.expand_as(shapes.pose))
            )
        population = state.population
        if population is not None and not kernel.fixed_population:
            population = update_population(
                tuple(blocks), population, problem, random, kernel.common
            )
        kept = snapshot(State(tuple(blocks), population), problem)
    return {name: value[None].cpu() for name, value in kept.items()}
