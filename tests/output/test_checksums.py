"""A posterior.nc that has changed since it was saved never loads."""

import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import torchroth
from torchroth import TorchrothError


def test_no_corruption_loads(population_folder, tmp_path):
    whole = np.fromfile(population_folder / "posterior.nc", np.uint8)
    for seed in range(200):
        random = np.random.default_rng(seed)
        data = whole.copy()
        places = random.choice(len(data), 1 + seed % 8, replace=False)
        data[places] ^= random.integers(1, 256, len(places), np.uint8)
        data.tofile(tmp_path / "posterior.nc")
        with pytest.raises(TorchrothError, match="damaged"):
            torchroth.load(tmp_path)


def change_a_draw(file):
    file["posterior/area"][0, 0, 0] += 1e-9


def change_a_setting(file):
    file.attrs["torchroth"] = file.attrs["torchroth"].replace('"seed": 0', '"seed": 8')


def pass_for_format_1(file):
    file.attrs["format_version"] = 1


def pass_for_a_file_without_checksums(file):
    change_a_draw(file)
    del file.attrs["checksums"]


@pytest.mark.parametrize(
    "edit", [change_a_draw, change_a_setting, pass_for_format_1, pass_for_a_file_without_checksums]
)
def test_without_its_seal_the_contents_are_checked(pictured_folder, tmp_path, edit):
    with h5py.File(shutil.copy(pictured_folder / "posterior.nc", tmp_path), "r+") as file:
        edit(file)
    with pytest.raises(TorchrothError, match=r"damaged or was altered: (?!its bytes)"):
        torchroth.load(tmp_path)


@pytest.mark.parametrize("name", ["population", "pictured"])
def test_another_program_may_repack_the_file_and_add_to_it(name, request, tmp_path):
    path = request.getfixturevalue(f"{name}_folder") / "posterior.nc"
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        tree["log_likelihood"] = xr.Dataset({"a": 1})
        tree.to_netcdf(tmp_path / "posterior.nc", engine="h5netcdf")
    expected = request.getfixturevalue(name).posterior
    xr.testing.assert_identical(torchroth.load(tmp_path).posterior, expected)
