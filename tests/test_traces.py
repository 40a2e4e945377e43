"""Whole fits of what comes in order: clicked polygons, masks, and repeated tracings."""

import numpy as np
import pandas as pd
import pytest
import shapely
from outlines import EGG, T, cloud, distance, outline, ring, xy

import torchroth
from torchroth import Sampler
from torchroth.experiments.rendered import covered
from torchroth.geometry.polygons import along
from torchroth.inference import whole

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
SHORT = Sampler(chains=2, warmup=20, draws=60)


def truths(count, rng):
    for _ in range(count):
        waves = sum(0.03 * rng.normal() * np.cos(k * T + rng.uniform(0, 7)) for k in range(2, 7))
        yield EGG * (1 + waves) * np.exp(7j * rng.uniform())


def fit(source, sampler=SHORT, **reading):
    return torchroth.fit(torchroth.read(source, **reading), model="independent", sampler=sampler)


def coverage(result, shapes):
    curves = dict(list(result.curves.groupby("shape")))
    return np.mean([covered(z[::6], curves[name]) for name, z in shapes.items()])


def area(z):
    return shapely.Polygon(ring(z)).area


def mask(z, size):
    y, x = np.mgrid[: size[0], : size[1]]
    return shapely.contains_xy(shapely.Polygon(ring(z)), x, y)


def test_bands_cover_the_boundary_that_was_clicked_round():
    rng = np.random.default_rng(0)
    shapes, clicks = {f"s{i}": 40 * z for i, z in enumerate(truths(20, rng))}, {}
    for name, z in shapes.items():
        count = rng.integers(20, 70)
        points = along(z, (np.arange(count) + rng.uniform(0, 0.7, count)) / count, closed=True)
        clicks[name] = xy(points) + rng.normal(0, 0.7, (count, 2))
    result = fit(clicks, kind="polygons")
    assert 0.88 < coverage(result, shapes) < 0.995
    assert result.shapes.noise.median() == pytest.approx(0.7, rel=0.25)


def test_bands_cover_the_boundary_of_a_mask():
    rng, labels, shapes = np.random.default_rng(1), np.zeros((100, 1500), int), {}
    for i, z in enumerate(truths(15, rng)):
        shapes[str(i + 1)] = z * rng.uniform(6, 30) + 50 + 50j + 100 * i
        labels[mask(shapes[str(i + 1)], labels.shape)] = i + 1
    result = fit(labels)
    assert 0.88 < coverage(result, shapes) < 0.995
    lengths = [ring(z).length for z in shapes.values()]
    assert np.abs(result.shapes.perimeter / lengths - 1).mean() < 0.005


def test_bands_cover_the_boundary_of_a_cloud():
    shapes = {f"s{i}": z for i, z in enumerate(truths(15, np.random.default_rng(2)))}
    result = fit({name: cloud(z, i) for i, (name, z) in enumerate(shapes.items())})
    assert set(result.shapes.read_as) == {"points"}
    assert 0.88 < coverage(result, shapes) < 0.995


def test_corners_that_are_meant_stay():
    corners = {
        "wedge": np.array([0, 50, 10 + 20j]),
        "ell": np.array([0, 40, 40 + 10j, 10 + 10j, 10 + 30j, 30j]),
        "octagon": 20 * np.exp(2j * np.pi * np.arange(8) / 8),
    }
    result = fit({name: xy(z) for name, z in corners.items()}, "map", kind="polygons")
    for found, (name, z) in zip(result.shapes.area, corners.items()):
        assert found == pytest.approx(area(z), rel=0.005)
        assert shapely.distance(shapely.points(xy(z)), ring(outline(result, name))).max() < 0.4


def test_spikes_are_followed_and_a_narrow_neck_does_not_cross():
    t = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    urchin = 50 * (1 + 0.8 * np.exp(12 * (np.cos(23 * t) - 1))) * np.exp(1j * t)
    hourglass = 60 * np.cos(t) + 1j * np.sin(t) * (0.05 + 60 * np.abs(np.cos(t)))
    result = fit({"urchin": xy(urchin), "hourglass": xy(hourglass)}, "map", noise=0.2)
    assert list(result.shapes.status) == ["ok", "ok"]
    assert shapely.distance(shapely.points(xy(urchin)), ring(outline(result, "urchin"))).max() < 1.5
    assert result.shapes.perimeter[0] == pytest.approx(ring(urchin).length, rel=0.04)
    assert ring(outline(result, "hourglass")).is_simple


def test_direction_and_start_change_nothing_and_points_opt_out():
    z = along(30 * EGG, np.arange(50) / 50, closed=True) + np.random.default_rng(0).normal(
        0, 0.3, 50
    )
    result = fit({"a": xy(z), "b": xy(np.roll(z[::-1], 17))})
    assert list(result.shapes.read_as) == ["trace", "trace"]
    assert distance(outline(result, "a"), outline(result, "b")) < 0.04
    assert fit(xy(z), "map", kind="points").shapes.read_as[0] == "points"


def test_the_pictures_border_is_a_missing_arc():
    disc = 25 * np.exp(1j * T) + 14 + 40j
    result = fit(mask(disc, (80, 80)))
    row, band = result.shapes.iloc[0], result.curves.hi - result.curves.lo
    assert row.observed_share == pytest.approx(0.69, abs=0.07)
    assert row.area_lo < area(disc) < row.area_hi
    assert band[result.curves.x < -3].median() > 4 * band[result.curves.x > 20].max()


def test_a_stated_noise_widens_the_band_of_a_smooth_trace():
    plain, stated = (fit(xy(30 * EGG), "map", noise=noise).curves for noise in (None, 1.0))
    assert (plain.hi - plain.lo).mean() < 0.2
    assert 1.5 < (stated.hi - stated.lo).mean() < 4


def test_repeated_tracings_teach_the_error_and_each_tracers_bias(tmp_path):
    rng, rows, biases = np.random.default_rng(3), [], {"=ann": -0.8, "bo": 0.0, "cy": 0.8}
    shapes = {
        f"s{i}": along(30 * z, T / (2 * np.pi), closed=True) for i, z in enumerate(truths(16, rng))
    }
    for i, (name, z) in enumerate(shapes.items()):
        normal = -1j * np.sign(np.roll(z, -1) - np.roll(z, 1))
        for tracer in list(biases)[: 3 if i < 10 else 1]:
            wander = sum(
                0.25 * rng.normal() * np.cos(k * T + rng.uniform(0, 7)) for k in range(1, 9)
            )
            drawn = np.roll((z + normal * (biases[tracer] + wander))[::4], 31 * len(rows))
            rows.append(
                pd.DataFrame({"shape": name, "tracer": tracer, "x": drawn.real, "y": drawn.imag})
            )
    result = fit(pd.concat(rows))
    assert len(result.shapes) == 16
    np.testing.assert_allclose(result.posterior["tracer_bias"], list(biases.values()), atol=0.1)
    assert result.posterior.attrs["tracing_size"] == pytest.approx(0.5, rel=0.15)
    assert 0.02 < result.posterior.attrs["tracing_share"] < 0.3
    once = {name: z for name, z in list(shapes.items())[10:]}
    assert coverage(result, once) > 0.9
    assert (result.shapes.area[10:] / list(map(area, once.values()))).mean() == pytest.approx(
        1, abs=0.01
    )
    result.save(tmp_path, report=False)
    assert list(pd.read_csv(tmp_path / "tracers.csv").tracer) == ["'=ann", "bo", "cy"]
    assert torchroth.load(tmp_path).posterior.identical(result.posterior)


def test_a_lone_shape_does_not_depend_on_the_others_in_its_file():
    own = {"cloud": cloud(EGG, 0, count=40), "trace": xy(EGG[::10])}
    others = {
        "gappy": cloud(EGG, 1, count=300, seen=0.6),
        "fine": xy(EGG * (1 + 0.05 * np.cos(60 * T))),
    }
    alone, among = (fit(source, "map") for source in (own, own | others))
    for name in own:
        widths = [
            (rows.hi - rows.lo).mean()
            for r in (alone, among)
            for rows in [r.curves.query("shape == @name", local_dict={"name": name})]
        ]
        assert widths[0] == pytest.approx(widths[1], rel=0.12)
    np.testing.assert_allclose(alone.shapes.noise, among.shapes.noise[:2], rtol=0.01)


def test_a_large_mask_cut_by_the_border_keeps_a_sensible_perimeter_and_its_visible_area():
    rough = 150 * (1 + 0.02 * np.cos(40 * T)) * np.exp(1j * T) + 100 + 200j
    pixels = mask(rough, (400, 300))
    row = fit(pixels, "map").shapes.iloc[0]
    assert row.perimeter == pytest.approx(ring(rough).length, rel=0.15)
    assert row.area_lo > 0.99 * pixels.sum()
    whole = torchroth.fit(pixels, model=torchroth.Model(gaps=0), sampler="map").shapes.iloc[0]
    assert whole.area == pytest.approx(pixels.sum(), rel=0.01)


def test_a_mask_that_is_mostly_border_says_so():
    labels = np.zeros((40, 200), int)
    labels[:, :60], labels[10:30, 100:130] = 1, 2
    assert [status[:10] for status in fit(labels, "map").shapes.status] == ["mostly cut", "ok"]


def test_a_rectilinear_polygon_is_not_taken_for_a_staircase_of_pixels():
    comb = [
        (x + dx, y) for x in range(0, 120, 20) for dx, y in ((0, 30), (0, 70), (10, 70), (10, 30))
    ]
    points = np.array([(0, 0), *comb[1:-1], (110, 0)], float)
    curves = fit(points, "map", kind="polygons").curves
    assert (curves.hi - curves.lo).mean() < 1


def test_rows_that_may_be_a_polygon_get_a_notice():
    half = np.r_[30 * np.exp(1j * np.linspace(0, 3, 40))]
    notices = " ".join(fit({"half": xy(half), "few": xy(30 * EGG[::75])}, "map").notices)
    assert "missing arc" in notices and "under 12 rows" in notices and "kind=polygons" in notices


def test_shuffled_rows_with_a_tracer_are_points_and_tracings_may_come_in_any_order():
    rng = np.random.default_rng(0)
    each = {
        name: pd.DataFrame(
            xy(30 * EGG[::step]) + rng.normal(0, sd, (600 // step, 2)), columns=["x", "y"]
        ).assign(tracer=name)
        for name, step, sd in (("a", 10, 0.5), ("b", 6, 0.1))
    }
    assert fit(pd.concat(each).sample(frac=1, random_state=0), "map").shapes.read_as[0] == "points"
    one, other = (fit(pd.concat([each[k] for k in order]), "map").curves for order in ("ab", "ba"))
    assert (one.hi - one.lo).mean() == pytest.approx((other.hi - other.lo).mean(), rel=0.1)


def test_a_serrated_outline_is_taken_to_be_serrated_in_its_gap(monkeypatch):
    teeth = 40 * EGG * (1 + 0.03 * np.sin(50 * T))

    def lost_length():
        row = torchroth.fit(xy(teeth[60:]), sampler="map").shapes.iloc[0]
        return row.perimeter - shapely.LineString(xy(teeth[60:])).length

    found = lost_length()
    assert found == pytest.approx(shapely.LineString(xy(teeth[:61])).length, rel=0.3)
    # As if the chains held every harmonic, so that none is left to be its own detail.
    drawn = whole._with_own_detail
    monkeypatch.setattr(whole, "_with_own_detail", lambda z, m, _, r: drawn(z, m, 10**6, r))
    assert found > 1.05 * lost_length()
