import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from outlines import leaf
from PIL import Image
from skimage import filters

import torchroth
from torchroth.cli.command import main
from torchroth.experiments import benchmark_threads
from torchroth.experiments.benchmark import PARTS
from torchroth.experiments.benchmark_release import as_table, probe
from torchroth.experiments.benchmark_tools import Figure, clouds, least_ess


def benchmark(folder, *arguments):
    main(["experiment=benchmark", "experiment.quick=true", f"output={folder / 'out'}", *arguments])
    return pd.read_csv(folder / "out" / "benchmark.csv")


def test_a_quick_run_measures_every_target(tmp_path):
    y, x = np.mgrid[:48, :80]
    labels = sum(i * (np.hypot(x - centre, y - 24) < 11) for i, centre in ((1, 22), (2, 56)))
    picture = 50 + 150 * filters.gaussian(labels > 0, 1)
    picture += np.random.default_rng(0).normal(0, 4, picture.shape)
    for name, array in (("image", picture), ("labels", labels)):
        Image.fromarray(array.astype(np.uint8)).save(tmp_path / f"two_{name}.png")
    table = benchmark(tmp_path, f"experiment.data={tmp_path / 'two_image.png'}")
    assert list(table["part"].unique()) == list(PARTS)[:5]
    assert table["met"].isin(["yes", "NO"]).sum() == 7
    assert np.isfinite(table["value"]).all()
    assert 0.05 < table[table["figure"].str.startswith("peak GB")]["value"].item() < 4


def test_a_quick_run_of_masks_goes_through_the_command(tmp_path):
    table = benchmark(tmp_path, "experiment.parts=masks")
    assert table["figure"].iloc[-1] == "time for ten times the masks"
    assert 0.05 < table[table["figure"].str.startswith("peak GB")]["value"].max() < 4


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("experiment.parts=[speed]", "takes any of mixing"),
        ("experiment.parts=release", "needs experiment.baseline"),
        ("experiment.parts=colony", "needs experiment.data"),
        ("experiment.data=absent_image.tif", "absent_image.tif: No such file"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_timed(argument, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        benchmark(tmp_path, argument)
    assert message in capsys.readouterr().err


def test_homology_is_judged_by_landmarks_that_registration_never_sees(tmp_path):
    rng = np.random.default_rng(0)
    shapes, tips = zip(*(leaf(rng) for _ in range(8)))
    for name, each in (("leaves", shapes), ("leaves_landmarks", tips)):
        rows = [{"shape": i, "x": p.real, "y": p.imag} for i, z in enumerate(each) for p in z]
        pd.DataFrame(rows).to_csv(tmp_path / f"{name}.csv", index=False)
    given = "experiment.parts=homology", f"experiment.tables=[{tmp_path / 'leaves.csv'}]"
    values = benchmark(tmp_path, *given).set_index("figure")["value"]
    elastic, rigid = values[values.index.str.startswith("landmark error")]
    assert elastic < 0.04 < 0.1 < rigid
    assert values["share turned wrongly: leaves, auto"] == 0


def test_ess_counts_independent_draws_and_not_repeats():
    noise = torch.randn(4, 100, 1, 7, dtype=torch.complex64, generator=torch.Generator())
    curves = torch.eye(7)[1] + 0.01 * noise
    repeated = curves[:, :10].repeat_interleave(10, 1)
    assert 200 < least_ess(curves).item() < 500 and least_ess(repeated).item() < 60


def test_a_miss_is_marked():
    verdicts = [Figure("", 2, least=3), Figure("", 2, most=3), Figure("", np.nan, most=3)]
    assert [figure.verdict()["met"] for figure in verdicts] == ["NO", "yes", "NO"]


def test_the_threads_part_sets_each_run_beside_one_on_a_single_thread(tmp_path, monkeypatch):
    def probe(python, table, model, sweeps, threads):
        assert len(torchroth.read(table)) == 2
        return {"wall": 3.0 if threads == 1 else 2.0, "rhat": 1.0}

    monkeypatch.setattr(benchmark_threads, "probe", probe)
    judged = benchmark(tmp_path, "experiment.parts=threads").dropna(subset="met")
    assert judged["value"].tolist() == pytest.approx([1.5, 1.5, 1 / 1.5])
    assert (judged["met"] == "yes").all()


def test_the_probe_times_a_fit_in_another_interpreter(tmp_path):
    table = as_table(clouds(2, 30, 0).clouds, tmp_path)
    found = probe(sys.executable, table, "independent", 8, "count")
    assert found["calls"] > 1000 and found["wall"] > 0
    with pytest.raises(torchroth.TorchrothError, match="could not fit"):
        probe(shutil.which("false"), table, "independent", 8)
