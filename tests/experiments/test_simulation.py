from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

import torchroth
from torchroth.experiments import simulation
from torchroth.experiments.simulation_data import central_outline, draw_specimen
from torchroth.experiments.simulation_peer import procrustes_mean
from torchroth.experiments.simulation_scores import distances, score_central, score_outline

CIRCLE = np.exp(-2j * np.pi * np.arange(720) / 720)


def config(**changes):
    settings = OmegaConf.create(
        (files("torchroth.conf") / "experiment/simulation.yaml").read_text()
    )
    experiment = OmegaConf.merge(settings, changes)
    return OmegaConf.create({"seed": 0, "device": "cpu", "experiment": experiment})


def test_quick_study_writes_its_tables_and_figures(tmp_path):
    simulation.run(config(quick=True), tmp_path)
    table = pd.read_csv(tmp_path / "simulation.csv")
    gap = table.query("target == 'gap'").set_index("method")["error"]
    assert gap["joint"] < min(gap["independent"], gap["two-stage"])
    assert set(table.query("factor == 'sparse'")["method"]) == {"points", "points and normals"}
    assert len(table.query("target == 'central'")) == 5
    assert "| error: true process |" in (tmp_path / "process.md").read_text()
    assert 0 < pd.read_csv(tmp_path / "quantiles.csv")["held"].min() <= 1
    assert len(pd.read_csv(tmp_path / "simulation_shapes.csv")) == table["count"].sum()
    assert pd.read_csv(tmp_path / "alignment.csv")["case"].tolist() == ["asymmetric"]
    for name in ("simulation.png", "orientations.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"parts": ["everything"]}, "experiment.parts"),
        ({"families": "moon"}, "experiment.families"),
        ({"vary": {"gap": [0.9]}}, "experiment.vary.gap"),
        ({"vary": {"noise": 0.1}}, "experiment.vary.noise"),
        ({"baseline": {"points": 20.5}}, "experiment.baseline.points"),
    ],
)
def test_bad_settings_are_refused_before_any_fit(tmp_path, changes, named):
    with pytest.raises(torchroth.TorchrothError, match=named):
        simulation.run(config(**changes), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_cloud_avoids_its_gap_and_carries_true_normals():
    drawn = draw_specimen("a", "star", np.random.default_rng(0), 80, 0.0, 0.25, angle_noise=0.0)
    points = drawn.cloud.points @ [1, 1j]
    assert len(points) == 60
    assert distances(points, drawn.truth).max() < 1e-9
    nearest = np.abs(points[:, None] - drawn.truth).argmin(-1)
    assert nearest.max() <= len(drawn.truth) - drawn.hidden
    tangents = np.sign(drawn.truth[nearest + 1] - drawn.truth[nearest - 1])
    assert np.abs((tangents * np.exp(-1j * drawn.cloud.angles)).real).mean() < 0.03


@pytest.mark.parametrize(("reach", "coverage"), [(0.05, 0), (0.15, 1)])
def test_scores_of_a_circle_that_is_too_large(reach, coverage):
    specimen = draw_specimen("a", "moon", np.random.default_rng(0), 20, 0.0)._replace(truth=CIRCLE)
    wide = 1.1 * CIRCLE
    band = pd.DataFrame({"x": wide.real, "y": wide.imag, "lo": -reach, "hi": reach})
    scores = score_outline(specimen, band)
    assert scores["error"] == pytest.approx(0.1, abs=1e-3)
    assert scores["coverage"] == coverage


def test_the_central_error_ignores_pose_but_not_shape():
    moon = central_outline("moon")
    copies = [np.roll(moon, 97 * i) * (1 + i) * np.exp(2j * i) + i for i in range(4)]
    assert score_central(moon, procrustes_mean(copies[::-1]))["error"] < 0.002
    assert score_central(central_outline("star"), moon)["error"] > 0.05
