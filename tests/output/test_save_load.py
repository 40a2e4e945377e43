import csv
import shutil
import zipfile
from dataclasses import asdict, replace

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr

import torchroth
from torchroth import PointBatch, Sampler, TorchrothError
from torchroth.output.netcdf import write_netcdf
from torchroth.output.report import sections


@pytest.mark.parametrize("name", ["population", "pictured"])
def test_load_restores_a_result_whole(name, request):
    result = request.getfixturevalue(name)
    loaded = torchroth.load(request.getfixturevalue(f"{name}_folder"))
    pd.testing.assert_frame_equal(loaded.shapes, result.shapes, check_exact=True)
    pd.testing.assert_frame_equal(loaded.curves, result.curves, check_exact=True)
    xr.testing.assert_identical(loaded.posterior, result.posterior)
    np.testing.assert_equal(asdict(loaded.batch), asdict(result.batch))
    assert loaded.settings == result.settings
    assert (loaded.notices, loaded.warnings) == (result.notices, result.warnings)


def test_a_loaded_result_is_the_same_run(population_folder, tmp_path):
    folder = shutil.copytree(population_folder, tmp_path / "copy")
    torchroth.load(folder).save(folder, report=False)
    for name in ("central.csv", "quantiles.csv", "shapes.csv", "RoiSet.zip"):
        assert (folder / name).read_bytes() == (population_folder / name).read_bytes()


def test_arviz_opens_the_posterior_and_agrees(population, population_folder):
    arviz = pytest.importorskip("arviz")
    data = arviz.from_netcdf(population_folder / "posterior.nc")
    assert data.observed_data["x"].size == 7 * 30
    assert len(arviz.summary(data, var_names=["area"])) == 7
    ours = population.shapes.dropna(subset="area")
    watched = ["area", "perimeter", "offset"]
    # ArviZ 1 gives a DataTree, which a list cannot index.
    posterior = xr.Dataset({name: data.posterior[name] for name in [*watched, "central_offset"]})
    for column, theirs, worst in (("rhat", arviz.rhat, np.max), ("ess", arviz.ess, np.min)):
        # In float32, rounding can break the tie between the two draws next to the median.
        found = theirs(posterior[watched].astype(float))
        each = np.column_stack([found[name].values for name in watched])
        np.testing.assert_allclose(
            ours[column], worst(each, axis=1), rtol=1e-6 if column == "rhat" else 0.02
        )
        central = population.convergence.loc["central shape", column]
        assert central == pytest.approx(
            worst(theirs(posterior[["central_offset"]])["central_offset"].values), rel=1e-3
        )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of variables that never vary
def test_arviz_takes_the_whole_file_and_every_name_is_reachable(population, tmp_path):
    arviz = pytest.importorskip("arviz")
    names = ["a\0b", "a\ufffdb", "a b", "a\nb", "a\tb", "007", "é"]
    few = population.posterior.isel(harmonic=[0], member=[0], probe=[0]).assign_coords(shape=names)
    write_netcdf(replace(population, posterior=few), tmp_path / "posterior.nc")
    data = arviz.from_netcdf(tmp_path / "posterior.nc")
    assert "area[007]" in arviz.summary(data, kind="diagnostics").index
    assert "area" in arviz.rhat(data) and "area" in arviz.ess(data)
    for name, variable in few.items():
        np.testing.assert_array_equal(data.posterior[name], variable)
    assert len(set(data.posterior["shape"].values)) == len(names)
    for number, name in list(enumerate(names))[1:]:
        one = data.sel(shape=name)
        np.testing.assert_array_equal(one.posterior["area"], few["area"][..., number])
        assert one.sample_stats["shape_acceptance_rate"].ndim == 2
    assert list(torchroth.load(tmp_path).posterior["shape"].values) == names


def test_a_newer_format_is_refused(pictured_folder, tmp_path):
    path = shutil.copy(pictured_folder / "posterior.nc", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(TorchrothError, match=r"format version 99.*Upgrade"):
        torchroth.load(tmp_path)


def test_load_explains_what_is_not_a_result(pictured_folder, tmp_path):
    path = tmp_path / "posterior.nc"
    with pytest.raises(TorchrothError, match="no such file"):
        torchroth.load(tmp_path)
    path.write_bytes((pictured_folder / "posterior.nc").read_bytes()[:5000])
    with pytest.raises(TorchrothError, match="cannot be read as a result"):
        torchroth.load(tmp_path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(TorchrothError, match="not written by torchroth"):
        torchroth.load(path)


def test_population_tables(population, population_folder):
    central = pd.read_csv(population_folder / "central.csv")
    assert list(central) == ["group", "x", "y", "lo", "hi"]
    assert list(central.groupby("group").size() >= 200) == [True, True]
    first = population.population.central(population.population.groups[0])
    np.testing.assert_allclose(central.iloc[: len(first), 1:], first)
    overall = pd.read_csv(population_folder / "central_overall.csv")
    np.testing.assert_allclose(overall, population.population.central())
    quantiles = pd.read_csv(population_folder / "quantiles.csv").eval("r = (x**2 + y**2) ** 0.5")
    radii = quantiles.groupby(["group", "probability"])["r"].mean().unstack()
    assert (np.diff(radii) > 0).all()


def test_names_stay_text_in_tables_and_archives(population_folder):
    for path in population_folder.glob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            cells = {cell for row in csv.reader(file) for cell in row}
        assert not {"=1+1", "-ctl"} & cells, path
        if path.name == "shapes.csv":
            assert {"007", "NA", "1.50", "'=1+1", "'-ctl"} <= cells
    with zipfile.ZipFile(population_folder / "RoiSet.zip") as archive:
        assert not any("/" in name for name in archive.namelist())


def test_a_picture_gets_a_label_image(pictured, pictured_folder):
    (mask,) = pictured.batch.images.values()
    labels = tifffile.imread(pictured_folder / "labels.tif")
    assert set(labels.flat) == {0, 1, 2}
    assert ((labels > 0) != (mask > 0)).sum() < 0.04 * mask.sum()


def test_the_quick_mode_is_labelled(pictured, pictured_folder, population_folder):
    assert pd.read_csv(pictured_folder / "curves.csv")["approximate"].all()
    assert "approximate" not in pd.read_csv(population_folder / "curves.csv")
    page = (pictured_folder / "report.html").read_text("utf-8")
    assert "approximate 95% band" in page and "credible band" not in page
    assert "approximate" in repr(pictured)


def test_a_figure_that_fails_costs_only_itself(pictured, tmp_path, monkeypatch):
    def fail(*_):
        raise ValueError("limits cannot be NaN")

    monkeypatch.setattr(sections, "draw_overlay", fail)
    (notice,) = pictured.save(tmp_path).notices
    assert notice == "The results have no overlays: limits cannot be NaN"
    assert notice in (tmp_path / "report.html").read_text("utf-8")


def test_a_users_columns_are_never_overwritten(pictured, tmp_path):
    own = {"approximate": "about 3", "area": 1, "area_input": 2}
    batch = PointBatch(tuple(replace(cloud, attributes=own) for cloud in pictured.batch.clouds))
    with pytest.warns(torchroth.FitWarning):
        result = torchroth.fit(batch, model="independent", sampler=Sampler("map", draws=8))
    result.save(tmp_path, report=False)
    row = pd.read_csv(tmp_path / "shapes.csv").iloc[0]
    assert row["approximate"] and row["area"] > 10
    assert list(row[["approximate_input", "area_input_input", "area_input"]]) == ["about 3", 1, 2]
