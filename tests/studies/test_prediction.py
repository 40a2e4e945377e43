from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely

import torchroth
from torchroth.experiments import groups_data as data
from torchroth.experiments.groups_settings import quiet_fit

BUMPY = "bumpy/$x$"


def batch_of(*clouds):
    return torchroth.PointBatch(clouds)


def error(result, name, truth):
    ring = shapely.LinearRing(result.curves.query("shape == @name")[["x", "y"]])
    return shapely.distance(shapely.points(truth.real, truth.imag), ring).max() / truth.std()


@pytest.fixture(scope="module")
def whole():
    rng = np.random.default_rng(5)
    return batch_of(*data.group("control", 4, rng, 0, 0.02), *data.group(BUMPY, 4, rng, 0.25, 0.02))


def test_new_shapes_go_to_their_groups(fitted, whole):
    table = fitted.classify(whole)
    assert (table["predicted_group"] == table["group"]).all()
    each = table.filter(like="probability_")
    assert list(each) == [f"probability_{name}" for name in (BUMPY, "control", "lone")]
    np.testing.assert_allclose(each.sum(axis=1), 1)
    assert table["probability"].median() > 0.8


def test_labels_pose_and_companions_do_not_matter(fitted, whole):
    turning = np.array([[0.6, 0.8], [-0.8, 0.6]])
    moved = [replace(c, points=c.points[::-1] @ turning + 9, group="lone") for c in whole.clouds]
    expected, found = fitted.classify(whole)[3:5], fitted.classify(batch_of(*moved[3:5]))
    np.testing.assert_allclose(found["probability"], expected["probability"], atol=0.05)


def test_a_stranger_is_atypical_and_an_unusable_shape_keeps_its_row(fitted, whole):
    star = data.observed(
        "star", 10 * data.pear(0.2 * np.cos(6 * data.ANGLES)), np.random.default_rng(0), points=150
    )
    table = fitted.classify(batch_of(torchroth.Cloud("dot", np.zeros((2, 2))), star, *whole.clouds))
    assert "too few points" in table["status"][0]
    assert table["predicted_group"][0] == ""
    assert table["atypicality"][1] == table["atypicality_ceiling"][1] > 0.94
    assert table["atypicality"][2:].median() < 0.8


def test_noise_alone_does_not_make_a_shape_atypical():
    rng = np.random.default_rng(0)
    outlines = [data.posed(data.pear(data.wobble(0.04, rng)), rng) for _ in range(40)]
    traces = [np.column_stack([z.real, z.imag])[::6] for z in outlines[:20]]
    noisy = (data.observed(str(i), z, rng, noise=0.04) for i, z in enumerate(outlines[20:]))
    table = quiet_fit(traces, sampler="map").classify(batch_of(*noisy))
    assert 0.3 < table["atypicality"].mean() < 0.75


def test_a_gap_is_filled_from_the_shapes_own_group(fitted, short):
    rng = np.random.default_rng(3)
    # The last quarter of these outlines, which is not seen, holds the bump.
    start = round((data.BUMP_AT / (2 * np.pi) + 1 / 8) * data.NODES)
    truth = np.roll(data.posed(data.pear(data.bump(0.25)), rng), -start)
    cloud = data.observed(BUMPY, truth, rng, BUMPY, missing=0.25)
    before = fitted.posterior.copy(deep=True)
    batch = batch_of(cloud, replace(cloud, name="control", group="control"))
    found = quiet_fit(batch, fitted, sampler=short)

    assert error(found, BUMPY, truth) < 0.1 < error(found, "control", truth)
    assert found.shapes["observed_share"][0] == pytest.approx(0.72, abs=0.08)
    band = found.curves.query("shape == @BUMPY").eval("hi - lo")
    assert band.max() > 2 * band.median()
    assert fitted.posterior.identical(before)


def test_stored_shapes_get_their_own_scores_back_in_any_units(fitted):
    clouds = [replace(c, points=c.points / 1000) for c in fitted.batch.clouds[8:16]]
    found = quiet_fit(batch_of(*clouds), fitted, sampler="map")
    assert "units probably differ" in found.notices[-1]
    scores = fitted.population.modes().scores["mode_1"][8:16]
    np.testing.assert_allclose(found.shapes["mode_1"], scores, atol=0.3)
    np.testing.assert_allclose(found.shapes["area"], fitted.shapes["area"][8:16] / 1e6, rtol=0.03)


def test_kept_size_and_mirror_images(sizes):
    rng = np.random.default_rng(4)
    truths = [data.posed(data.pear(), rng, size) for size in (10, 20, 10, 20)]
    truths[2:] = np.conj(truths[2:])
    batch = batch_of(*(data.observed(str(i), z, rng, missing=0.2) for i, z in enumerate(truths)))
    found = quiet_fit(batch, sizes, sampler="map")
    assert found.shapes["predicted_group"].tolist() == ["small", "large"] * 2
    assert np.mean([error(found, str(i), truth) for i, truth in enumerate(truths)]) < 0.1
    with pytest.raises(torchroth.TorchrothError, match="set pixel_size"):
        sizes.classify(torchroth.read(batch, pixel_size=0.01))


def test_a_loaded_result_predicts_the_same(sizes, whole, tmp_path):
    sizes.save(tmp_path, report=False)
    found = [quiet_fit(whole, each, sampler="map") for each in (sizes, torchroth.load(tmp_path))]
    pd.testing.assert_frame_equal(found[0].shapes, found[1].shapes)
    assert "has no group" in found[0].notices[-1]


def test_without_groups_there_is_only_atypicality(whole):
    batch = batch_of(*(replace(cloud, group=None) for cloud in whole.clouds))
    found = quiet_fit(batch_of(batch.clouds[0]), quiet_fit(batch, sampler="map"), sampler="map")
    assert 0 <= found.shapes["atypicality"][0] < 1
    assert "probability" not in found.shapes
    with pytest.raises(torchroth.TorchrothError, match="no population"):
        found.classify(batch)
