import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchroth
from torchroth import TorchrothError, read
from torchroth.data.digest import input_digest

TURN = np.linspace(0, 2 * np.pi, 24, endpoint=False)
RING = np.c_[9 * np.cos(TURN), 6 * np.sin(TURN)]


def table(**columns):
    count = len(next(iter(columns.values())))
    columns = {"shape": range(count)} | columns
    parts = [
        pd.DataFrame({**{k: v[n] for k, v in columns.items()}, "x": RING[:, 0], "y": RING[:, 1]})
        for n in range(count)
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("heading", ["replicate", "Replicate", "flask"])
def test_ids_that_restart_in_each_replicate_are_different_shapes(heading):
    rows = table(shape=[1, 2, 1, 2], **{heading: ["07", "07", "b", "b"]}).sample(
        frac=1, random_state=0
    )
    batch = read(rows, columns={"replicate": "flask"} if heading == "flask" else None)
    found = {cloud.name: cloud.replicate for cloud in batch.clouds}
    assert found == {"07/1": "07", "07/2": "07", "b/1": "b", "b/2": "b"}


@pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
def test_the_design_is_saved_and_loaded(tmp_path):
    rows = table(replicate=[1, 2, None], **{"Dose (mg)": [0.5, None, 2]})
    batch = read(rows, covariates=["dose", "size"])
    torchroth.fit(batch, model="independent", sampler="map").save(tmp_path, report=False)
    loaded = torchroth.load(tmp_path).batch
    assert [cloud.replicate for cloud in loaded.clouds] == ["1", "2", None]
    found = pd.DataFrame([cloud.covariates for cloud in loaded.clouds])
    np.testing.assert_array_equal(found, [[0.5, np.nan], [np.nan, np.nan], [2, np.nan]])
    assert list(found) == ["dose", "size"] and input_digest(loaded) == input_digest(batch)
    assert {"replicate", "Dose (mg)"} <= set(pd.read_csv(tmp_path / "shapes.csv"))
    bare = replace(batch, clouds=tuple(replace(c, covariates={}) for c in batch.clouds))
    assert input_digest(bare) != input_digest(batch)


@pytest.mark.parametrize(
    ("cells", "values"),
    [(["007", "1.0", "1"], [7, 1, 1]), (["0,5", "NA", "2"], [0.5, np.nan, 2])],
)
def test_a_column_named_size_is_used_however_its_numbers_are_written(cells, values):
    batch = read(table(size=cells), covariates="size")
    np.testing.assert_array_equal([cloud.covariates["size"] for cloud in batch.clouds], values)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"mass": [1, 2]}, "covariate dose is not a column.*Those are mass"),
        ({"dose": [1, "high"]}, "shape 1: covariate dose is 'high', not a number"),
        ({"dose": [1, np.inf]}, "'inf', not a number"),
        ({"dose": ["1,000", "500"]}, "'1,000' may have three decimals"),
        ({"dose": ["NA", "NA"]}, "missing for every shape"),
        ({"dose": [1, TURN]}, "'dose' must hold one value a shape, but varies within shape 1"),
    ],
)
def test_a_bad_covariate_is_named(columns, message):
    with pytest.raises(TorchrothError, match=message):
        read(table(**columns), covariates=["dose"])


def test_other_formats_and_pictures_have_a_design(tmp_path):
    geometry = {"type": "Polygon", "coordinates": [RING.tolist()]}
    for name, properties in {"a": {"Replicate": 3.0, "age": 4}, "b": {"replicate": 3}}.items():
        feature = {"type": "Feature", "geometry": geometry, "properties": properties}
        (tmp_path / f"{name}.geojson").write_text(json.dumps(feature))
    first, second = read(tmp_path, covariates=["age"]).clouds
    assert (first.replicate, second.replicate, first.covariates) == ("3", "3", {"age": 4})
    assert np.isnan(second.covariates["age"])

    disc = np.hypot(*np.mgrid[-20:20, -20:20]) < 10
    masks = read({"p": disc, "q": disc}, columns={"replicate": "image"})
    assert [cloud.replicate for cloud in masks.clouds] == ["p", "q"]
    photograph = disc + np.random.default_rng(0).normal(0, 0.05, disc.shape)
    centres = pd.DataFrame({"x": [20], "y": [20], "replicate": ["r"], "age": [2.5]})
    (cloud,) = read(photograph, centres=centres, covariates=["age"]).clouds
    assert (cloud.replicate, cloud.covariates) == ("r", {"age": 2.5})
