"""One sweep of the Gibbs kernel over all shapes and chains."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import cholesky
from torchroth.inference.metropolis import (
    LEAPFROG_ACCEPTANCE,
    WALK_ACCEPTANCE,
    StepInfo,
    adapt,
    adapt_to_force,
    laplace,
)
from torchroth.inference.moments import member_moments
from torchroth.inference.moves.central import interweave_central, update_central
from torchroth.inference.moves.collapsed import Collapsed, Linearised
from torchroth.inference.moves.covariance import (
    draw_covariance,
    hyper_likelihood,
    update_hyperparameters,
)
from torchroth.inference.moves.groups import interweave_effect, update_spreads
from torchroth.inference.moves.independent import update_lone_clouds, update_lone_traces
from torchroth.inference.moves.members import update_member_clouds, update_member_traces
from torchroth.inference.moves.placements import update_placements
from torchroth.inference.moves.shear import shear_members
from torchroth.inference.randomness import Random
from torchroth.inference.state import (
    MemberPrior,
    PopulationState,
    Problem,
    Proposal,
    Shapes,
    State,
    Tuning,
)
from torchroth.model.clouds import Clouds
from torchroth.model.traces import Traces


class SweepInfo(NamedTuple):
    """Of each block's hyperparameters, and of the population's moves by name. `force` is the log
    density's gradient in the population's hyperparameters, from which their metric is learnt."""

    blocks: tuple[StepInfo, ...]
    population: dict[str, StepInfo]
    force: Tensor | None = None


class Snapshot(NamedTuple):
    """A population, as real curves with a first axis of chains.

    Attributes:
        root: Standard normals times its rows are how a member of the first class deviates.
        spreads: Each class's multiple of that variance.
        more: Whatever else is kept.
    """

    central: Tensor
    effects: Tensor
    root: Tensor
    spreads: Tensor
    more: dict[str, Tensor]


@dataclass(frozen=True)
class Kernel:
    """Attributes:
    streams: One for each block, so that threads can take the blocks in any order.
    common: A stream that is alike in all processes, for the population.
    steps: Metropolis steps on each set of hyperparameters.
    interweave: Whether the central shape also moves with its members, which the paper's does not.
    hold: Whether the shapes' hyperparameters stay as they are, as in the quick mode.
    """

    problem: Problem
    streams: tuple[Random, ...]
    common: Random
    steps: int = 4
    interweave: bool = True
    hold: bool = False

    def sweep(self, state: State, tuning: Tuning) -> tuple[State, SweepInfo]:
        update = partial(self._update_block, prior=self.problem.member_prior(state.population))
        blocks, infos = zip(
            *self.problem.each_block(update, state.blocks, tuning.blocks, self.streams)
        )
        state, found = replace(state, blocks=blocks), SweepInfo(infos, {})
        del blocks  # the population's moves replace them, and they may be large
        if tuning.population is not None:
            state, force = self._update_population(state, tuning.population, found.population)
            found = found._replace(force=force)
        if tuning.shear is not None:
            state, found.population["shear"] = shear_members(
                state, tuning.shear, self.problem, self.common
            )
        return state, found

    def _update_block(
        self,
        block: Traces | Clouds,
        shapes: Shapes,
        proposal: Proposal,
        random: Random,
        prior: MemberPrior | None,
    ) -> tuple[Shapes, StepInfo]:
        rest = proposal, 0 if self.hold else self.steps, random
        if isinstance(block, Traces):
            if prior is None:
                return update_lone_traces(shapes, block, *rest)
            return update_member_traces(shapes, block, prior, *rest)
        if prior is None:
            return update_lone_clouds(shapes, block, *rest)
        return update_member_clouds(shapes, block, prior, *rest)

    def _update_population(
        self, state: State, proposal: Proposal, info: dict[str, StepInfo]
    ) -> tuple[State, Tensor]:
        problem, model, random = self.problem, self.problem.population, self.common
        assert model is not None and state.population is not None
        population, moments = state.population, member_moments(state, problem)
        scatter = moments.scatter(population.central)
        at = Collapsed.at(model, population.central, population.hyper, scatter, moments.size)
        if problem.doubtful:
            state, at, moments, info["placement"] = update_placements(
                state, at, problem, moments, self.streams, random
            )
        if self.interweave:
            state, at, moments, info["interweave"] = interweave_central(
                state, at, problem, moments, random
            )
        guide = Linearised.of(model, at.hyper, moments)
        at, info["central"] = update_central(at, guide, model, moments, random)
        at, info["scales"], force = update_hyperparameters(
            at, guide, model, moments, proposal, self.steps, random
        )
        state = replace(state, population=draw_covariance(population, at, moments, random))
        if model.design.spreads > 1:
            state = update_spreads(state, problem, random)
        if model.design.fixed and self.interweave:
            state = interweave_effect(state, problem, random)
        return state, force

    def at_mode(self, state: State) -> tuple[State, Proposal | None]:
        """One chain's population at its hyperparameters' mode, and the Gaussian there."""
        if (model := self.problem.population) is None:
            return state, None
        zeros, design = model.origin.new_zeros, model.design
        population = state.population or PopulationState(
            *(zeros(1, model.dimension), zeros(0), zeros(0), zeros(1, len(model.hyper_mean))),
            1 + zeros(1, design.spreads - 1),
        )
        moments = member_moments(State(state.blocks, population), self.problem)
        found = laplace(population.hyper, hyper_likelihood(model, moments))
        at = Collapsed.at(model, moments.mean, found.mean, moments.residual, moments.size)
        return State(state.blocks, draw_covariance(population, at, moments, self.common)), found

    def snapshot(self, state: State) -> Snapshot | None:
        model, population = self.problem.population, state.population
        if model is None or population is None:
            return None
        factor = cholesky(population.precision)
        root = torch.linalg.solve_triangular(factor, model.basis.T, upper=False)
        normal, tangential, strength = model.hyperparameters(population.hyper)
        more = {"normal_scale": normal.sqrt(), "tangential_scale": tangential.sqrt()}
        more |= {"strength": strength}
        means = model.curves(population.central), population.effects @ model.basis.T
        return Snapshot(*means, root, pad(population.spread, (1, 0), value=1.0), more)

    def tune(self, tuning: Tuning, state: State, info: SweepInfo, number: int) -> Tuning:
        """After warm-up sweep `number`. Nothing adapts after warm-up."""

        def tuned(
            block: Traces | Clouds, old: Proposal, shapes: Shapes, step: StepInfo
        ) -> Proposal:
            target = LEAPFROG_ACCEPTANCE if isinstance(block, Traces) else WALK_ACCEPTANCE
            return adapt(old, shapes.hyper, step.acceptance - target, number)

        blocks = tuple(self.problem.each_block(tuned, tuning.blocks, state.blocks, info.blocks))
        if tuning.population is None or info.force is None:
            return Tuning(blocks, None)
        surplus = info.population["scales"].acceptance[:, None] - LEAPFROG_ACCEPTANCE
        return Tuning(
            blocks, adapt_to_force(tuning.population, info.force, surplus, number), tuning.shear
        )
