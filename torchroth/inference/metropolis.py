"""Metropolis-Hastings steps on batches of hyperparameters, and the tuning of their proposals."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import cholesky, times, whiten
from torchroth.inference.randomness import Random
from torchroth.inference.state import Proposal

FREEDOM = 12.0  # of the proposal, whose tails must be heavier than the target's
TARGET_ACCEPTANCE = 0.35
NEWTON_ROUNDS = 12
STEP_SHARES = (1.0, 0.3, 0.08)

LogDensity = Callable[[Tensor], Tensor]


class StepInfo(NamedTuple):
    """The probability of acceptance, and whether a density could not be computed."""

    acceptance: Tensor
    failed: Tensor

    @classmethod
    def of(cls, log_ratios: list[Tensor]) -> "StepInfo":
        ratios = torch.stack(log_ratios)
        return cls(ratios.clamp_max(0).exp().nan_to_num(0.0).mean(0), ratios.isnan().any(0))


def pick(accepted: Tensor, proposed: Tensor, current: Tensor) -> Tensor:
    """`proposed` where `accepted`, whose axes are the leading ones."""
    trailing = (1,) * (current.dim() - accepted.dim())
    return torch.where(accepted.reshape(*accepted.shape, *trailing), proposed, current)


def propose(value: Tensor, proposal: Proposal, random: Random) -> tuple[Tensor, Tensor]:
    """A Crank-Nicolson step that leaves a Student t invariant (Cotter et al. 2013; Nishihara et
    al. 2014). Returns it, and the log ratio but for the likelihood: priors are standard normal."""
    white = whiten(proposal.root, value - proposal.mean)
    power, before = (FREEDOM + value.shape[-1]) / 2, FREEDOM + (white**2).sum(-1)
    step = proposal.log_step.exp()[..., None]
    sd = random.gamma(before.new_full((), power), before / 2).rsqrt()[..., None]
    white = (1 - step**2).sqrt() * white + step * sd * random.normal(value.shape)
    moved = proposal.mean + times(proposal.root, white)
    prior = (value**2 - moved**2).sum(-1) / 2
    return moved, prior + power * ((FREEDOM + (white**2).sum(-1)) / before).log()


def walk(
    value: Tensor, log_likelihood: LogDensity, proposal: Proposal, steps: int, random: Random
) -> tuple[Tensor, StepInfo]:
    current, ratios = log_likelihood(value), []
    for _ in range(steps):
        moved, log_ratio = propose(value, proposal, random)
        proposed = log_likelihood(moved)
        ratios.append(log_ratio + proposed - current)
        accepted = random.accept(ratios[-1])
        value, current = pick(accepted, moved, value), proposed.where(accepted, current)
    return value, StepInfo.of(ratios or [0 * current])


def adapt(proposal: Proposal, value: Tensor, acceptance: Tensor, number: int) -> Proposal:
    """Follow the chains' moments (Andrieu and Thoms 2008), after warm-up sweep `number`."""
    rate, apart = 1 / (25 + number / 2), (value - proposal.mean).movedim(0, -1)
    covariance = (proposal.root @ proposal.root.mT).lerp(apart @ apart.mT / len(value), rate)
    log_step = proposal.log_step + 8 * rate * (acceptance.mean(0) - TARGET_ACCEPTANCE)
    mean = proposal.mean + rate * apart.mean(-1)
    return Proposal(mean, cholesky(covariance), log_step.clamp(-5, 0))


def laplace(start: Tensor, log_likelihood: LogDensity) -> Proposal:
    """The Gaussian at each posterior's mode, found by Newton's method. Not part of a sweep."""

    def log_density(value: Tensor) -> Tensor:
        return log_likelihood(value) - (value**2).sum(-1) / 2

    mode = start
    for _ in range(NEWTON_ROUNDS):
        with torch.enable_grad():
            value = mode.detach().requires_grad_()
            height = log_density(value)
            (slope,) = torch.autograd.grad(height.sum(), value, create_graph=True)
            rows = [
                torch.autograd.grad(s.sum(), value, retain_graph=True)[0] for s in slope.unbind(-1)
            ]
        curvatures, axes = torch.linalg.eigh(-torch.stack(rows, -1).nan_to_num())
        covariance = (axes / curvatures.abs().clamp_min(0.7)[..., None, :]) @ axes.mT
        slope, height = slope.detach().nan_to_num(), height.detach()
        step = times(covariance, slope)
        if (step * slope).sum(-1).max() < 0.05:
            break
        step, origin = step / (step.norm(dim=-1, keepdim=True) / 3).clamp_min(1), mode
        for share in STEP_SHARES:
            there = log_density(origin + share * step)
            mode, height = pick(there > height, origin + share * step, mode), there.fmax(height)
    return Proposal(mode, cholesky(covariance), torch.full_like(mode[..., 0], -0.3))
