"""Broken and sparse shapes: what is sampled of them, and what is then said."""

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from outlines import EGG, T, cloud, outline, ring, wobbled, xy

import torchroth
from torchroth import Model
from torchroth.experiments.rendered import covered
from torchroth.geometry.polygons import along
from torchroth.output.report.methods import methods

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")

# A point with one shoulder, so that it has a hand and a way up.
POINT = (1 + 0.9 * np.exp(12 * (np.cos(T) - 1)) + 0.3 * np.exp(9 * (np.cos(T - 2) - 1))) * np.exp(
    1j * T
)
TIP = np.r_[-45:45]


def area(z):
    return shapely.Polygon(xy(z)).area


def band_edges(curve):
    z = curve.x.to_numpy() + 1j * curve.y.to_numpy()
    normals = 1j * np.sign(np.roll(z, -1) - np.roll(z, 1))
    return [ring(z + curve[end].to_numpy() * normals) for end in ("lo", "hi")]


def member(rng):
    waves = sum(0.02 * rng.normal() * np.cos(k * T + rng.uniform(0, 7)) for k in range(2, 7))
    return 30 * POINT * (1 + waves)


@pytest.fixture(scope="module")
def wholes():
    rng = np.random.default_rng(0)
    return {f"whole {i}": xy(member(rng)[::4]) for i in range(12)}


@pytest.fixture(scope="module")
def population(wholes):
    return torchroth.fit(wholes, model=Model(mirror=True), sampler="map")


@pytest.mark.parametrize("pose", [1, 3j, -0.2], ids=["upright", "turned", "mirrored"])
def test_a_lost_tip_is_put_back_in_any_pose(population, pose):
    truth = member(np.random.default_rng(1)) * pose
    truth = truth.conj() if pose == -0.2 else truth
    new = population.predict({"a": xy(truth[45:-45:3])}, sampler="map")
    row = new.shapes.iloc[0]
    misses = shapely.distance(shapely.points(xy(truth[TIP])), ring(outline(new, "a")))
    assert misses.mean() < 0.06 * truth.std()
    assert covered(truth[TIP], new.curves).mean() > 0.8
    assert row.area_lo < area(truth) < row.area_hi
    assert (row.status, row.mirrored) == ("ok", pose == -0.2)
    assert row.observed_share_hi - row.observed_share_lo > 0.01
    assert len(np.unique(new.posterior["placement"])) > 2


@pytest.mark.parametrize("keys", [{}, {"rotation": "keep", "scale": "keep"}])
def test_a_fit_samples_its_broken_members(wholes, keys):
    truth = member(np.random.default_rng(1))
    given = wholes | {
        "trace": xy(truth[45:-45:3]),
        "cloud": 30 * cloud(np.roll(truth, -45) / 30, 0, seen=0.7, noise=0.01),
    }
    result = torchroth.fit(given, model=Model(**keys), sampler="map")
    for name in ("trace", "cloud"):
        band = result.curves[result.curves["shape"] == name]
        assert covered(truth[TIP], band).mean() > 0.8
        assert np.abs(outline(result, name)).max() == pytest.approx(np.abs(truth).max(), rel=0.08)
    assert (result.shapes.phase_lo < result.shapes.phase_hi).all()
    assert "were sampled too" in methods(result, {})


def test_a_dense_cloud_is_completed_as_its_trace_is(wholes):
    truth = member(np.random.default_rng(1)) * (1 + 0.02 * np.sin(25 * T))
    rng = np.random.default_rng(0)
    points = xy(truth[70:-70]) + rng.normal(0, 0.05, (460, 2))
    given = wholes | {"trace": points, "cloud": rng.permutation(points)}
    trace, cloud = torchroth.fit(given, sampler="map").shapes.iloc[-2:].itertuples()
    assert (trace.read_as, cloud.read_as) == ("trace", "points")
    assert trace.area_lo < cloud.area < trace.area_hi
    assert cloud.noise < 0.8  # its scatter, and not the allowance that the chains were given


def test_landmarks_that_are_left_out_do_not_place_a_fragment(wholes):
    arc = xy(member(np.random.default_rng(1))[45:-45:3])
    places = {"tip": 0, "shoulder": 48, "back": 75}
    marks = [(name, mark, *z[at]) for name, z in wholes.items() for mark, at in places.items()]
    marks += [("arc", mark, *(-3 * wholes["whole 0"][at])) for mark, at in places.items()]
    table = pd.DataFrame(marks, columns=["shape", "landmark", "x", "y"])
    result = torchroth.fit(torchroth.read(wholes | {"arc": arc}, landmarks=table), sampler="map")
    assert "far from their outline" in " ".join(result.notices)
    assert np.ptp(result.shapes.rotation) < 15


def test_a_lone_point_may_have_lost_its_tip():
    arrow = along(np.array([-20, 60j, 20, -10j]), np.arange(300) / 300, closed=True)
    lost = arrow.imag > 42
    seen = np.roll(arrow, -np.flatnonzero(lost)[-1] - 1)[: (~lost).sum()]
    result = torchroth.fit(xy(seen), sampler="map")
    assert result.shapes.area_lo[0] < area(arrow) < result.shapes.area_hi[0]
    assert band_edges(result.curves)[1].bounds[3] > 58


def test_a_lone_gap_has_no_one_length_and_its_band_does_not_cross_itself():
    thin = 30 * (2 * np.cos(T) + 0.4j * np.sin(T))
    result = torchroth.fit(xy(thin[70:-70:2]), sampler="map")
    row = result.shapes.iloc[0]
    assert row.observed_share_hi - row.observed_share_lo > 0.03
    assert row.area_lo < area(thin) < row.area_hi
    assert covered(thin[np.r_[-65:65]], result.curves).mean() > 0.9
    assert all(edge.is_simple for edge in band_edges(result.curves))


def test_a_completion_that_is_mostly_a_guess_says_so():
    rows = pd.DataFrame(xy(30 * EGG[::5]), columns=["x", "y"])
    given = pd.concat(
        rows.assign(shape=name, missing=rows.index >= kept)
        for name, kept in (("a", 45), ("b", 105))
    )
    statuses = torchroth.fit(given, model="independent", sampler="map").shapes.status
    assert [status[:14] for status in statuses] == ["mostly a guess", "ok"]


def test_two_tracings_of_a_broken_shape_give_one_area():
    rng = np.random.default_rng(0)
    given = pd.concat(
        pd.DataFrame(xy(30 * EGG[::5]) + rng.normal(0, 0.1, (120, 2)), columns=["x", "y"]).assign(
            tracer=tracer, missing=np.arange(120) >= 105
        )
        for tracer in "ab"
    )
    row = torchroth.fit(given, sampler="map").shapes.iloc[0]
    assert row.area == pytest.approx(area(30 * EGG), rel=0.06)


def test_a_point_that_may_be_on_either_side_is_drawn_on_both():
    sides = np.linspace(-1.5, 1.5, 6)
    points = np.r_[sides + 0.5j, sides - 0.5j, -1.9, 1.9, 0.0] * 10
    result = torchroth.fit(torchroth.read(xy(points), kind="points"), sampler="map")
    for waist in (np.array([0.5j, 4j]), np.array([-0.5j, -4j])):
        assert covered(waist, result.curves).all()


def test_a_process_says_that_it_fixes_a_gap():
    given = cloud(wobbled(EGG, np.random.default_rng(0)), 0, seen=0.7)
    result = torchroth.fit(given, model=Model(priors={"process": "star"}), sampler="map")
    assert "settled before sampling" in " ".join(result.notices)
    assert "held fixed" in methods(result, {})


def test_a_fit_does_not_depend_on_the_default_dtype():
    given = xy(30 * EGG[60::5])
    usual = torchroth.fit(given, sampler="map")
    torch.set_default_dtype(torch.float64)
    try:
        found = torchroth.fit(given, sampler="map")
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert found.curves.equals(usual.curves)
