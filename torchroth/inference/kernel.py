"""One sweep of the Gibbs kernel over all shapes and chains, and its tuning."""

from dataclasses import dataclass, replace

from torchroth.inference.metropolis import LEAPFROG_ACCEPTANCE, StepInfo, adapt, adapt_to_force
from torchroth.inference.moves.shapes import update_t
from torchroth.inference.observation import Observation
from torchroth.inference.problem import Context, Move, MoveInfo, Problem
from torchroth.inference.randomness import Random
from torchroth.inference.state import Proposal, Shapes, State, Tuning


def moves_of(problem: Problem) -> list[Move]:
    """One sweep: the prior's moves, and then the points' t."""
    moves = problem.prior.moves()
    return [*moves, update_t] if any(seen.samples_t for seen in problem.observations) else moves


@dataclass(frozen=True)
class Kernel:
    """A list of moves, which a sweep makes in turn.

    Attributes:
        streams: One for each block, so that threads can take the blocks in any order.
        common: A stream that is alike in all processes, for the population.
        steps: Metropolis steps on each set of hyperparameters.
        hold: Whether the shapes' hyperparameters stay as they are, as in the quick mode.
    """

    problem: Problem
    moves: list[Move]
    streams: tuple[Random, ...]
    common: Random
    steps: int = 4
    hold: bool = False

    def context(self, tuning: Tuning) -> Context:
        shape_steps = 0 if self.hold else self.steps
        return Context(self.problem, tuning, self.streams, self.common, self.steps, shape_steps)

    def sweep(self, state: State, tuning: Tuning) -> tuple[State, MoveInfo]:
        context = self.context(tuning)
        info = MoveInfo()
        for move in self.moves:
            state, found = move(state, context)
            info |= found
        return state, info

    def tune(self, tuning: Tuning, state: State, info: MoveInfo, number: int) -> Tuning:
        """After warm-up sweep `number`. Nothing adapts after warm-up."""

        def tuned(seen: Observation, old: Proposal, shapes: Shapes, step: StepInfo) -> Proposal:
            return adapt(old, shapes.hyper, step.acceptance - seen.target_acceptance, number)

        blocks = tuple(self.problem.each(tuned, tuning.blocks, state.blocks, info.blocks))
        population = tuning.population
        if population is not None and info.gradient is not None:
            surplus = info.shared["scales"].acceptance[:, None] - LEAPFROG_ACCEPTANCE
            population = adapt_to_force(population, info.gradient, surplus, number)
        return replace(tuning, blocks=blocks, population=population)
