"""Each move leaves the Pyro model's joint distribution alone, and the test would see otherwise."""

import os
import sys

import pytest
from inference import move_table
from inference.invariance import run, share_moved, worst_drift
from inference.joint import draw_joint
from inference.move_table import MOVES, SWEEPS, given_population

from torchroth.inference import kernel
from torchroth.inference.moves.levels import update_levels
from torchroth.inference.randomness import Random
from torchroth.model import likelihood

CHAINS = int(os.environ.get("GEWEKE_CHAINS", 3000))
# Over the 10,000 or so statistics here, chance exceeds this in under one run in a hundred.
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


def test_linearised_levels_fail_without_their_correction():
    move = MOVES["levels"]._replace(apply=given_population(update_levels, corrected=False))
    assert drift(move, "population") > LIMIT


@pytest.mark.parametrize("name", ["places", "places nearby", "levels", "curve"])
def test_move_fails_without_the_arc_length_prior(name, monkeypatch):
    tabulate = likelihood.tabulate

    def uniform_in_t(grid, curve, observation):
        nodes = tabulate(grid, curve, observation)
        total = observation.visible.sum(-1, keepdim=True)
        nodes.table[..., -1, :] -= (nodes.speed * total / nodes.visible_length).log()
        return nodes

    joint = draw_joint("lone", CHAINS)
    with monkeypatch.context() as patch:
        for path, module in list(sys.modules.items()):
            if path.startswith("torchroth.") and vars(module).get("tabulate") is tabulate:
                patch.setattr(module, "tabulate", uniform_in_t)
        state = run(MOVES[name], joint)
    assert worst_drift(joint, state)[0] > LIMIT


def test_the_table_has_every_move_that_the_kernel_uses():
    used = [k for k, v in vars(kernel).items() if ".moves." in getattr(v, "__module__", "")]
    assert len(used) > 10
    assert [name for name in used if name not in vars(move_table)] == []


def test_many_points_lie_in_far_windows():
    joint = draw_joint("lone", CHAINS)
    block, node = joint.problem.blocks[0], joint.state.blocks[0].node
    half = block.grid.size // 2
    away = ((node - joint.tuning.blocks[0].anchor + half) % block.grid.size - half).abs()
    assert 0.1 < (away[node >= 0] > 2 * block.window).double().mean() < 0.5
