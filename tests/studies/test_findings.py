import pandas as pd
import pytest

import torchroth
from torchroth.cli.command import main
from torchroth.output.report.study_sections import pairs_to_compare, study_sections


@pytest.fixture(scope="module")
def stored(fitted, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    fitted.save(folder)
    return folder


@pytest.fixture
def new(fitted, tmp_path):
    clouds = fitted.batch.clouds[10:14]
    parts = [pd.DataFrame(c.points, columns=["x", "y"]).assign(shape=c.name) for c in clouds]
    pd.concat(parts).to_csv(tmp_path / "new.csv", index=False)
    return tmp_path / "new.csv"


def test_the_report_has_modes_and_groups(stored):
    page = (stored / "report.html").read_text("utf-8")
    assert "Modes of variation" in page
    assert "bumpy/$x$ against control: the mean outline differs along" in page
    assert "Shapes without a label are in no comparison" in page
    assert all((stored / "figures" / f"{n}.png").exists() for n in ("morphospace", "groups"))
    assert len(pd.read_csv(stored / "mode_scores.csv")) == 26
    assert len(pd.read_csv(stored / "group_measures.csv")) == 3 * 7


def test_many_groups_are_each_set_against_the_control():
    assert pairs_to_compare(("a", "b", "WT", "c")) == [("WT", "a"), ("WT", "b"), ("WT", "c")]
    assert pairs_to_compare(("a", "(no group)")) == []


def test_the_command_fits_against_a_stored_population(stored, new, tmp_path):
    main([str(new), f"population={stored}", f"output={tmp_path / 'out'}", "sampler=map"])
    result = torchroth.load(tmp_path / "out")
    assert result.shapes["predicted_group"].tolist() == ["bumpy/$x$"] * 2 + ["control"] * 2
    assert "probability_bumpy/$x$" in result.shapes
    assert [section.title for section in study_sections(result)] == ["New shapes"]
    assert "against a stored population" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["population={stored}", "output={stored}", "overwrite=true"], "holds the stored"),
        (["population={stored}", "model=independent"], "brings its own model"),
        (["population=nowhere"], "no such file"),
    ],
)
def test_the_command_explains_mistakes(stored, new, arguments, message, capsys, monkeypatch):
    monkeypatch.chdir(new.parent)
    with pytest.raises(SystemExit):
        main([str(new), *(each.format(stored=stored) for each in arguments)])
    assert message in capsys.readouterr().err
    assert (stored / "modes.csv").exists()
