"""The image path with the real fit: calibration, and the case studies' wiring."""

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_module
from PIL import Image

from torchroth.errors import TorchrothError
from torchroth.experiments import aids, nuclei, rendered, yeast
from torchroth.experiments.cells_baselines import inside
from torchroth.experiments.cells_study import overlaps
from torchroth.settings import Sampler

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.errors.FitWarning")


def configure(*overrides):
    with initialize_config_module("torchroth.conf", version_base="1.3"):
        return compose("config", ["sampler=map", "report=false", "device=cpu", *overrides])


def write_specimen(folder, boundary):
    rng = np.random.default_rng(0)
    truths, width = rendered.cell_outlines(rng, 9, 2)
    picture = rendered.render(truths, width, rng, boundary)
    labels = np.zeros(picture.shape, np.uint8)
    for number, truth in enumerate(truths, 1):
        labels.flat[inside(np.c_[truth.real, truth.imag], labels.shape)] = 10 * number
    Image.fromarray(picture.astype(np.float32)).save(folder / "a_image.tif")
    Image.fromarray(labels).save(folder / "a_labels.png")


def test_bands_cover_the_true_boundary():
    sampler = Sampler(chains=2, warmup=60, draws=100)
    scores = rendered.score_case("falling", 12, 1.0, 0.08, 4, sampler=sampler, device="cpu")
    assert 0.88 <= scores["band_coverage"] <= 0.99
    assert abs(scores["area_bias"]) < 0.01


def test_a_clicked_outline_earns_nothing_from_another_object():
    labels = np.array([[1, 1, 0, 2, 2, 2]])
    swapped = [np.array([3, 4, 5]), np.array([0, 1, 2, 3])]
    np.testing.assert_allclose(overlaps(swapped, labels, paired=True), [0, 1 / 6])
    np.testing.assert_allclose(overlaps(swapped, labels, paired=False), [0.5, 1])


@pytest.mark.parametrize(
    ("name", "study", "boundary", "extra"),
    [("yeast", yeast, "bright_ridge", "a/shapes.csv"), ("nuclei", nuclei, "falling", "areas.csv")],
)
def test_case_study_scores_a_folder(tmp_path, name, study, boundary, extra):
    write_specimen(tmp_path, boundary)
    output = tmp_path / "out"
    study.run(configure(f"experiment={name}", f"experiment.data='{tmp_path}'"), output)
    summary = pd.read_csv(output / "summary.csv").set_index(["task", "method"])
    assert summary.loc[("clicks", "torchroth"), "mean_iou"] > 0.93
    assert len(summary) == 5 and (summary["f1"] == 1).all()
    assert all((output / file).exists() for file in ("scores.png", "a_outlines.png", extra))


def test_examples_find_the_rest_and_labels_mend_only_rough_masks(tmp_path):
    write_specimen(tmp_path, "falling")
    settings = ("experiment.examples=2", "experiment.damage=0.25", f"experiment.data='{tmp_path}'")
    aids.run(configure("experiment=aids", *settings), tmp_path / "out")
    counts = pd.read_csv(tmp_path / "out/examples.csv")[["present", "proposed", "found"]]
    assert len(counts) == 2 and (counts == 2).all(axis=None)
    masks = pd.read_csv(tmp_path / "out/labels.csv").set_index("masks")
    assert masks.moved["exact"] == 0 and masks.after["exact"] > 0.97
    assert (masks.after > masks.before + 0.1).drop("exact").all()


def test_a_study_without_data_says_what_it_needs(tmp_path):
    with pytest.raises(TorchrothError, match=r"experiment\.data .* NAME_image"):
        yeast.run(configure("experiment=yeast"), tmp_path)
