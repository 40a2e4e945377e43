from fractions import Fraction
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

import torchroth
from torchroth.experiments import groups, groups_sources, osteosarcoma, silhouettes
from torchroth.experiments import groups_data as data


def config(name, **changes):
    settings = OmegaConf.create((files("torchroth.conf") / f"experiment/{name}.yaml").read_text())
    settings = OmegaConf.merge(settings, {"quick": True, **changes})
    return OmegaConf.create({"seed": 0, "device": "cpu", "experiment": settings})


def traces(form, count=4):
    rng = np.random.default_rng(0)
    outlines = [data.posed(form(data.wobble(0.02, rng)), rng, 100)[::12] for _ in range(count)]
    return [np.column_stack([z.real, z.imag]) for z in outlines]


def save_archive(path, rows):
    curves = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(curves.shape):
        curves[i, j] = rows[i][j]
    np.savez(path, Xdata=curves)
    return str(path)


def test_groups(tmp_path):
    groups.run(config("groups"), tmp_path)
    assert pd.read_csv(tmp_path / "groups.csv")["case"].tolist() == ["same", "bump"]
    errors = (
        pd.read_csv(tmp_path / "new_shapes.csv").query("missing > 0").groupby("fitted")["error"]
    )
    assert errors.mean()["against the population"] < errors.mean()["alone"]


def test_silhouettes(tmp_path):
    rows = [[points.T for points in traces(form)] for form in (data.pear, data.disc)]
    path = save_archive(tmp_path / "MPEG7.npz", rows)
    silhouettes.run(config("silhouettes", data=path, mpeg7_classes=[0, 1]), tmp_path)
    table = pd.read_csv(tmp_path / "silhouettes.csv")
    assert table.query("method == 'torchroth'")["accuracy"].tolist() == [1, 1]
    assert table["method"].str.startswith("pyefd").sum() == 8


def test_damage_removes_a_share_of_the_length_and_folds_are_balanced():
    rng = np.random.default_rng(0)
    cloud = torchroth.Cloud("ring", traces(data.disc)[0])
    assert len(silhouettes.damaged(cloud, 0.25, rng).points) == pytest.approx(45, abs=1)
    labels = np.array(["a", "b"] * 10)
    assert (pd.crosstab(labels, silhouettes.stratified_folds(labels, 5, rng)) == 2).all(axis=None)


def test_an_archive_may_hold_only_arrays(tmp_path):
    path = save_archive(tmp_path / "other.npz", [[Fraction(1, 2)]])
    with pytest.raises(torchroth.TorchrothError, match="no array"):
        groups_sources.silhouettes(path, [0])


def test_osteosarcoma_finds_its_cells_in_geomstats(tmp_path, monkeypatch):
    monkeypatch.setattr(groups_sources, "_package_folder", lambda name: None)
    with pytest.raises(torchroth.TorchrothError, match="pip install geomstats"):
        osteosarcoma.run(config("osteosarcoma"), tmp_path)

    folder = tmp_path / "datasets" / "data" / "cells"
    folder.mkdir(parents=True)
    cells = traces(data.pear) + traces(data.disc, 3)
    texts = ("\n".join(f"{x:.0f} {y:.0f}" for x, y in cell) for cell in cells)
    (folder / "cells.txt").write_text("\n\n".join(texts))
    (folder / "cell_lines.txt").write_text("\n".join(["dlm8"] + ["dunn"] * 6))
    (folder / "treatments.txt").write_text("\n".join(["control"] * 4 + ["cytd"] * 3))
    monkeypatch.setattr(groups_sources, "_package_folder", lambda name: tmp_path)
    osteosarcoma.run(config("osteosarcoma"), tmp_path)
    circularity = pd.read_csv(tmp_path / "osteosarcoma.csv", index_col="measure").loc["circularity"]
    assert circularity["pair"] == "cytd - control"
    assert 0 < circularity["lo"] < circularity["traced"] < circularity["hi"]
    assert len(torchroth.load(tmp_path / "fit").shapes) == 6
