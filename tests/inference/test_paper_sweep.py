"""`sampler=paper`: its densities, its kept draws and whole fits. Its moves are in `move_table`."""

import signal
from dataclasses import replace

import numpy as np
import pytest
import torch
from inference import jobs
from inference.joint import draw_joint, log_densities
from outlines import CRESCENT, EGG, T, cloud, distance, outline, xy

import torchroth
from torchroth import Cloud, Model, PointBatch, Sampler
from torchroth._util.linalg import as_complex, as_real, turn
from torchroth.geometry.series import grid_sums, on_grid
from torchroth.inference.retiming import Retiming, sample_t, warp_matrix
from torchroth.inference.setup.planning import make_plan
from torchroth.inference.state import State

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
CPU = torch.device("cpu")
SHORT = Sampler("paper", chains=2, warmup=30, draws=60)


@pytest.fixture
def drawn():
    joint = draw_joint("oriented grid", 4)
    return joint.problem, joint.problem.observations[0].grid, joint.state.blocks[0]


def test_the_likelihood_is_pyros_and_its_gradient_is_autograds(drawn):
    problem, grid, shapes = drawn

    def pyros(curve, hyper):
        state = State((replace(shapes, curve=curve, hyper=hyper),), None)
        found = log_densities(state, problem)
        return found["0.node"] + found["0.data"] + found["0.angle"]

    x = as_real(shapes.curve).clone().requires_grad_()
    ours, gradient = grid.with_gradient(shapes.curve, shapes.hyper, shapes.node)
    theirs = pyros(as_complex(x), shapes.hyper)
    torch.testing.assert_close(gradient, torch.autograd.grad(theirs.sum(), x)[0])
    other = shapes.curve.roll(1, 0), shapes.hyper.roll(1, 0)
    change = (grid.with_gradient(*other, shapes.node)[0] - ours).sum(-1)
    torch.testing.assert_close(change, pyros(*other) - theirs.detach(), atol=1e-4, rtol=1e-6)


def test_the_proposals_precision_is_the_papers_conjugate_one(drawn):
    _, grid, shapes = drawn
    given = shapes.hyper, shapes.node
    other = shapes.curve.roll(1, 0)
    position = on_grid(other, grid.size).gather(-1, shapes.node)
    sideways = (on_grid(other, grid.size, 1).gather(-1, shapes.node) / grid.tangents).imag
    speed = on_grid(shapes.curve, grid.size, 1).gather(-1, shapes.node).abs()
    expected = (position.abs() ** 2 * grid.present).sum(-1) / grid.variance(shapes.hyper)
    squares = ((sideways / speed) ** 2 * grid.has_normal).sum(-1)
    expected += 4 * grid.concentration(shapes.hyper) * squares
    precision = grid.point_precision(*given) + grid.normal_precision(shapes.curve, *given)
    x = as_real(other)
    torch.testing.assert_close(torch.einsum("...i,...ij,...j", x, precision, x), expected)


def test_a_draw_that_slid_along_itself_is_kept_as_it_was():
    model = Model(degrees=(1, 4, 16, 64, 256), grid=2048)
    plan = make_plan(torchroth.read(cloud(EGG, 0)), model, CPU).for_sampler(SHORT)
    kernel, start, _ = plan.build(SHORT, 0, CPU)
    grid, (shapes,) = kernel.problem.observations[0].grid, start.blocks
    t = torch.arange(2048).double() * (2 * np.pi / 2048)
    warped = t + 1 + 0.1 * (2 * t).sin()
    points = turn(warped[:, None] * grid.block.levels.orders) @ shapes.curve[0, 0]
    slid = grid_sums(points, grid.block.harmonics)[None, None] / 2048
    node = turn(warped - t[shapes.node, None]).real.argmax(-1)
    retiming = Retiming.of(grid, shapes.curve[0], shapes.node[0])
    kept = retiming(slid, node)
    matrix = warp_matrix(sample_t(slid) + retiming.drift(slid, node)[0, 0], grid.block.harmonics)
    assert (as_real(slid) @ matrix - as_real(kept)).norm() < 1e-4
    assert (slid - shapes.curve).norm() > 0.5
    assert (kept - shapes.curve).norm() < 2e-3


def oriented(name, angle_sd):
    rng = np.random.default_rng(0)
    rows = rng.integers(len(T), size=40)
    normals = np.angle(np.roll(EGG, -1) - np.roll(EGG, 1))[rows] + np.pi / 2
    angles = normals + np.pi * rng.integers(2, size=40) + angle_sd * rng.normal(size=40)
    return Cloud(name, xy(EGG[rows]) + 0.04 * rng.normal(size=(40, 2)), angles)


@pytest.fixture(scope="module")
def lone():
    clouds = (
        Cloud("crescent", cloud(CRESCENT, 1)),
        Cloud("broken", cloud(EGG, 3, seen=0.75)),
        Cloud("trace", xy(EGG[::5])),
        oriented("oriented", 0.04),
        replace(oriented("plain", 0.04), angles=None),
    )
    model = Model("independent", (1, 4, 16, 64))
    return torchroth.fit(PointBatch(clouds), model=model, sampler=SHORT)


def test_a_lone_cloud_is_fitted_to_well_within_its_noise(lone):
    shapes = lone.shapes.set_index("shape")
    assert distance(outline(lone, "crescent"), CRESCENT) < 0.01
    assert list(shapes.noise[["crescent", "broken"]]) == pytest.approx([0.02, 0.02], rel=0.25)
    assert "1 shape(s) are traces" in " ".join(lone.notices)


def test_the_arc_length_prior_does_not_shorten_a_missing_arc(lone):
    assert lone.shapes.set_index("shape").observed_share["broken"] == pytest.approx(0.75, abs=0.07)


def test_normals_that_point_either_way_sharpen_the_fit(lone):
    assert distance(outline(lone, "oriented"), EGG) < 0.75 * distance(outline(lone, "plain"), EGG)
    concentration = float(lone.posterior["angle_concentration"].sel(shape="oriented").median())
    assert (4 * concentration) ** -0.5 < 0.09


@pytest.mark.parametrize("model", [Model("paper", (1, 3, 12)), Model(degrees=(1, 4, 16))])
def test_a_population_is_fitted_with_its_points_t_sampled(model):
    truths = [EGG * np.exp(1j * i) for i in range(4)]
    batch = torchroth.read([cloud(z, i, count=60) for i, z in enumerate(truths)])
    assert any(make_plan(batch, model, CPU).for_sampler(SHORT).grids)
    result = torchroth.fit(batch, model=model, sampler=replace(SHORT, warmup=10, draws=20))
    errors = [distance(outline(result, name), z) for name, z in zip(result.shapes["shape"], truths)]
    assert max(errors) < 0.015


def test_a_run_resumes_to_the_same_numbers(tmp_path):
    options = {"model": "independent", "sampler": replace(jobs.SHORT, kind="paper")}
    path = tmp_path / "checkpoint.npz"
    with jobs.during_sweep(6, jobs.send(signal.SIGINT)), pytest.raises(KeyboardInterrupt):
        jobs.run(jobs.clouds(2), checkpoint=path, **options)
    assert "0/0.blocks.0.node" in np.load(path)
    with jobs.during_sweep(None, None) as made:
        resumed = jobs.run(jobs.clouds(2), checkpoint=path, **options)
    assert made[0] == 7
    assert resumed.posterior.identical(jobs.run(jobs.clouds(2), **options).posterior)
