"""Hand-written gradients. A wrong one keeps a move exact but slow, so Geweke tests miss it."""

from dataclasses import replace

import pyro
import pytest
import torch
from inference.joint import NODES, draw_joint, one_chain
from inference.move_table import MOVES, make_kernel
from torch.autograd import forward_ad

from torchroth._util.linalg import as_real
from torchroth.inference import metropolis
from torchroth.inference.moves import curve, interweave_mean, population, pose, scales
from torchroth.inference.pyro_sites import pyro_model, to_sites


@pytest.mark.parametrize("case", ["lone", "oriented", "population", "groups", "kept scale"])
def test_curve_gradient_equals_autograd_of_the_pyro_model(case):
    """With one window over the whole grid, the move's target is the model's marginal form."""
    for chain in range(3):
        problem, state, tuning = one_chain(draw_joint(case, 3, torch.float64, NODES), chain)
        shapes, tuned = state.blocks[0], tuning.blocks[0]
        variation = make_kernel(problem).variation(state)
        target = curve.CurvePosterior(
            shapes, problem.blocks[0], tuned, problem.priors, variation, None
        )
        shift = torch.zeros_like(target.current.gradient, requires_grad=True)
        moved = target.at(shift)
        arcs = (tuned.shear @ as_real(moved.curve - shapes.curve)[..., None])[..., 0]
        centre, half = arcs.tensor_split(2, -1)
        moved = replace(
            moved,
            gap_centre=shapes.gap_centre + centre,
            gap_half_width=shapes.gap_half_width + half,
        )
        sites = to_sites(replace(state, blocks=(moved, *state.blocks[1:])), problem)
        trace = pyro.poutine.trace(pyro.condition(pyro_model(problem, state), sites)).get_trace()
        (expected,) = torch.autograd.grad(trace.log_prob_sum(), shift)
        torch.testing.assert_close(target.current.gradient, expected, rtol=1e-6, atol=1e-6)


def check_slope(evaluate, point):
    """Along a random direction, in forward mode, which allows the moves' in-place arithmetic."""
    generator = torch.Generator().manual_seed(0)
    direction = torch.randn(point.shape, generator=generator, dtype=point.dtype)
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(evaluate(forward_ad.make_dual(point, direction)).log_density)
        expected = slope.tangent.clone()
    found = (evaluate(point).gradient * direction).sum(-1)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["scales", "pose", "groups", "curve", "curve and pose", "shift together"]
)
def test_each_target_has_the_gradient_that_it_claims(name, monkeypatch):
    checked = []

    def newton_walk(value, expand, *rest, **options):
        checked.append(check_slope(expand, value))
        return metropolis.newton_walk(value, expand, *rest, **options)

    def leapfrog(start, evaluate, *rest, **options):
        checked.append(check_slope(evaluate, torch.full_like(start.gradient, 0.01)))
        return metropolis.leapfrog(start, evaluate, *rest, **options)

    for module in (curve, population, pose, scales, interweave_mean):
        for spy in (newton_walk, leapfrog):
            monkeypatch.setattr(module, spy.__name__, spy, raising=False)
    for case in MOVES[name].cases:
        joint = draw_joint(case, 8, torch.float64)
        MOVES[name].apply(joint.state, joint.tuning, make_kernel(joint.problem))
    assert checked
