"""Each move leaves the Pyro model's joint distribution alone, and the test would see otherwise."""

import os
from dataclasses import replace

import pytest
from inference.invariance import run, share_moved, worst_drift
from inference.joint import CASES, blank_problem, draw_joint, with_blocks
from inference.move_table import GRIDS, MOVES, SWEEPS

from torchroth.inference.kernel import moves_of
from torchroth.inference.randomness import Random
from torchroth.model.grid import GridClouds

CHAINS = int(os.environ.get("GEWEKE_CHAINS", 3000))
# Over the few thousand statistics here, chance exceeds this in under one run in a hundred.
LIMIT = 5.0
EVERY = MOVES | SWEEPS


def drift(move, case):
    joint = draw_joint(case, CHAINS)
    return worst_drift(joint, run(move, joint))[0]


@pytest.mark.parametrize(("name", "case"), [(n, c) for n in EVERY for c in EVERY[n].cases])
def test_move_is_exact_and_moves(name, case):
    joint = draw_joint(case, CHAINS)
    assert 1 / joint.weight.square().sum() > CHAINS / 2
    state = run(EVERY[name], joint)
    score, statistic = worst_drift(joint, state)
    assert score < LIMIT, statistic
    for field in EVERY[name].changes.split():
        assert share_moved(joint, state, field) > 0.2, field


@pytest.mark.parametrize("name", [name for name, move in MOVES.items() if move.metropolis])
def test_move_fails_if_it_accepts_everything(name, monkeypatch):
    monkeypatch.setattr(Random, "accept", lambda self, log_ratio: log_ratio.isfinite())
    assert drift(MOVES[name], MOVES[name].cases[0]) > LIMIT


@pytest.mark.parametrize(
    "name",
    [name for name in MOVES if set(MOVES[name].cases) <= set(GRIDS) and name != "grid noise"],
)
def test_move_fails_without_the_arc_length_prior(name, monkeypatch):
    joint = draw_joint(MOVES[name].cases[0], CHAINS)
    with monkeypatch.context() as patch:
        patch.setattr(GridClouds, "node_weights", lambda grid, z: grid.visible.expand(z.shape))
        state = run(MOVES[name], joint)
    assert worst_drift(joint, state)[0] > LIMIT


def test_the_table_has_every_move_that_the_kernel_uses():
    def function(move):
        return getattr(move, "func", move)

    used = {function(m) for case in CASES.values() for m in moves_of(blank_problem(case))}
    assert len(used) > 7
    assert used <= {function(move.apply) for move in EVERY.values()}


@pytest.mark.parametrize("name", ["lone traces", "lone clouds", "member clouds"])
def test_move_fails_if_it_forgets_that_t_is_tied(name):
    joint = draw_joint(MOVES[name].cases[0], CHAINS)
    blocks = [replace(b, tied=0.5) for b in joint.problem.blocks]
    wrong = replace(joint, problem=with_blocks(joint.problem, blocks))
    assert worst_drift(joint, run(MOVES[name], wrong))[0] > LIMIT
