"""Moves that update each block of shapes by itself, as its kind of observation does."""

from collections.abc import Callable
from dataclasses import replace

from torchroth.inference.metropolis import StepInfo
from torchroth.inference.problem import Context, MoveInfo
from torchroth.inference.state import MemberPrior, Shapes, State


def update_blocks(
    state: State, context: Context, update: Callable[..., tuple[Shapes, StepInfo]]
) -> tuple[State, MoveInfo]:
    """`update` takes an observation, its shapes, their proposal, the steps and their stream."""
    steps = [context.shape_steps] * len(state.blocks)
    found = context.problem.each(
        update, state.blocks, context.tuning.blocks, steps, context.streams
    )
    blocks, infos = zip(*found)
    return replace(state, blocks=blocks), MoveInfo(infos)


def update_lone(state: State, context: Context) -> tuple[State, MoveInfo]:
    return update_blocks(state, context, lambda seen, *given: seen.update_lone(*given))


def update_members(state: State, context: Context, prior: MemberPrior) -> tuple[State, MoveInfo]:
    return update_blocks(
        state, context, lambda seen, shapes, *rest: seen.update_members(shapes, prior, *rest)
    )


def update_t(state: State, context: Context) -> tuple[State, MoveInfo]:
    blocks = context.problem.each(
        lambda seen, *given: seen.update_t(*given), state.blocks, context.streams
    )
    return replace(state, blocks=tuple(blocks)), MoveInfo()


def update_errors(state: State, context: Context) -> tuple[State, MoveInfo]:
    return update_blocks(state, context, lambda seen, *given: seen.update_errors(*given))
