"""Members of a population whose central shape and covariance are learnt."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import cholesky
from torchroth.inference.metropolis import laplace
from torchroth.inference.moments import member_moments
from torchroth.inference.moves.collapsed import Collapsed
from torchroth.inference.moves.covariance import draw_covariance, hyper_likelihood
from torchroth.inference.moves.groups import interweave_effect, update_spreads
from torchroth.inference.moves.population import update_population, update_population_members
from torchroth.inference.moves.shear import expand, find_shear, shear_members
from torchroth.inference.problem import Move, Problem, ShapePrior, Snapshot
from torchroth.inference.randomness import Random
from torchroth.inference.state import PopulationState, Proposal, Shear, State
from torchroth.model.design import Design
from torchroth.model.population import PopulationModel
from torchroth.model.pyro.hierarchy import PriorSites
from torchroth.model.pyro.population import population_sites

LARGE = 8  # members for each dimension, from which a population needs `moves.shear`
EXPANDED_SWEEPS = 32


class PopulationPrior(ShapePrior[PopulationModel]):
    def sites(self) -> PriorSites:
        return partial(population_sites, self.model)

    def moves(self) -> list[Move]:
        moves: list[Move] = [
            update_population_members,
            partial(update_population, interweave=self.interweave),
        ]
        if self.design.spreads > 1:
            moves.append(update_spreads)
        if self.design.fixed and self.interweave:
            moves.append(interweave_effect)
        return [*moves, shear_members] if self.interweave else moves

    @property
    def design(self) -> Design:
        return self.model.design

    def site_values(self, state: State) -> dict[str, Tensor]:
        shared = {name: value for name, value in vars(state.population).items() if value.numel()}
        return super().site_values(state) | shared

    def at_mode(self, state: State, problem: Problem, random: Random) -> tuple[State, Proposal]:
        model = self.model
        zeros = model.origin.new_zeros
        population = state.population or PopulationState(
            central=zeros(1, model.dimension),
            effects=zeros(0),
            precision=zeros(0),
            hyper=zeros(1, model.hyper_size),
            spread=1 + zeros(1, self.design.spreads - 1),
        )
        moments = member_moments(replace(state, population=population), problem)
        found = laplace(population.hyper, hyper_likelihood(model, moments))
        at = Collapsed.at(model, moments.mean, found.mean, moments.residual, moments.size)
        return replace(state, population=draw_covariance(population, at, moments, random)), found

    def settle(self, state: State, problem: Problem, sweep: Callable[[State], State]) -> State:
        state = super().settle(state, problem, sweep)
        if self._is_large(problem):
            for _ in range(EXPANDED_SWEEPS):
                state = sweep(expand(state, problem))
        return state

    def shear(self, state: State, problem: Problem) -> Shear | None:
        return find_shear(state, problem) if self._is_large(problem) else None

    def snapshot(self, state: State) -> Snapshot:
        model = self.model
        population = state.population
        assert population is not None
        factor = cholesky(population.precision)
        normal, tangential, strength = model.hyperparameters(population.hyper)
        return Snapshot(
            central=model.curves(population.central),
            effects=population.effects @ model.basis.T,
            root=torch.linalg.solve_triangular(factor, model.basis.T, upper=False),
            spreads=pad(population.spread, (1, 0), value=1.0),
            more={
                "normal_scale": normal.sqrt(),
                "tangential_scale": tangential.sqrt(),
                "strength": strength,
            },
        )

    def _is_large(self, problem: Problem) -> bool:
        return self.interweave and problem.count >= LARGE * self.model.dimension
