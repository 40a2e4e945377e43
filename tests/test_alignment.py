"""Alignment as users see it, in whole fits: correspondence, placements in doubt and landmarks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from outlines import EGG, T, cloud, distance, leaf, outline, ring, wobbled, xy

import torchroth
from torchroth import Model, Sampler
from torchroth.inference import run
from torchroth.inference.setup.planning import make_plan

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
CPU = torch.device("cpu")
MEDIUM = Model(degrees=(1, 4, 16, 64))
SMALL = Model(degrees=(1, 4, 16))
TIPS = list("abcde")


def leaves(count, seed=0):
    rng = np.random.default_rng(seed)
    shapes, tips = zip(*(leaf(rng) for _ in range(count)))
    return {f"s{i}": xy(z) for i, z in enumerate(shapes)}, np.array(tips)


def marks(tips, rows):
    each = [(f"s{i}", name, z.real, z.imag) for i in rows for name, z in zip(TIPS, tips[i])]
    return pd.DataFrame(each, columns=["shape", "landmark", "x", "y"])


def plan_of(batch, model=SMALL):
    return make_plan(batch, model, CPU)


def said(source):
    return " ".join(source.notices)


@pytest.fixture(scope="module")
def marked():
    """Fourteen leaves, four of which have their tips marked."""
    shapes, tips = leaves(14)
    batch = torchroth.read(shapes, kind="polygons", landmarks=marks(tips, range(4)))
    return torchroth.fit(batch, model=MEDIUM, sampler="map"), shapes, tips


def test_groups_and_the_order_of_shapes_leave_every_placement_as_it_was():
    rng = np.random.default_rng(0)
    discs = {f"s{i}": xy(wobbled(np.exp(1j * T), rng)[::6]) for i in range(12)}
    broken = leaves(8)[0]
    broken["s0"] = broken["s0"][:190]
    for shapes in (discs, broken):
        clouds = torchroth.read(shapes).clouds
        found = []
        for _ in range(2):
            labels = rng.permutation(["a", "b"] * (len(clouds) // 2))
            dealt = [
                replace(c, group=g, replicate=g + str(rng.integers(2)))
                for c, g in zip(clouds, labels)
            ]
            plan = plan_of(torchroth.PointBatch(tuple(rng.permutation(dealt))))
            members = sorted(plan.members, key=lambda member: member.cloud.name)
            each = [one for member in members for one in member.placements]
            found.append([[*one.pose, one.probability, *one.own_t(T[::60])] for one in each])
        np.testing.assert_allclose(*found, atol=1e-4)


def test_the_central_shape_keeps_the_sinus_and_is_the_mean_of_its_members(marked):
    population = marked[0].population
    assert population.correspondence == "elastic"
    central = population.central()[["x", "y"]].to_numpy() @ [1, 1j]
    aligned = population.aligned() @ [1, 1j]
    assert distance(central, aligned.mean(0)) < 0.01 * central.std()
    depths = [1 - np.abs(z).min() / z.std() for z in (central, *aligned)]
    assert depths[0] == pytest.approx(np.mean(depths[1:]), rel=0.1)


def test_an_aligned_outline_turned_by_its_rotation_is_the_fitted_one(marked):
    result = marked[0]
    for z, row in zip(result.population.aligned() @ [1, 1j], result.shapes.itertuples()):
        given = outline(result, row.shape)
        turned = z * np.exp(1j * np.radians(row.rotation))
        turned *= (row.area / shapely.Polygon(xy(turned)).area) ** 0.5
        centres = [
            complex(*shapely.Polygon(xy(each)).centroid.coords[0]) for each in (given, turned)
        ]
        assert distance(turned - centres[1], given - centres[0]) < 0.004 * given.std()


def test_landmarks_on_a_few_shapes_are_found_on_the_rest_with_intervals(marked):
    result, _, tips = marked
    table = result.landmarks
    assert table["given"].tolist() == [True] * 20 + [False] * 50
    assert table["landmark"].tolist() == TIPS * 14
    found = (table["x"] + 1j * table["y"]).to_numpy()
    np.testing.assert_allclose(found[:20], tips[:4].ravel())
    errors = np.abs(found - tips.ravel())[20:]
    assert errors.mean() < 0.03 * 30
    rest = table[20:]
    assert (rest["lo"] < 0).all() and (errors < rest["hi"]).mean() > 0.85
    assert rest["hi"].mean() < 0.3 * 30


def test_a_new_shape_gets_the_landmarks_and_the_scores_of_its_twin(marked):
    result, shapes, tips = marked
    new = result.predict({"twin": shapes["s9"]}, sampler="map")
    found = (new.landmarks["x"] + 1j * new.landmarks["y"]).to_numpy()
    assert np.abs(found - tips[9]).mean() < 0.04 * 30
    scores = result.population.modes(3).scores.loc[9, ["mode_1", "mode_2"]]
    np.testing.assert_allclose(
        new.shapes.loc[0, ["mode_1", "mode_2"]].astype(float), scores.astype(float), atol=0.3
    )


def test_landmarks_are_written_reported_and_read_back(marked, tmp_path):
    result, shapes, _ = marked
    result.save(tmp_path, export="tps")
    pd.testing.assert_frame_equal(torchroth.load(tmp_path).landmarks, result.landmarks)
    written = pd.read_csv(tmp_path / "landmarks.csv")
    np.testing.assert_allclose(written["x"], result.landmarks["x"], rtol=1e-5)
    again = torchroth.read(shapes, landmarks=tmp_path / "landmarks.tps").clouds[-1]
    expected = result.landmarks[["x", "y"]][-5:]
    np.testing.assert_allclose(list(again.landmarks.values()), expected, atol=0.01)
    report = (tmp_path / "report.html").read_text()
    assert "elastically" in report and "5 landmark(s), given on 4" in report
    assert (tmp_path / "figures/correspondence.png").exists()


def test_landmarks_that_cannot_be_right_are_named_and_left_out():
    shapes, tips = leaves(6)
    tips[0, 2] = tips[0].mean()
    tips[1, [1, 2]] = tips[1, [2, 1]]
    tips[2] = tips[2, ::-1]
    batch = torchroth.read(shapes, kind="polygons", landmarks=marks(tips, range(6)))
    plan = plan_of(batch)
    far, swapped, backwards = plan.notices
    assert "far from their outline" in far and "c of s0" in far
    assert "out of order" in swapped and "s1" in swapped and "model.mirror" not in swapped
    assert "s2" in backwards and "model.mirror" in backwards
    assert plan.frame.landmarks.used.sum(1).tolist() == [4, 0, 0, 5, 5, 5]


@pytest.mark.parametrize("how", ["keep", "first", "two landmarks"])
def test_what_the_user_knows_settles_which_way_up_ellipses_are(how):
    rng = np.random.default_rng(0)
    shapes = {
        f"s{i}": (rng.normal(1.6, 0.1) * np.cos(T[::6]) + 1j * np.sin(T[::6])) for i in range(8)
    }
    ends = [(name, n, z[60 * n].real, 0) for name, z in shapes.items() for n in (0, 1)]
    given = {
        "first": "first",
        "two landmarks": pd.DataFrame(ends, columns=["shape", "landmark", "x", "y"]),
    }
    batch = torchroth.read(
        {k: xy(z) for k, z in shapes.items()}, kind="polygons", landmarks=given.get(how)
    )
    model = replace(SMALL, rotation="keep" if how == "keep" else "align")
    result = torchroth.fit(batch, model=model, sampler="map")
    assert result.shapes["rotation"].abs().max() < (1e-6 if how == "keep" else 1)
    assert result.shapes["alignment_probability"].min() > 0.99
    assert "orientation" not in said(result)


def test_with_rotation_kept_a_tilt_is_part_of_shape():
    rng = np.random.default_rng(0)
    tilts = rng.normal(0, 0.15, 10)
    shapes = [xy(EGG[::6] * np.exp(1j * tilt)) for tilt in tilts]
    model = replace(SMALL, rotation="keep", correspondence="arc_length")
    population = torchroth.fit(shapes, model=model, sampler="map").population
    assert abs(np.corrcoef(population.modes(1).scores["mode_1"], tilts)[0, 1]) > 0.95
    assert population.variation()["total"].mean() > 0.025
    own = shapes[np.abs(tilts).argmax()] @ [1, 1j]
    aligned = population.aligned()[np.abs(tilts).argmax()] @ [1, 1j]
    assert distance(aligned, own - complex(*ring(own).centroid.coords[0])) < 0.005


def test_a_mix_of_left_and_right_gets_a_notice_and_is_aligned_on_request():
    rng = np.random.default_rng(0)
    hook = EGG * (1 + 0.12 * np.sin(4 * T + 1))
    shapes = [wobbled(hook, rng, 0.008)[::6] for _ in range(10)]
    shapes[:3] = np.conj(shapes[:3])
    given = [xy(z) for z in shapes[:-1]] + [cloud(shapes[-1].conj(), 0, noise=0.005)]
    assert "4 of 10 shapes look like mirror" in said(plan_of(torchroth.read(given)))
    result = torchroth.fit(given, model=Model(mirror=True, correspondence="elastic"), sampler="map")
    assert "model.mirror" not in said(result)
    aligned = result.population.aligned() @ [1, 1j]
    assert np.abs(aligned - aligned.mean(0)).mean(1).max() < 0.03
    for name, points in zip(result.shapes["shape"], given):
        apart = shapely.distance(shapely.points(points), ring(outline(result, name)))
        assert apart.mean() < 0.006


@pytest.mark.parametrize("as_cloud", [False, True])
def test_the_chains_share_out_a_shape_that_fits_either_way_round(as_cloud, monkeypatch):
    """The others are blunt at one end. It is alike at both, so each way round is as likely."""
    rng = np.random.default_rng(1)

    def oval(blunt):
        return (1 + rng.normal(0.25, 0.02) * np.cos(2 * T) + blunt * np.cos(3 * T)) * np.exp(1j * T)

    even = oval(0)
    shapes = [xy(wobbled(oval(0.1), rng, 0.01)[::6]) for _ in range(14)]
    half = cloud(even, 0, 200, 0.003)  # with its half turn, even the noise is alike at both ends
    shapes.append(np.vstack([half, -half]) if as_cloud else xy(even[::6]))
    starts = []
    begin = run._dispersed
    monkeypatch.setattr(
        run, "_dispersed", lambda *given: starts.append(begin(*given)) or starts[-1]
    )
    model = replace(SMALL, correspondence="arc_length")
    result = torchroth.fit(shapes, model=model, sampler=Sampler(chains=4, warmup=15, draws=40))
    first = next(each.placement for each in starts if each.placement is not None)
    assert first[:, -1].unique().tolist() == [0, 1]
    *others, row = result.shapes.itertuples()
    assert min(each.alignment_probability for each in others) > 0.98
    draws = result.posterior["placement"].isel(shape=-1)
    assert row.alignment_probability == pytest.approx(float((draws == 0).mean()))
    assert abs(row.alignment_probability - 0.5) < 0.2
    assert row.rotation_hi - row.rotation_lo > 170
    assert min(abs(row.rotation - row.rotation_lo), abs(row.rotation - row.rotation_hi)) < 5
    assert distance(outline(result, row.shape), even) < 0.002
    assert result.curves.query("shape == @row.shape")["hi"].max() < 0.01
