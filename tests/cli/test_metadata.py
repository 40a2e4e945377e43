"""A plate of masks and its map, through the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

import torchroth
from torchroth.cli.arguments import for_hydra
from torchroth.cli.command import main
from torchroth.data.digest import input_digest

QUICK = ("sampler=map", "sampler.draws=8", "model.degrees=[1,4]", "progress=false")
DESIGN = ("plate", "folders=[well]", "columns.group=drug", "columns.replicate=well")


@pytest.fixture(autouse=True)
def plate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, columns = np.mgrid[:30, :60]
    for number, well in enumerate(["007", "A2", "B1"]):
        whole = np.hypot(rows - 15, (columns - 20) / (1.3 + number / 10)) < 8
        cut = np.hypot(rows - 15, columns - 56) < 8
        Path("plate", well).mkdir(parents=True)
        tifffile.imwrite(f"plate/{well}/f.tif", np.uint8(whole + 2 * cut))
    Path("map, é.csv").write_text("well;drug;note\n007;none;=A1\nA2;none;NA\nB1;<b>x;a\n")


def test_a_plate_is_described_and_some_cells_left_out(capsys):
    main([*DESIGN, "metadata=map, é.csv", "exclude=[border,B1/f/1]", "output=run", *QUICK])
    shapes = pd.read_csv("run/shapes.csv", dtype=str, keep_default_na=False)
    first = shapes.loc[0, ["image", "label", "well", "replicate", "group", "note"]]
    assert first.tolist() == ["007/f", "1", "007", "007", "none", "'=A1"]
    assert shapes["status"][3:5].tolist() == [
        "excluded: cut by the image border",
        "excluded: by name",
    ]
    report = Path("run/report.html").read_text("utf-8")
    assert "4 shape(s) were excluded (cut by the image border: 3, by name: 1)" in report
    assert "<b>x" not in report
    said = capsys.readouterr().out
    assert "4 excluded" in said
    assert "could not be fitted" not in said + report

    stored = torchroth.load("run")
    options = {key: stored.settings["read"][key] for key in ("metadata", "folders", "columns")}
    batch = torchroth.read("plate", exclude=["border", "B1/f/1"], **options)
    assert input_digest(stored.batch) == input_digest(batch)
    classes = stored.classify(batch)
    assert classes[["group", "status"]].equals(stored.shapes[["group", "status"]])


def test_the_table_is_never_replaced(capsys):
    Path("run").mkdir()
    table = Path("map, é.csv").rename("run/shapes.csv")
    before = table.read_bytes()
    with pytest.raises(SystemExit):
        main([*DESIGN, "metadata=run/shapes.csv", "output=run", "overwrite=true", *QUICK])
    assert "shapes.csv" in capsys.readouterr().err
    assert table.read_bytes() == before


def test_names_to_exclude_are_not_read_as_numbers():
    assert for_hydra(["exclude=[1_2, 1.10,é (2)]"]) == ["exclude=['1_2','1.10','é (2)']"]
    assert for_hydra(["exclude=1_2"]) == ["exclude=['1_2']"]
    assert for_hydra(["-m", "exclude=null,border"]) == ["-m", "exclude=null,border"]
