from importlib.resources import files

import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf
from torch.testing import assert_close

from torchroth.experiments import neural, neural_data

SETTINGS = OmegaConf.create((files("torchroth.conf") / "experiment" / "neural.yaml").read_text())


def test_both_heads_start_alike_and_the_loss_ignores_the_starting_point():
    scenes = neural_data.draw_scenes(4, 32, 144, torch.Generator())
    networks = [neural.OutlineNetwork(head, SETTINGS, torch.Generator()) for head in neural.COLOURS]
    assert_close(*(network(scenes.clear) for network in networks))
    assert_close(*(network.body.state_dict() for network in networks))
    exact = scenes.outlines.roll(17, 1)[:, ::3]
    assert neural.matching_loss(exact, scenes.outlines) == 0
    assert neural.matching_loss(exact + 1, scenes.outlines) > 1
    assert (scenes.occluded.sum((1, 2)) < scenes.clear.sum((1, 2))).all()


def test_scores_of_a_shifted_square():
    square = torch.tensor([[[0.0, 0], [0, 4], [4, 4], [4, 0]]])
    scores = neural_data.score(square + torch.tensor([2, 0]), square, square[..., 0] == 0)
    expected = {"iou": 1 / 3, "boundary_error": 1, "hidden_error": 2, "self_crossing": 0}
    assert scores == pytest.approx(expected)


def test_a_quick_run_writes_its_table_and_figure(tmp_path):
    cfg = OmegaConf.create({"seed": 0, "device": "cpu", "experiment": SETTINGS})
    cfg.experiment.quick = True
    neural.run(cfg, tmp_path)
    table = pd.read_csv(tmp_path / "neural.csv")
    assert len(table.groupby(["images", "head"])) == 4
    assert table["iou"].between(0.3, 1).all()
    assert (tmp_path / "neural.png").read_bytes().startswith(b"\x89PNG")
