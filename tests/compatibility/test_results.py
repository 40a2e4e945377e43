"""Results that earlier releases saved open whole."""

import shutil
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import yaml
from compatibility.recorded import cases, columns_written, derived, flat, pinned
from outlines import distance, outline
from scipy import stats

import torchroth
from torchroth import nn

POPULATIONS = cases("groups polygons map", "groups mirrored round paper")
EVERY = POPULATIONS + cases("independent blocks picture", "independent picture")
STORED = ("shapes/", "curves/", "notices")  # the other expected values come from the draws

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")


def assert_stored_values(result, case):
    expected = np.load(case / "expected.npz")
    found = flat({"shapes": result.shapes, "curves": result.curves, "notices": result.notices})
    for key in expected:
        if key.startswith(STORED):
            np.testing.assert_array_equal(found[key], expected[key], key)
    with xr.open_datatree(case / "result/posterior.nc", engine="h5netcdf") as stored:
        for key, draws in stored["posterior"].data_vars.items():
            np.testing.assert_array_equal(result.posterior[key], draws, key)
        points = np.concatenate([cloud.points for cloud in result.batch.clouds])
        np.testing.assert_array_equal(points[:, 0], stored["observed_data"]["x"])


@pytest.mark.parametrize("name", EVERY)
def test_a_result_keeps_its_numbers_when_loaded_and_saved_again(case, name):
    result = torchroth.load(case / "result")
    assert_stored_values(result, case)
    assert result.approximate == (case.name == "map")
    assert (result.population is not None) == (name in POPULATIONS)
    shutil.copytree(case / "result", case / "again")
    result.save(case / "again", report=False)  # the folder is still known for this run's
    assert_stored_values(torchroth.load(case / "again"), case)


@pytest.mark.parametrize("name", POPULATIONS)
def test_a_population_gives_what_it_gave(case):
    expected = np.load(case / "expected.npz")
    result = torchroth.load(case / "result")
    found = derived(result.population)
    draws = min(128, result.posterior.sizes["chain"] * result.posterior.sizes["draw"])
    student = stats.t.ppf(0.975, draws - 1) * (1 + 1 / draws) ** 0.5 / stats.norm.ppf(0.975)
    student = student if case.parent.name == "release1" else 1
    for key in expected:
        if key.startswith(STORED):
            continue
        old, new = expected[key], found[key]
        assert new.shape == old.shape, key
        if key.startswith("modes.scores") and key.endswith(("_lo", "_hi")):
            # Release 1 took these from a normal, which is too narrow for a few draws.
            old, new = old - expected[key[:-3]], new - found[key[:-3]]
            assert np.linalg.norm(new) / np.linalg.norm(old) == pytest.approx(student, 0.03), key
        elif old.dtype.kind == "f":
            # The ends of a t interval on three degrees of freedom have more Monte Carlo error.
            share = 0.1 if key in ("compare.measures/lo", "compare.measures/hi") else 0.03
            assert np.linalg.norm(new - old) <= share * np.linalg.norm(old) + 1e-9, key
        elif old.dtype.kind == "b":
            assert np.mean(new != old) <= 0.05, key
        else:
            np.testing.assert_array_equal(new, old, key)
    # Spreads are small beside the outlines, and would pass above whatever they were.
    for key in (key for key in expected if key.startswith(("quantiles", "sample"))):
        old, new = (np.linalg.norm(each[key][-1] - each[key][0]) for each in (expected, found))
        assert new == pytest.approx(old, rel=0.1), key


@pytest.mark.parametrize("name", cases("groups", "groups"))
def test_a_population_classifies_its_own_shapes(case):
    result = torchroth.load(case / "result")
    table = result.classify(case / "input.csv")
    assert list(table["predicted_group"]) == list(result.shapes["group"])
    assert {"atypicality", "probability", "probability_round", "probability_long"} <= set(table)


@pytest.mark.parametrize("name", cases("groups polygons map", "mirrored paper"))
def test_a_population_predicts_a_shape_that_it_has_seen(case):
    result = torchroth.load(case / "result")
    cloud = result.batch.clouds[0]  # in "groups", a quarter of it is missing
    batch = torchroth.PointBatch((replace(cloud, name="new"),))
    new = result.predict(batch, sampler=torchroth.Sampler(chains=1, warmup=15, draws=8))
    assert distance(outline(new, "new"), outline(result, cloud.name)) < 0.3  # of a radius of 10
    assert np.isfinite(new.shapes[["atypicality", "mode_1"]].to_numpy(float)).all()


@pytest.mark.parametrize("name", cases("groups polygons map", "mirrored"))
def test_a_population_serves_as_a_prior(case):
    population = torchroth.load(case / "result").population
    group = population.groups[-1]
    decoder = nn.ShapeDecoder.from_population(population, group, pose=False)
    features = torch.zeros(decoder.in_features)
    central, odd = decoder(features), decoder(features + 3)
    expected = population.central(group)
    points = torch.view_as_complex(central.points.detach().double().contiguous()).numpy()
    assert distance(points, (expected["x"] + 1j * expected["y"]).to_numpy()) < 0.1
    loss = nn.ShapePriorLoss(population, group)
    assert loss(central.control) < 0.1 < loss(odd.control)
    assert len(nn.SyntheticShapes(population, 2, seed=0)[1]) > 0


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("release1/groups", ["fits", "traces", "aligned", "quantiles", "variation"]),
        ("release2/groups", ["aligned", "quantiles"]),
        ("release1/picture", ["overlay"]),
        ("release1/independent", ["fits"]),
        ("release1/map", ["quantiles"]),
    ],
)
def test_a_result_is_plotted(case, kinds):
    result = torchroth.load(case / "result")
    for kind in kinds:
        figure = result.plot(kind)
        assert any(axes.has_data() for axes in figure.axes), kind
        plt.close(figure)


@pytest.mark.parametrize("name", cases("groups picture", "groups picture"))
def test_the_same_files_and_columns_are_written(case):
    result = torchroth.load(case / "result")
    result.save(case / "again", export="all")
    written = columns_written(case / "again")
    for file, columns in pinned(case.parent.name)["files"][case.name].items():
        assert set(columns) <= set(written[file]), file
    areas = pd.read_csv(case / "again/shapes.csv")["area"]
    np.testing.assert_allclose(areas, result.shapes["area"], rtol=1e-5)


@pytest.mark.parametrize("name", cases(second="groups"))
def test_a_stored_process_is_the_same_prior(case):
    stored = torchroth.Model(priors={"process": case / "result/process.yaml"})
    old = torchroth.load(case / "result")
    cloud = old.batch.clouds[0]  # a quarter of it is missing
    new = torchroth.fit(torchroth.PointBatch((cloud,)), model=stored, sampler="map")
    written = yaml.safe_load((case / "result/process.yaml").read_text())
    assert new.settings["model"]["priors"]["process"]["degrees"] == written["degrees"]
    assert distance(outline(new, cloud.name), outline(old, cloud.name)) < 0.3  # of a radius of 10
