import io
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

import torchroth
from torchroth.cli.command import main
from torchroth.output.lock import LOCK

INPUT = "my céll, [2].csv"
QUICK = ("sampler=map", "sampler.draws=8", "model.degrees=[1,4]", "report=false")


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    t = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    points = np.c_[3 * np.cos(t), 2 * np.sin(t)] + np.random.default_rng(0).normal(0, 0.02, (30, 2))
    rows = [("007", x, y) for x, y in points] + [("NA", 1, 2)]
    pd.DataFrame(rows, columns=["shape", "x", "y"]).to_csv(INPUT, index=False)


def refusal(capsys, *arguments):
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code in (1, 2)
    return capsys.readouterr().err


def test_a_run_writes_its_results_and_sums_them_up(capsys):
    short = ["sampler.chains=2", "sampler.warmup=4", "sampler.draws=8"]
    main([INPUT, "output=run é (1)", "pixel_size=2", "export=[tps,labels]", *short])
    said, folder = capsys.readouterr(), Path("run é (1)")
    shapes = pd.read_csv(
        folder / "shapes.csv", dtype={"shape": str}, keep_default_na=False, na_values=""
    )
    assert list(shapes["shape"]) == ["007", "NA"]
    assert shapes["area"][0] == pytest.approx(4 * 6 * np.pi, rel=0.03)
    curves = pd.read_csv(folder / "curves.csv")
    assert list(curves) == ["shape", "x", "y", "lo", "hi"] and len(curves) >= 200
    assert (folder / "report.html").exists() and (folder / "outlines.tps").exists()
    assert torchroth.load(folder).settings["read"]["input"] == INPUT
    assert {path.name for path in Path().iterdir()} == {INPUT, folder.name}
    assert "12/12" in said.err
    for words in ("1 of 2", "NA: too few", "not converged", "labels.tif was not written", "Open "):
        assert words in said.out


def test_default_folders_never_collide():
    for _ in range(2):
        main([INPUT, *QUICK])
    assert len(list(Path("outputs").glob("*/*/curves.csv"))) == 2


def test_another_runs_folder_is_refused_before_fitting(capsys, monkeypatch):
    for _ in range(2):
        main([INPUT, "output=run", *QUICK])
    with monkeypatch.context() as patch:
        patch.setattr("torchroth.fitting.plan_for", lambda *_: pytest.fail("it began to fit"))
        assert "different run" in refusal(capsys, INPUT, "output=run", "seed=1", *QUICK)
        assert "not an export format" in refusal(capsys, INPUT, "export=[svg]")
    main([INPUT, "output=run", "seed=1", "overwrite=true", *QUICK])
    assert torchroth.load("run").settings["seed"] == 1


def test_jobs_of_a_sweep_get_their_own_folders():
    main(["-m", INPUT, "seed=3,4", "output=sweep", *QUICK])
    assert [torchroth.load(f"sweep/{job}").settings["seed"] for job in (0, 1)] == [3, 4]


def test_a_sweep_goes_on_after_a_job_fails(capsys):
    Path(INPUT).rename("good.csv")
    message = refusal(capsys, "-m", "input=gone.csv,good.csv", "output=sweep", *QUICK)
    assert "job 0: gone.csv: no such file" in message
    assert Path("sweep/1/curves.csv").exists()


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("sampler.chain=2", "Did you mean sampler.chains?"),
        ("draws=2", "Did you mean sampler.draws?"),
        ("centers=a.csv", "Did you mean centres?"),
        ("+model.rnk=2", "Did you mean model.rank?"),
        ("model=indepndent", "Did you mean independent?"),
        ("model=null", "not a name"),
        ("seed=0,1", "Add -m"),
        ("sheet=é(1)", "quote it"),
        ("stray", "not of the form key=value"),
        ("model.degrees=[4,2]", "must increase"),
        ("image=a.tif", "input=PATH"),
        ("overwrite=no", "true or false"),
        ("export=3", "not an export format"),
        ("device=cuda:99", "CUDA devices were found"),
        ("hydra/launcher=submitit_slurm", "only takes effect with -m"),
        (f"output={INPUT}", "a file is in the way"),
    ],
)
def test_a_mistake_gets_one_line(argument, message, capsys):
    (line,) = refusal(capsys, INPUT, argument).splitlines()
    assert message in line
    assert [path.name for path in Path().rglob("*") if path.is_file()] == [INPUT]


def test_an_experiment_gets_its_config_and_a_folder_of_its_own(capsys, monkeypatch):
    calls = []
    fake = SimpleNamespace(run=lambda cfg, output: calls.append((cfg.seed, output)))
    monkeypatch.setitem(sys.modules, "torchroth.experiments.demo", fake)
    for _ in range(2):
        main(["experiment=demo", "output=study"])
    assert "different run" in refusal(capsys, "experiment=demo", "output=study", "seed=1")
    assert calls == [(0, Path("study").resolve())] * 2


def test_the_demo_finds_the_coins_and_fills_the_cells_gaps():
    main(["experiment=demo", "experiment.quick=true", "output=demo"])
    cells = torchroth.load("demo/cells")
    assert (cells.shapes["observed_share"] < 0.9).sum() == 4 and Path("demo/demo.png").exists()
    assert cells.population.groups == ("control", "treated")
    shapes = torchroth.load("demo").shapes
    assert len(shapes) == 4 and shapes["area"].between(900, 1500).all()
    assert Path("demo/labels.tif").exists() and Path("demo/central.csv").exists()


def test_overwrite_never_replaces_the_input(capsys):
    Path(INPUT).rename("shapes.csv")
    before = Path("shapes.csv").read_bytes()
    assert "own input" in refusal(capsys, "shapes.csv", "output=.", "overwrite=true", *QUICK)
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


def test_a_folder_that_another_run_holds_is_refused_before_the_fit(capsys):
    with FileLock(Path("run", LOCK)):
        assert "in use by another run" in refusal(capsys, INPUT, "output=run", "overwrite=true")
        assert [path.name for path in Path("run").iterdir()] == [LOCK]


def test_a_path_outside_the_consoles_code_page_is_escaped(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    main([INPUT, "output=細胞", *QUICK])
    console.flush()
    assert rb"Results are in" in console.buffer.getvalue()
    assert rb"\u7d30\u80de" in console.buffer.getvalue()
