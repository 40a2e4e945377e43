"""Each shape's deformations, level by level (paper, sections 7.1 and 7.2).

A level moves the orienting matrices of the next, so its conditional is not Gaussian. It is proposed
with them linearised, and a Metropolis-Hastings step corrects for that.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, cholesky, colour, half_log_det, times, whiten
from torchroth.inference.metropolis import StepInfo, pick
from torchroth.inference.randomness import Random
from torchroth.inference.state import LevelPriors, Shapes
from torchroth.model.cascade import Cascade

LEAST_LOG_STEP = -2.0  # steps of random length serve where the linearisation is poor


class Local(NamedTuple):
    """A log density, and the gradient and precision of its Gaussian approximation at a point."""

    log_density: Tensor
    gradient: Tensor
    precision: Tensor

    def plus(self, other: "Local", jacobian: Tensor) -> "Local":
        """`other` is in a quantity that depends on this one's through `jacobian`."""
        gradient = self.gradient + times(jacobian, other.gradient)
        if other.precision.shape[:-2] == (len(jacobian), 1):  # one product serves all the shapes
            weighted = (jacobian.flatten(1, 2) @ other.precision[:, 0]).view(jacobian.shape)
        else:
            weighted = jacobian @ other.precision
        precision = (weighted @ jacobian.mT).add_(self.precision)
        return Local(self.log_density + other.log_density, gradient, precision)


def update_level(
    deformations: list[Tensor],
    index: int,
    priors: LevelPriors,
    information: tuple[Tensor, Tensor],
    random: Random,
) -> tuple[list[Tensor], StepInfo]:
    """Given the other levels' deformations. `information` is the data's precision and score."""
    matrix, score = information

    def likelihood(x: Tensor) -> Local:
        slope = score - times(matrix, x)
        return Local((x * (score + slope)).sum(-1) / 2, slope, matrix)

    last = index == len(deformations) - 1  # the curve is linear in it, so the proposal is exact
    return draw_level(deformations, index, priors, likelihood, random, last)


def draw_level(
    deformations: list[Tensor],
    index: int,
    priors: LevelPriors,
    likelihood: Callable[[Tensor], Local],
    random: Random,
    exact: bool = False,
) -> tuple[list[Tensor], StepInfo]:
    """As `update_level`, for any `likelihood` of the real curve."""
    cascade = priors.cascade
    known = cascade.grow(deformations[:index])

    def local(value: Tensor) -> Local:
        levels = cascade.grow([*deformations[:index], value, *deformations[index + 1 :]], known)
        data = likelihood(as_real(cascade.curve(levels)))
        return _prior(value, priors, index).plus(data, cascade.jacobian(levels, index))

    value, info = draw_locally(deformations[index], local, random, exact)
    return [*deformations[:index], value, *deformations[index + 1 :]], info


def interweave_level(
    deformations: list[Tensor], index: int, priors: LevelPriors, random: Random
) -> tuple[list[Tensor], StepInfo]:
    """Given the next level's control points, and so the curve. Close data pin a level while the
    others' deformations stay, but not how much of the shape it leaves to the next."""
    following = compensation(deformations, index, priors.cascade)

    def local(value: Tensor) -> Local:
        moves, jacobian = following(value)
        return _prior(value, priors, index).plus(_prior(moves, priors, index + 1), jacobian)

    value, info = draw_locally(deformations[index], local, random)
    return [*deformations[:index], value, following(value)[0], *deformations[index + 2 :]], info


def compensation(
    deformations: list[Tensor], index: int, cascade: Cascade
) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """From new deformations of one level to those of the next that keep its control points where
    they are, and their Jacobian. Orienting matrices only turn, so volume is preserved."""
    *known, _, fixed = cascade.grow(deformations[: index + 2])

    def following(value: Tensor) -> tuple[Tensor, Tensor]:
        own = cascade.level(index, known[-1] if known else None, value)
        after = cascade.level(index + 1, own, deformations[index + 1])._replace(
            control=fixed.control
        )
        moves = as_real((after.control - after.base) * after.tangent.conj())
        return moves, cascade.compensation(own, after, index)

    return following


def update_all_levels(
    deformations: list[Tensor],
    priors: LevelPriors,
    information: tuple[Tensor, Tensor],
    random: Random,
) -> tuple[list[Tensor], StepInfo]:
    """Few points leave the levels free to trade with one another. Here all move at once, with the
    orienting matrices linearised about the central shape, so one factor serves both ways."""
    cascade = priors.cascade
    matrix, score = information
    chains = len(deformations[0])
    roots = [cholesky(precision).expand(chains, -1, -1) for precision in priors.precisions]
    central = cascade.grow([mean.expand(chains, -1) for mean in priors.centrals])
    slopes = [
        torch.linalg.solve_triangular(root, cascade.jacobian(central, index), upper=False)
        for index, root in enumerate(roots)
    ]
    # In whitened deformations, only the span of `seen` moves the curve.
    seen, reach = torch.linalg.qr(torch.cat(slopes, 1))
    inner = reach[:, None] @ matrix @ reach.mT[:, None]
    inner.diagonal(dim1=-2, dim2=-1).add_(1.0)
    factor = cholesky(inner)

    def local(white: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        parts = [
            mean + torch.linalg.solve_triangular(root, part, upper=False, left=False)
            for mean, root, part in zip(priors.means, roots, cascade.split(white))
        ]
        x = as_real(cascade.curve(cascade.grow(parts)))
        slope = score - times(matrix, x)
        newton = whiten(factor, slope @ reach.mT - white @ seen)
        return parts, ((x * (score + slope)).sum(-1) - ((white @ seen) ** 2).sum(-1)) / 2, newton

    white = torch.cat([(d - m) @ r for d, m, r in zip(deformations, priors.means, roots)], -1)
    (_, here, newton), (step, pull) = local(white), _steps(white, random)
    noise = random.normal(newton.shape)
    change = colour(factor, pull * newton + step * noise)
    # The rest follows its prior, which a Crank-Nicolson step leaves as it is.
    rest = step * random.normal(white.shape) - pull * white
    moved, there, other = local(white + rest + (change - rest @ seen) @ seen.mT)
    back = (times(factor.mT, change) + pull * other) / step
    log_ratio = there - here + (noise**2 - back**2).sum(-1) / 2
    accepted = random.accept(log_ratio)
    return [pick(accepted, *pair) for pair in zip(moved, deformations)], StepInfo.of([log_ratio])


def with_levels(shapes: Shapes, deformations: list[Tensor], cascade: Cascade) -> Shapes:
    """With these deformations, and the curves that they make."""
    curve = cascade.curve(cascade.grow(deformations))
    return replace(shapes, curve=curve, deformations=torch.cat(deformations, -1))


def _steps(value: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """The share of a fresh draw, and that of the way to the mode."""
    step = (LEAST_LOG_STEP * random.uniform((*value.shape[:-1], 1)) ** 2).exp()
    return step, 1 - (1 - step**2).sqrt()


def _prior(value: Tensor, priors: LevelPriors, index: int) -> Local:
    apart, precision = value - priors.means[index], priors.precisions[index]
    slope = -apart @ precision
    return Local((apart * slope).sum(-1) / 2, slope, precision.expand(len(value), -1, -1)[:, None])


def draw_locally(
    value: Tensor, local: Callable[[Tensor], Local], random: Random, exact: bool = False
) -> tuple[Tensor, StepInfo]:
    """A Crank-Nicolson step in the Gaussian at the present point, which differs on the way back."""
    here, noise = local(value), random.normal(value.shape)
    factor = cholesky(here.precision)
    newton = whiten(factor, here.gradient)
    if exact:
        return value + colour(factor, newton + noise), StepInfo.of([0 * newton[..., 0]])
    step, pull = _steps(value, random)
    moved = value + colour(factor, pull * newton + step * noise)
    there = local(moved)
    other = cholesky(there.precision)
    back = (times(other.mT, value - moved) - pull * whiten(other, there.gradient)) / step
    log_ratio = there.log_density - here.log_density + (noise**2 - back**2).sum(-1) / 2
    log_ratio = log_ratio + half_log_det(other) - half_log_det(factor)
    return pick(random.accept(log_ratio), moved, value), StepInfo.of([log_ratio])
