import numpy as np
import pytest
import shapely
import torch
from outlines import CRESCENT, EGG, T, cloud, distance, outline, ring, xy

import torchroth
from torchroth import Cloud, Model, PointBatch, Sampler, TorchrothError

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
SHORT = Sampler(chains=2, warmup=30, draws=60)
TINY = Sampler(chains=2, warmup=2, draws=4)
SPIKY = (1 + 0.5 * (np.cos(41 * T) > 0.6) * np.cos(3 * T) ** 2) * np.exp(1j * T)
EIGHT = np.sin(T) + 0.3 * np.cos(T) + 0.5j * np.sin(2 * T + 0.5)


@pytest.fixture(scope="module")
def lone():
    egg = cloud(EGG, 0)
    clouds = {
        "egg": egg,
        "reordered": np.vstack([egg[::-1], egg[:5]]),
        "far": egg + 1e7,
        "tiny": egg @ np.array([[0, 1], [-1, 0]]) * 1e-3,
        "crescent": cloud(CRESCENT, 1),
        "cluttered": cloud(CRESCENT, 2, clutter=20),
        "broken": cloud(EGG, 3, seen=0.75),
        "three": egg[:3],
        "line": np.outer(np.arange(9), [1.0, 2.0]),
        "hole": np.vstack([egg, [np.nan, 0]]),
    }
    batch = PointBatch(tuple(Cloud(name, points) for name, points in clouds.items()))
    return torchroth.fit(batch, model="independent", sampler=SHORT)


def row(result, name):
    return result.shapes.set_index("shape").loc[name]


@pytest.mark.parametrize(
    ("name", "truth"), [("egg", EGG), ("crescent", CRESCENT), ("cluttered", CRESCENT)]
)
def test_shuffled_points_give_the_outline_to_well_within_the_noise(lone, name, truth):
    assert row(lone, name).status == "ok"
    assert distance(outline(lone, name), truth) < 0.012
    assert row(lone, name).noise == pytest.approx(0.02, rel=0.25)
    assert row(lone, name).area == pytest.approx(shapely.Polygon(ring(truth)).area, rel=0.03)


def test_a_horseshoe_keeps_its_mouth_open():
    horseshoe = (1 + 0.3 * np.sin(T)) * np.exp(2.4j * np.cos(T))
    clouds = [cloud(horseshoe, seed, count=200) for seed in range(4)]
    result = torchroth.fit(clouds, model="independent", sampler="map")
    assert (
        max(distance(outline(result, name), horseshoe) for name in result.shapes["shape"]) < 0.015
    )


def test_clutter_is_counted(lone):
    assert 0.07 < row(lone, "cluttered").outlier_share < 0.2
    assert row(lone, "crescent").outlier_share < 0.02


@pytest.mark.parametrize(
    ("name", "undo"),
    [
        ("reordered", lambda z: z),
        ("far", lambda z: z - 1e7 * (1 + 1j)),
        ("tiny", lambda z: z / 1e-3j),
    ],
)
def test_order_duplicates_units_position_and_rotation_change_nothing(lone, name, undo):
    assert distance(undo(outline(lone, name)), outline(lone, "egg")) < 0.003


def test_the_band_widens_over_a_gap(lone):
    rows = lone.curves[lone.curves["shape"] == "broken"]
    width, angle = (rows.hi - rows.lo).to_numpy(), np.angle(outline(lone, "broken"))
    assert width[(angle > -1.1) & (angle < -0.5)].mean() > 4 * width[angle > 0.5].mean()
    assert row(lone, "broken").observed_share == pytest.approx(0.75, abs=0.1)
    assert row(lone, "egg").observed_share > 0.95


@pytest.mark.parametrize(
    ("name", "cause"), [("three", "too few"), ("line", "collinear"), ("hole", "NaN")]
)
def test_an_unusable_shape_gets_its_reason_and_no_curve(lone, name, cause):
    assert cause in row(lone, name).status
    assert np.isnan(row(lone, name).area)
    assert name not in set(lone.curves["shape"])


def test_the_population_fills_a_gap_that_a_lone_fit_cannot(lone):
    clouds = {f"whole {i}": cloud(EGG * np.exp(1j * i), 10 + i, count=80) for i in range(7)}
    result = torchroth.fit(
        clouds | {"broken": cloud(EGG, 3, seen=0.75)},
        sampler=Sampler(chains=1, warmup=25, draws=25),
    )
    borrowed = distance(outline(result, "broken"), EGG)
    assert borrowed < 0.012
    assert borrowed < 0.7 * distance(outline(lone, "broken"), EGG)


def test_a_crossing_trace_is_flagged_and_so_is_one_that_the_degrees_cannot_follow():
    traces = {"spiky": xy(SPIKY), "eight": xy(EIGHT[::3]), "smooth": xy(EGG)}
    free, low = (
        torchroth.fit(traces, model=Model("independent", degrees), sampler="map").shapes.status
        for degrees in (None, (1, 4, 16))
    )
    assert list(free) == ["ok", "self-intersecting", "ok"]
    assert "too spiky" in low[0]


def test_unequal_pixels_give_physical_measures_and_pixel_outlines():
    pixels = torchroth.read(cloud(EGG, 0) / [0.1, 0.4], pixel_size=(0.1, 0.4))
    result = torchroth.fit(pixels, sampler="map")
    assert result.shapes.area[0] == pytest.approx(shapely.Polygon(ring(EGG)).area, rel=0.02)
    z = outline(result, result.shapes["shape"][0])
    assert distance(0.1 * z.real + 0.4j * z.imag, EGG) < 0.012


def test_shared_noise_is_one_value_in_the_units_of_the_input():
    clouds = [cloud(EGG, 0), cloud(3 * EGG, 1)]
    model = Model("independent", noise="shared")
    noise = torchroth.fit(
        clouds, model=model, sampler=Sampler(chains=1, warmup=15, draws=15)
    ).shapes.noise
    assert noise[0] == pytest.approx(noise[1], rel=1e-5)
    assert noise[0] == pytest.approx(0.02, rel=0.4)


def test_shared_noise_is_the_stated_one_if_there_is_one():
    batch = torchroth.read([cloud(EGG, 0), cloud(3 * EGG, 1)], noise=0.1)
    result = torchroth.fit(batch, model=Model("independent", noise="shared"), sampler="map")
    assert list(result.shapes.noise) == pytest.approx([0.1, 0.1], rel=0.02)


@pytest.mark.parametrize("kind", ["gibbs", "paper"])
def test_the_seed_alone_decides_the_numbers(kind):
    points, sampler = torch.from_numpy(cloud(EGG, 0, count=40)), Sampler(kind, 2, 2, 4)
    before = torch.get_rng_state()
    first, again, other = (torchroth.fit(points, sampler=sampler, seed=seed) for seed in (1, 1, 2))
    assert first.curves.equals(again.curves)
    assert not first.curves.equals(other.curves)
    assert torch.equal(before, torch.get_rng_state())


def test_a_run_that_has_not_converged_warns():
    with pytest.warns(torchroth.FitWarning, match="not converged"):
        torchroth.fit(cloud(EGG, 0, count=40), sampler=TINY)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Model(degrees=(1, 8, 4)), "must increase"),
        (lambda: Model(degrees=(1, 99999)), "65536"),
        (lambda: Model("joint"), "model.kind"),
        (lambda: Sampler(chains=0), "sampler.chains"),
        (lambda: torchroth.fit(cloud(EGG, 0), device="cuda:99"), "CUDA devices"),
        (lambda: torchroth.fit(cloud(EGG, 0), device="tpu"), "device must be"),
        (lambda: torchroth.fit(cloud(EGG, 0), seed=-1), "seed"),
        (lambda: torchroth.fit(cloud(EGG, 0)[:4]), "too few points"),
    ],
)
def test_a_bad_setting_names_its_cause(make, cause):
    with pytest.raises(TorchrothError, match=cause):
        make()


@pytest.mark.parametrize("degrees", [(1,), (3, 9)])
@pytest.mark.parametrize("kind", ["population", "independent"])
def test_set_degrees_are_used(kind, degrees):
    clouds = [cloud(EGG, seed, count=30) for seed in range(2)]
    result = torchroth.fit(clouds, model=Model(kind, degrees, gaps=0), sampler=TINY)
    assert result.posterior["harmonic"].max() == {1: 1, 9: 6}[degrees[-1]]
    assert result.shapes.area.between(2.5, 4).all()


def test_the_grid_is_where_the_papers_sweep_puts_the_points():
    """Nodes 0.28 apart leave an error along the curve that passes for noise."""

    def fitted(grid, kind):
        model = Model(degrees=(1, 4, 16), grid=grid)
        return torchroth.fit(cloud(EGG, 0), model=model, sampler=Sampler(kind, 1, 30, 20))

    fine, coarse = (fitted(grid, "paper") for grid in (512, 24))
    assert fine.shapes.noise[0] == pytest.approx(0.02, rel=0.25)
    assert coarse.shapes.noise[0] > 1.4 * fine.shapes.noise[0]
    assert "too coarse" in " ".join(coarse.notices) and "grid" not in " ".join(fine.notices)
    assert "model.grid has no effect" in " ".join(fitted(24, "map").notices)
