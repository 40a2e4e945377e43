"""Lone shapes: their hyperparameters with the curve summed out, and then the curve."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, colour
from torchroth.inference.metropolis import StepInfo, leapfrog, pick, propose
from torchroth.inference.randomness import Random
from torchroth.inference.state import Proposal, Shapes
from torchroth.model.block import Rivals, at_placement
from torchroth.model.clouds import Clouds
from torchroth.model.traces import Traces

# Of the steps on a placement, those that also draw the hyperparameters from their prior. A few
# points may be a rough curve or a noisy one, and small steps do not get from one to the other.
PRIOR_SHARE = 0.25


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
    rivals: Rivals | None,
    marginal: Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor, Tensor]],
    proposal: Proposal,
    steps: int,
    random: Random,
) -> tuple[Shapes, StepInfo]:
    """`marginal` is as `Clouds.marginal`. A step costs a factorisation, so at most one is made on
    the placement, by an independence proposal, and one on the hyperparameters."""
    noise = random.complex_normal(shapes.curve.shape)

    def drawn(hyper: Tensor, placement: Tensor | None) -> tuple[Tensor, Tensor]:
        log_density, factor, white = marginal(hyper, placement)
        if white.is_complex():
            return log_density, colour(factor, white + noise)
        return log_density, as_complex(colour(factor, white + as_real(noise)))

    placement = shapes.placement
    current, curve = drawn(shapes.hyper, placement)
    if rivals is not None and placement is not None:
        logits = rivals.starts.log()
        rival = random.categorical(logits.expand(len(placement), -1, -1))
        afresh = random.uniform(placement.shape) < (PRIOR_SHARE if steps else 0)
        fresh = pick(afresh, random.normal(shapes.hyper.shape), shapes.hyper)
        proposed, other = drawn(fresh, rival)
        surplus = rivals.log_prior - logits
        log_ratio = at_placement(surplus, rival, 0) - at_placement(surplus, placement, 0)
        accepted = random.accept(log_ratio + proposed - current)
        shapes = replace(shapes, hyper=pick(accepted, fresh, shapes.hyper))
        placement = rival.where(accepted, placement)
        current = proposed.where(accepted, current)
        curve = pick(accepted, other, curve)
    shapes = replace(shapes, curve=curve, placement=placement)
    if not steps:
        return shapes, StepInfo.of([0 * current])
    moved, log_ratio = propose(shapes.hyper, proposal, random)
    proposed, other = drawn(moved, placement)
    log_ratio = log_ratio + proposed - current
    accepted = random.accept(log_ratio)
    hyper = pick(accepted, moved, shapes.hyper)
    curve = pick(accepted, other, curve)
    return replace(shapes, curve=curve, hyper=hyper), StepInfo.of([log_ratio])


def update_lone_clouds(
    shapes: Shapes, block: Clouds, proposal: Proposal, steps: int, random: Random
) -> tuple[Shapes, StepInfo]:
    return update_clouds(shapes, block.rivals, block.marginal, proposal, steps, random)
