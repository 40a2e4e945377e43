"""One sweep of the Gibbs kernel over all shapes and chains."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchroth.inference.curve_prior import Variation
from torchroth.inference.moves.curve import CurvePosterior, update_curves
from torchroth.inference.moves.gaps import update_gaps
from torchroth.inference.moves.interweave_mean import interweave_mean
from torchroth.inference.moves.interweave_scales import interweave_scales
from torchroth.inference.moves.latent_t import update_t, update_t_nearby
from torchroth.inference.moves.levels import update_levels
from torchroth.inference.moves.noise import update_noise
from torchroth.inference.moves.population import update_population
from torchroth.inference.moves.pose import jump_pose, update_pose
from torchroth.inference.moves.rotation_jump import jump_rotation
from torchroth.inference.moves.scales import rescale_independent, update_scales
from torchroth.inference.randomness import Random
from torchroth.inference.state import Problem, Shapes, State, Tuning

# The default sampler needs the paper's costly moves only to let points change branch.
PAPER_PERIOD = 50
ROTATIONS = (12, 15, 14, 16)  # alignments tried, in turn; these hold 2- to 8-fold symmetry
SHIFT_PERIOD = 5  # the central outline mixes far faster than the spreads

Acceptance = dict[tuple[int | None, str], Tensor]
"""Chances of acceptance by block (None for the population) and by the step size they tune."""


@dataclass(frozen=True)
class Kernel:
    """Attributes:
    random: This process's own stream, for its shapes.
    common: A stream that is alike in all processes, for the population.
    paper: Use only the paper's updates of t and the curve.
    steps: Leapfrog steps in the default update of the curve.
    fixed_population: Hold the population as it is, to fit new shapes against it.
    repeats: The sweeps that the driver makes for each draw.
    spin_period: The sweeps between searches for another alignment.
    """

    problem: Problem
    random: Random
    common: Random
    paper: bool = False
    steps: int = 4
    fixed_population: bool = False
    repeats: int = 1
    jump_period: int = 2

    def sweep(self, state: State, tuning: Tuning, number: int) -> tuple[State, Acceptance]:
        acceptance: Acceptance = {}
        variation = self.variation(state)
        blocks = tuple(
            self._update_block(index, shapes, tuning, variation, number, acceptance)
            for index, shapes in enumerate(state.blocks)
        )
        state = self.update_rest(State(blocks, state.population), variation)
        if state.population is not None and not (self.paper or self.fixed_population):
            name, move = (("log_step", interweave_mean), ("log_rescale_step", interweave_scales))[
                number % SHIFT_PERIOD > 0
            ]
            state, acceptance[None, name] = move(
                state, self.problem, tuning, self.random, self.common
            )
        return state, acceptance

    def variation(self, state: State) -> Variation | None:
        if state.population is None:
            return None
        return Variation(state.population, self.problem.levels)

    def update_rest(self, state: State, variation: Variation | None) -> State:
        """Everything but the curves and t."""
        priors, random, blocks = self.problem.priors, self.random, []
        for shapes, block in zip(state.blocks, self.problem.blocks):
            shapes = update_gaps(shapes, block, priors, random)
            if variation is None:
                outline = shapes.curve[..., 1:]
                scales = update_scales(shapes.log_scales, outline, block.levels, priors, random)
                shapes = replace(shapes, log_scales=scales)
            else:
                shapes = update_pose(shapes, block, priors, variation, random)
                shapes = jump_pose(shapes, block, priors, variation, random)
            blocks.append(shapes)
        moved = update_noise(
            State(tuple(blocks), state.population), self.problem, random, self.common
        )
        if moved.population is None or self.fixed_population:
            return State(moved.blocks, state.population)
        population = update_population(
            moved.blocks, moved.population, self.problem, random, self.common
        )
        return State(moved.blocks, population)

    def _update_block(
        self,
        index: int,
        shapes: Shapes,
        tuning: Tuning,
        variation: Variation | None,
        number: int,
        acceptance: Acceptance,
    ) -> Shapes:
        block, tuned = self.problem.blocks[index], tuning.blocks[index]
        priors, random = self.problem.priors, self.random
        if self.paper or number % PAPER_PERIOD == PAPER_PERIOD // 2:
            shapes = update_t(shapes, block, random)
            shapes = update_levels(shapes, block, priors, variation, random)
        if self.paper:
            return shapes
        shapes = update_t_nearby(shapes, block, random)
        posterior = CurvePosterior(shapes, block, tuned, priors, variation, random)
        shapes, acceptance[index, "log_step"] = update_curves(
            posterior, tuned.log_step, self.steps, random
        )
        if variation is None:
            shapes, acceptance[index, "log_rescale_step"] = rescale_independent(
                shapes, block, tuned, priors, random
            )
        elif number % self.jump_period == 0:
            turns = ROTATIONS[number // self.jump_period % len(ROTATIONS)]
            shapes = jump_rotation(shapes, block, tuned, priors, variation, random, turns)
        return shapes
