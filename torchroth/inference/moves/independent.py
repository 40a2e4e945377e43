"""Lone shapes: their hyperparameters with the curve summed out, and then the curve."""

from torch import Tensor

from torchroth._util.linalg import as_complex, colour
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
    mean, sd = block.conditional(hyper, block.harmonics)
    return Shapes(mean + sd * random.complex_normal(mean.shape), hyper), info


def update_lone_clouds(
    shapes: Shapes, block: Clouds, proposal: Proposal, steps: int, random: Random
) -> tuple[Shapes, StepInfo]:
    """A step costs a factorisation, so at most one is made."""
    hyper, (current, factor, white) = shapes.hyper, block.marginal(shapes.hyper)
    log_ratio = 0 * current
    if steps:
        moved, log_ratio = propose(hyper, proposal, random)
        proposed, *parts = block.marginal(moved)
        log_ratio = log_ratio + proposed - current
        accepted, pairs = random.accept(log_ratio), zip((moved, *parts), (hyper, factor, white))
        hyper, factor, white = (pick(accepted, *pair) for pair in pairs)
    if white.is_complex():
        curve = colour(factor, white + random.complex_normal(white.shape))
    else:
        curve = as_complex(colour(factor, white + random.normal(white.shape)))
    return Shapes(curve, hyper), StepInfo.of([log_ratio])
