"""Pyro's NUTS on the posterior that the kernel samples, with every help that can be given it.

It starts in the posterior, and each shape has a dense mass matrix from the default sampler's
draws. It is charged for neither, nor for tuning its step size.
"""

import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from typing import NamedTuple

import pyro
import torch
from pyro.infer.mcmc import NUTS
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real
from torchroth.inference.draws import Draws
from torchroth.inference.problem import Problem
from torchroth.model.clouds import Clouds
from torchroth.model.pyro.clouds import CloudSites
from torchroth.model.pyro.hierarchy import Hierarchy
from torchroth.model.pyro.lone import lone_sites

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

    def __init__(self, curves: Tensor, hyper: Tensor, block: Clouds) -> None:
        self.model = Hierarchy(lone_sites, [CloudSites(block)])
        self.width = 2 * curves.shape[-1]
        flat = torch.cat([as_real(curves), hyper], -1).double().transpose(0, 1)
        self.mean, self.calls = flat.mean(1), 0
        apart = flat - self.mean[:, None]
        covariance = apart.mT @ apart / len(curves)
        # The ridge matters only if there are fewer draws than dimensions.
        covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + 1 / len(curves)).add_(1e-12)
        self.root = torch.linalg.cholesky(covariance)
        self.start = torch.linalg.solve_triangular(self.root, apart[:, -1, :, None], upper=False)

    def sites(self, white: Tensor) -> dict[str, Tensor]:
        flat = self.mean + (self.root @ white)[..., 0]
        return dict(zip(("0.curve", "0.hyper"), flat.tensor_split([self.width], -1)))

    def curve(self, white: Tensor) -> Tensor:
        return as_complex(self.sites(white)["0.curve"])

    def __call__(self, given: dict[str, Tensor]) -> Tensor:
        self.calls += 1
        model = pyro.condition(self.model, self.sites(given["white"]))
        return -pyro.poutine.trace(model).get_trace().log_prob_sum()  # type: ignore[return-value]


def run_nuts(
    draws: Draws,
    problem: Problem,
    chosen: slice,
    seconds: float,
    seed: int,
    clock: Callable[[], float],
) -> Chain:
    """One chain over the `chosen` shapes of the first block, for about this long after warm-up."""
    first = problem.blocks[0]
    assert isinstance(first, Clouds)
    given = {field.name: getattr(first, field.name) for field in fields(first)}
    data = {name: value[chosen] for name, value in given.items() if isinstance(value, Tensor)}
    block = replace(first, **data)  # type: ignore[arg-type]
    curves, hyper = (
        draws[f"shape.{k}"].flatten(0, 1)[:, : len(first)][:, chosen] for k in ("curve", "hyper")
    )
    # Pyro draws from the global generator.
    with (
        torch.random.fork_rng(),
        pyro.validation_enabled(False),
        warnings.catch_warnings(action="ignore"),
    ):
        torch.manual_seed(seed)
        target = _Whitened(
            curves[..., : 2 * block.harmonics + 1], hyper[..., : block.dimension], block
        )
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
