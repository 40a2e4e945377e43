"""Lone shapes: their hyperparameters with the curve summed out, and then the curve."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, colour
from torchroth.inference.metropolis import StepInfo, leapfrog, pick, propose
from torchroth.inference.randomness import Random
from torchroth.inference.state import Proposal, Shapes
from torchroth.model.clouds import Clouds
from torchroth.model.traces import Traces


def update_spectrum(
    hyper: Tensor, block: Traces, proposal: Proposal, steps: int, random: Random
) -> tuple[Tensor, StepInfo]:
    """A trace's noise and scales. Each of `steps` is two leapfrog steps."""
    density = block.log_marginal, block.log_marginal_gradient
    return leapfrog(hyper, *density, proposal, 2 * steps, random)


def update_lone_traces(
    shapes: Shapes, block: Traces, proposal: Proposal, steps: int, random: Random
) -> tuple[Shapes, StepInfo]:
    hyper, info = update_spectrum(shapes.hyper, block, proposal, steps, random)
    mean, sd = block.conditional(hyper, slice(2 * block.harmonics + 1))
    return Shapes(mean + sd * random.complex_normal(mean.shape), hyper), info


def update_clouds(
    shapes: Shapes,
    marginal: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]],
    proposal: Proposal,
    steps: int,
    random: Random,
) -> tuple[Shapes, StepInfo]:
    """`marginal` is as `Clouds.marginal`. A step costs a factorisation, so at most one is made."""
    noise = random.complex_normal(shapes.curve.shape)

    def drawn(hyper: Tensor) -> tuple[Tensor, Tensor]:
        log_density, factor, white = marginal(hyper)
        if white.is_complex():
            return log_density, colour(factor, white + noise)
        return log_density, as_complex(colour(factor, white + as_real(noise)))

    current, curve = drawn(shapes.hyper)
    if not steps:
        return replace(shapes, curve=curve), StepInfo.of([0 * current])
    moved, log_ratio = propose(shapes.hyper, proposal, random)
    proposed, other = drawn(moved)
    log_ratio = log_ratio + proposed - current
    accepted = random.accept(log_ratio)
    hyper = pick(accepted, moved, shapes.hyper)
    return replace(shapes, curve=pick(accepted, other, curve), hyper=hyper), StepInfo.of(
        [log_ratio]
    )


def update_lone_clouds(
    shapes: Shapes, block: Clouds, proposal: Proposal, steps: int, random: Random
) -> tuple[Shapes, StepInfo]:
    return update_clouds(shapes, block.marginal, proposal, steps, random)
