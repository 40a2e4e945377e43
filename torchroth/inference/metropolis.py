"""General Metropolis-Hastings steps on batches of independent targets."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchroth._util.linalg import cholesky, colour, half_log_det, times, whiten
from torchroth.inference.randomness import Random


def pick(accepted: Tensor, proposed: Tensor, current: Tensor) -> Tensor:
    """`proposed` where `accepted`, whose axes are the leading ones."""
    trailing = (1,) * (current.dim() - accepted.dim())
    return torch.where(accepted.reshape(*accepted.shape, *trailing), proposed, current)


def chance(log_ratio: Tensor) -> Tensor:
    """The probability of acceptance."""
    return log_ratio.clamp_max(0).exp().nan_to_num(0.0)


def random_walk(
    value: Tensor,
    log_density: Callable[[Tensor], Tensor],
    spread: Tensor | float,
    random: Random,
    steps: int = 3,
) -> Tensor:
    """Random-walk steps on scalars."""
    current = log_density(value)
    for _ in range(steps):
        proposal = value + spread * random.normal(value.shape)
        proposed = log_density(proposal)
        accepted = random.accept(proposed - current)
        value, current = proposal.where(accepted, value), proposed.where(accepted, current)
    return value


def tamed(pull: Tensor) -> Tensor:
    """A whitened gradient cut to a length that is typical near the mode. Far from it, a proposal
    that followed the whole gradient could not be reversed, and the chain would stick."""
    longest = 1.5 * pull.shape[-1] ** 0.5 + 1
    return pull / (pull.norm(dim=-1, keepdim=True) / longest).clamp_min(1)


class Quadratic(NamedTuple):
    """A log density at a point, with its gradient and a positive definite curvature."""

    log_density: Tensor
    gradient: Tensor
    curvature: Tensor


def newton_walk(
    value: Tensor, expand: Callable[[Tensor], Quadratic], random: Random, steps: int = 1
) -> Tensor:
    """Steps on vectors, proposed from the Gaussian that a Newton step gives.

    Each goes a random part of the way, so that it neither needs tuning nor sticks in a tail.
    """

    def at(point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        local = expand(point)
        factor = cholesky(local.curvature)
        return (
            local.log_density + half_log_det(factor),
            tamed(whiten(factor, local.gradient)),
            factor,
        )

    current = at(value)
    for _ in range(steps):
        height, pull, factor = current
        part = random.uniform((*height.shape, 1)) ** 1.5
        spread = (part * (2 - part)).sqrt()
        noise = random.normal(value.shape)
        proposal = value + colour(factor, part * pull + spread * noise)
        proposed = at(proposal)
        back = (times(proposed[2].mT, value - proposal) - part * proposed[1]) / spread
        accepted = random.accept(proposed[0] - height + (noise**2 - back**2).sum(-1) / 2)
        value = pick(accepted, proposal, value)
        height, pull, factor = (pick(accepted, *pair) for pair in zip(proposed, current))
        current = height, pull, factor
    return value


class Sloped(Protocol):
    @property
    def log_density(self) -> Tensor: ...

    @property
    def gradient(self) -> Tensor: ...


Evaluation = TypeVar("Evaluation", bound=Sloped)


def leapfrog(
    start: Evaluation,
    evaluate: Callable[[Tensor], Evaluation],
    factor: Tensor,
    log_step: Tensor,
    steps: int,
    random: Random,
) -> tuple[Tensor, Evaluation, Tensor]:
    """A Hamiltonian trajectory with mass matrix `L L^T`.

    `evaluate` takes a displacement from the start. Returns the last displacement, what
    `evaluate` gave there, and the log Metropolis ratio.
    """
    step = (log_step.exp() * (0.7 + 0.6 * random.uniform(log_step.shape)))[..., None]
    momentum = first = random.normal(start.gradient.shape)
    shift, end = torch.zeros_like(momentum), start
    force = whiten(factor, start.gradient)
    for _ in range(steps):
        momentum = momentum + step / 2 * force
        shift = shift + colour(factor, step * momentum)
        end = evaluate(shift)
        force = whiten(factor, end.gradient)
        momentum = momentum + step / 2 * force
    return shift, end, end.log_density - start.log_density + (first**2 - momentum**2).sum(-1) / 2
