"""Saving loses nothing that is in the folder, and leaves nothing but one run's results."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import tifffile

import torchroth
from torchroth import TorchrothError
from torchroth.output import save
from torchroth.output.lock import LOCK


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_different_run_is_replaced_only_when_asked(pictured, population_folder, tmp_path):
    folder = shutil.copytree(population_folder, tmp_path / "copy")
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    with pytest.raises(TorchrothError, match=r"different run.*overwrite=true"):
        pictured.save(folder)
    assert contents(folder) == before
    saved = pictured.save(folder, overwrite=True, report=False)
    assert set(contents(folder)) == {*saved.files, folder / "run.json", folder / "notes.txt"}


@pytest.mark.parametrize("name", ["shapes.csv", "RoiSet.zip", "labels.tif", "run.json"])
def test_a_users_own_file_is_not_replaced(pictured, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(TorchrothError, match=name):
        pictured.save(tmp_path, export="imagej")
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_a_manifest_cannot_have_other_files_deleted(pictured, tmp_path):
    precious, folder = tmp_path / "precious.txt", tmp_path / "run"
    precious.write_text("mine")
    folder.mkdir()
    listed = ["../precious.txt", str(precious), "figures/../../precious.txt"]
    (folder / "run.json").write_text(json.dumps({"run": "other", "files": listed}))
    pictured.save(folder, overwrite=True, report=False)
    assert precious.exists()


def test_an_interrupted_save_keeps_the_draws_and_can_be_repeated(pictured, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(save, "export", interrupt)
        pictured.save(tmp_path)
    assert len(torchroth.load(tmp_path).shapes) == 2
    assert tmp_path / "labels.tif" in pictured.save(tmp_path, report=False).files
    reseeded = replace(pictured, settings={**pictured.settings, "seed": 1})
    with pytest.raises(TorchrothError, match="different run"):
        reseeded.save(tmp_path)


def read_from(result, *files):
    return replace(result, batch=replace(result.batch, files=tuple(map(str, files))))


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("name", ["shapes.csv", "labels.tif", "RoiSet.zip"])
def test_an_input_is_not_replaced_under_any_spelling(pictured, tmp_path, name, overwrite):
    folder = tmp_path / "run"
    folder.mkdir()
    (folder / name).write_text("mine")
    (tmp_path / "link").symlink_to(folder)
    result = read_from(pictured, tmp_path / "link" / name)
    with pytest.raises(TorchrothError, match=f"own input, {name}") as refusal:
        result.save(folder, export="imagej", overwrite=overwrite)
    assert "overwrite=true" not in str(refusal.value)
    assert contents(folder) == {folder / name: b"mine"}


def test_an_input_outlives_the_run_that_wrote_it(pictured, population_folder, tmp_path):
    folder = shutil.copytree(population_folder, tmp_path / "copy")
    inputs = [folder / "RoiSet.zip", folder / "levels.csv"]
    before = [path.read_bytes() for path in inputs]
    saved = read_from(pictured, *inputs).save(folder, overwrite=True, report=False)
    assert saved.notices == ("levels.csv was not written: an input has that name.",)
    torchroth.load(folder).save(folder, overwrite=True, report=False)
    assert [path.read_bytes() for path in inputs] == before
    assert "RoiSet.zip" not in (folder / "run.json").read_text()


def test_every_file_that_is_read_is_an_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    disc = np.hypot(*np.ogrid[-20:20, -20:20]) < 10
    tifffile.imwrite("photo.tif", 100 * disc + np.random.default_rng(0).normal(50, 3, disc.shape))
    tifffile.imwrite("mask.tif", disc.astype("u1"))
    (tmp_path / "clicks.csv").write_text("x,y\n20,20\n")
    for option, file in [
        ("labels", "mask.tif"),
        ("examples", "mask.tif"),
        ("centres", "clicks.csv"),
    ]:
        batch = torchroth.read("photo.tif", pixel_size=2, **{option: file})
        assert set(batch.files) == {str(tmp_path / "photo.tif"), str(tmp_path / file)}
    assert torchroth.read({"again": batch}).files == batch.files


def test_a_second_run_is_refused_while_the_first_writes(pictured, tmp_path, monkeypatch):
    other = replace(pictured, settings={**pictured.settings, "seed": 1})
    write = save.write_netcdf
    attempts = []

    def with_a_rival(result, path):
        if result is pictured:
            with ThreadPoolExecutor() as pool:
                attempts.append(pool.submit(other.save, tmp_path, overwrite=True, report=False))
        write(result, path)

    monkeypatch.setattr(save, "write_netcdf", with_a_rival)
    pictured.save(tmp_path, report=False)
    assert "in use by another run" in str(attempts[0].exception())
    assert torchroth.load(tmp_path).settings["seed"] == 0 and not (tmp_path / LOCK).exists()


def test_what_a_killed_save_leaves_is_cleared_by_the_next(pictured, tmp_path):
    script = f"""
import os, pathlib
from torchroth._util.files import atomic
from torchroth.output.lock import locked
folder = pathlib.Path({str(tmp_path)!r})
with locked(folder), atomic(folder / "curves.csv") as table, atomic(folder / "figures/a.png"):
    table.write_text("half")
    os._exit(9)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    assert len(list(tmp_path.rglob(".*"))) == 3
    pictured.save(tmp_path, report=False)
    assert list(tmp_path.rglob(".*")) == []


def test_a_failed_overwrite_does_not_adopt_the_earlier_files(
    pictured, population_folder, tmp_path, monkeypatch
):
    def fail(*_):
        raise TorchrothError("the disk is full")

    folder = shutil.copytree(population_folder, tmp_path / "copy")
    with monkeypatch.context() as patch, pytest.raises(TorchrothError, match="full"):
        patch.setattr(save, "write_netcdf", fail)
        pictured.save(folder, overwrite=True)
    pictured.save(folder, overwrite=True, report=False)
    assert not (folder / "central.csv").exists()


def test_files_are_made_in_a_folder_with_the_usual_permissions(pictured, tmp_path, monkeypatch):
    """On Windows, the mode 0o700 gives an owner-only ACL, which a file keeps when it is moved."""
    mkdir = os.mkdir
    modes = set()

    def recording(path, mode=0o777):
        modes.add(mode)
        mkdir(path, mode)

    monkeypatch.setattr(os, "mkdir", recording)
    pictured.save(tmp_path, report=False)
    assert modes == {0o777}
