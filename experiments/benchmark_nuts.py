"""Pyro's NUTS on the posterior that the kernel samples, with every help that can be given it.

It starts in the posterior, t is summed out for it, its model is traced by `torch.jit`, and each
shape has a dense mass matrix from the default sampler's draws. It is charged for none of that,
nor for tuning its step size.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import pyro
import torch
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc import NUTS
from pyro.infer.mcmc.util import initialize_model
from torch import Tensor

from torchroth._util.linalg import as_complex
from torchroth.inference.pyro_sites import pyro_model, to_sites
from torchroth.inference.state import Block, Problem, Shapes, State, map_tensors

LEAST_DRAWS = 8
WARMUP = 40
DEPTH = 8
TUNING_DEPTH = 5  # short trajectories are enough to tune a step by


class Chain(NamedTuple):
    """`curves` is `(1, draws, shapes, 2K + 1)`. The rest is of those draws, without warm-up."""

    curves: Tensor
    seconds: float
    gradients: int
    acceptance: float


class _Whitened:
    """The potential in coordinates where each shape's draws have unit covariance. That is a
    block-diagonal mass matrix, which Pyro has no way to give a plate."""

    def __init__(self, draws: Shapes, block: Block, problem: Problem, jit: bool) -> None:
        problem = replace(problem, blocks=(block,), count=len(block.points.x))
        state = State((draws,), None)
        sites = [to_sites(state, problem, i) for i in range(len(draws.curve))]
        start, self.potential, self.transforms, _ = initialize_model(
            pyro_model(problem, state),
            max_plate_nesting=2,
            init_strategy=init_to_value(values=sites[-1]),
            jit_compile=jit,
            skip_jit_warnings=True,
        )
        self.sizes = {name: value.shape for name, value in start.items()}
        free = [self.transforms[n](torch.stack([s[n] for s in sites])) for n in self.sizes]
        flat = torch.cat([value.flatten(2) for value in free], -1).transpose(0, 1)
        self.mean, self.calls = flat.mean(1), 0
        apart = flat - self.mean[:, None]
        covariance = apart.mT @ apart / len(sites)
        # The ridge matters only if there are fewer draws than dimensions.
        covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + 1 / len(sites)).add_(1e-12)
        self.root = torch.linalg.cholesky(covariance)
        self.start = torch.linalg.solve_triangular(self.root, apart[:, -1, :, None], upper=False)

    def sites(self, white: Tensor) -> dict[str, Tensor]:
        flat = self.mean + (self.root @ white)[..., 0]
        parts = flat.split([size[1:].numel() for size in self.sizes.values()], -1)
        return {name: part.reshape(size) for (name, size), part in zip(self.sizes.items(), parts)}

    def curve(self, white: Tensor) -> Tensor:
        sites = self.sites(white)
        return as_complex(torch.cat([sites["0.centre"], sites["0.outline"]], -1))[:, 0]

    def __call__(self, given: dict[str, Tensor]) -> Tensor:
        self.calls += 1
        return self.potential(self.sites(given["white"]))


def run_nuts(
    states: list[State],
    problem: Problem,
    chosen: slice,
    seconds: float,
    seed: int,
    clock: Callable[[], float],
) -> Chain:
    """One chain over the `chosen` shapes of the first block, for about this long after warm-up."""
    names = vars(states[0].blocks[0])
    draws = Shapes(
        **{n: torch.cat([getattr(s.blocks[0], n)[:, chosen] for s in states]) for n in names}
    )
    first = problem.blocks[0]
    block = replace(first, points=map_tensors(lambda x: x[chosen], first.points))
    # Pyro draws from the global generator. The optimising executor cannot derive complex `abs`.
    with (
        torch.random.fork_rng(),
        torch.jit.optimized_execution(False),
        pyro.validation_enabled(False),
        warnings.catch_warnings(action="ignore"),
    ):
        torch.manual_seed(seed)
        target = _Whitened(draws, block, problem, jit=seconds > 0)
        warmup, depths = (WARMUP, (TUNING_DEPTH, DEPTH)) if seconds else (1, (1, 1))
        tuner = _kernel(target, {"white": target.start}, 0.1, warmup, depths[0])
        place = tuner.initial_params
        for _ in range(warmup):
            place = tuner.sample(place)
        kernel = _kernel(target, place, tuner.step_size, 0, depths[1])
        kept: list[Tensor] = []
        start, target.calls = clock(), 0
        while len(kept) < LEAST_DRAWS or clock() - start < seconds:
            place = kernel.sample(place)
            kept.append(place["white"])
        elapsed, acceptance = clock() - start, float(kernel.logging()["acc. prob"])
    curves = torch.stack([target.curve(white) for white in kept])[None]
    return Chain(curves, elapsed, target.calls, acceptance)


def _kernel(
    target: _Whitened, place: dict[str, Tensor], step: float, warmup: int, depth: int
) -> NUTS:
    kernel = NUTS(
        potential_fn=target,
        step_size=step,
        adapt_step_size=warmup > 0,
        adapt_mass_matrix=False,
        max_tree_depth=depth,
    )
    kernel.initial_params = place
    kernel.setup(warmup)
    return kernel
