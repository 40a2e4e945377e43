"""Metropolis-Hastings steps on batches of hyperparameters, and the tuning of their proposals."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import cholesky, times, whiten
from torchroth.inference.randomness import Random
from torchroth.inference.state import Proposal

FREEDOM = 8.0  # of the proposal, whose tails must be heavier than the target's
WALK_ACCEPTANCE, LEAPFROG_ACCEPTANCE = 0.35, 0.75  # what warm-up aims at
WILD_FORCE = 10.0  # in sds: one from a chain that has not yet settled counts as no more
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


def leapfrog(
    value: Tensor,
    log_likelihood: LogDensity,
    gradient: LogDensity,
    proposal: Proposal,
    steps: int,
    random: Random,
) -> tuple[Tensor, StepInfo]:
    """Hamiltonian Monte Carlo (Neal 2011), which follows the bent ridges that `walk` sticks on."""
    if not steps:
        return value, StepInfo.of([0 * value[..., 0]])
    # With shapes first, each one's metric meets all its chains in one product.
    root = proposal.root
    size = (proposal.log_step.exp() * (0.3 + random.uniform(value.shape[:-1]))).T[..., None]
    start = momentum = random.normal((*size.shape[:-1], value.shape[-1]))
    moved = value
    for step in range(steps + 1):
        force = (gradient(moved) - moved).transpose(0, 1) @ root
        momentum = momentum.addcmul(size, force, value=1.0 if 0 < step < steps else 0.5)
        if step < steps:
            moved = moved + ((size * momentum) @ root.mT).transpose(0, 1)
    squares = (value**2 - moved**2).sum(-1) + (start**2 - momentum**2).sum(-1).T
    # A trajectory that flies off to infinity is an ordinary rejection.
    log_ratio = (log_likelihood(moved) + squares / 2).nan_to_num(-torch.inf) - log_likelihood(value)
    return pick(random.accept(log_ratio), moved, value), StepInfo.of([log_ratio])


def adapt(proposal: Proposal, value: Tensor, surplus: Tensor, number: int) -> Proposal:
    """Follow the chains' moments (Andrieu and Thoms 2008), after warm-up sweep `number`.
    `surplus` is the acceptance probability less its target."""
    rate, apart = 1 / (25 + number / 2), (value - proposal.mean).movedim(0, -1)
    covariance = (proposal.root @ proposal.root.mT).lerp(apart @ apart.mT / len(value), rate)
    mean = proposal.mean + rate * apart.mean(-1)
    return _adapt_step(Proposal(mean, cholesky(covariance), proposal.log_step), surplus, number)


def adapt_to_force(proposal: Proposal, force: Tensor, surplus: Tensor, number: int) -> Proposal:
    """For a conditional that is far narrower than the chains' spread: its mean curvature is the
    covariance of its gradient, `force` (Titsias 2023)."""
    white = force @ proposal.root
    white = white / (white.norm(dim=-1, keepdim=True) / WILD_FORCE).clamp_min(1)
    curvature = white.mT @ white * ((rate := 1 / (25 + number / 4)) / len(force))
    curvature.nan_to_num_().diagonal(dim1=-2, dim2=-1).add_(1 - rate)
    root = torch.linalg.solve_triangular(
        cholesky(curvature).mT, proposal.root, upper=True, left=False
    )
    return _adapt_step(Proposal(proposal.mean, root, proposal.log_step), surplus, number)


def _adapt_step(proposal: Proposal, surplus: Tensor, number: int) -> Proposal:
    log_step = proposal.log_step + 8 / (25 + number / 2) * surplus.mean(0)
    return Proposal(proposal.mean, proposal.root, log_step.clamp(-5, 0))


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
