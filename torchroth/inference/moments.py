"""All that a population needs of its members, and all that passes between processes.

The members are matrix normal. Their rows' covariance holds the classes' spreads and the effects'
variances, and the effects are summed out by Woodbury's identity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, cholesky
from torchroth.inference.observation import Observation
from torchroth.inference.problem import Problem
from torchroth.inference.randomness import Random
from torchroth.inference.state import State
from torchroth.model.population import PopulationModel


class Moments(NamedTuple):
    """With the effects summed out.

    Attributes:
        size: The degrees of freedom that the members give the covariance.
        weight, mean: The precision of their mean, for a covariance of one, and that mean.
        residual: Their scatter matrix about it.
        factor: Of the effects' precision.
        white, slope: Whitened by that: the effects if the central shape is `mean`, and how
            they fall as it moves from there.
    """

    size: float
    weight: Tensor
    mean: Tensor
    residual: Tensor
    factor: Tensor
    white: Tensor
    slope: Tensor

    def scatter(self, central: Tensor) -> Tensor:
        apart = (self.mean - central)[:, None]
        return torch.baddbmm(self.residual, apart.mT * self.weight[:, None, None], apart)

    def draw_effects(self, central: Tensor, roots: tuple[Tensor, Tensor], random: Random) -> Tensor:
        """`roots` are those of `draw_wishart`."""
        if not self.white.numel():
            return self.white
        noise = random.normal(self.white.shape)
        noise = torch.linalg.solve_triangular(roots[0], noise, upper=False, left=False)
        white = self.white + self.slope * (self.mean - central)[:, None] + noise @ roots[1].mT
        return torch.linalg.solve_triangular(self.factor.mT, white, upper=True)


def moments_of(
    values: Sequence[Tensor],
    origin: Tensor,
    problem: Problem,
    variances: Tensor,
    spreads: Tensor | None = None,
    counted: Sequence[Tensor] | None = None,
) -> Moments:
    """Of each block's `(chains, shapes, dimension)`, from which `origin` is taken to keep their
    precision. `variances` are the effects'. Each block's `(chains, shapes)` of `counted` are zero
    for members to leave out."""

    def products(seen: Observation, x: Tensor, weights: Tensor | None) -> Tensor:
        block = seen.block
        design = block.design.expand(len(x), -1, -1)
        rows = torch.cat([design, torch.ones_like(x[..., :1]), x - origin[:, None]], -1)
        weighted = rows if spreads is None else rows / spreads[:, block.spread_class, None]
        return (weighted if weights is None else weighted * weights[..., None]).mT @ rows

    q = len(variances)
    rest = problem.sum(products, values, counted or [None] * len(values))
    factor, white = rest[:, :0, :0], rest[:, :0]
    if q:
        factor = cholesky(rest[:, :q, :q] + torch.diag(1 / variances))
        white = torch.linalg.solve_triangular(factor, rest[:, :q, q:], upper=False)
        rest = torch.baddbmm(rest[:, q:, q:], white.mT, white, alpha=-1)
    mean, slope = rest[:, :1, 1:] / rest[:, :1, :1], white[..., :1]
    residual = torch.baddbmm(rest[:, 1:, 1:], rest[:, 1:, :1], mean, alpha=-1)
    first = (
        problem.count - problem.prior.design.freedom,
        rest[:, 0, 0],
        origin + mean[:, 0],
        residual,
    )
    return Moments(*first, factor, white[..., 1:] - slope * mean, slope)


def member_moments(
    state: State, problem: Problem[PopulationModel], counted: Sequence[Tensor] | None = None
) -> Moments:
    """In the population's coordinates."""
    model = problem.model
    population = state.population
    assert population is not None
    curves, origin = [as_real(s.curve) for s in state.blocks], model.curves(population.central)
    found = moments_of(curves, origin, problem, model.effect_variances, population.spreads, counted)
    mean, residual, white = (x @ model.basis for x in (found.mean, found.residual, found.white))
    return found._replace(mean=mean, residual=model.basis.T @ residual, white=white)
