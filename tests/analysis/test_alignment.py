"""Poses and central shapes from turned, scaled and shuffled copies of a known shape."""

import numpy as np
import pytest

from torchroth import Sampler
from torchroth.experiments.simulation_alignment import fit_copies, score_copies

SHORT = Sampler(chains=1, warmup=20, draws=25)


def fitted(case, count):
    copies = fit_copies(case, count, np.random.default_rng(0), sampler=SHORT, device="cpu")
    return copies, score_copies(copies)


def test_rotations_scales_and_the_central_shape_are_recovered():
    _, scores = fitted("asymmetric", 40)
    assert scores["worst_rotation_degrees"] < 5
    assert scores["worst_scale_error"] < 0.03
    assert scores["worst_error"] < 0.015


@pytest.mark.parametrize("case", ["near_circle", "star"])
def test_an_ambiguous_rotation_does_not_blur_the_central_shape(case):
    _, scores = fitted(case, 16)
    assert scores["error"] < 0.01
    assert scores["band_width"] < 0.04


def test_mirror_images_are_aligned_on_request():
    copies, scores = fitted("mirrored", 12)
    assert scores["mirrored_right"] == 1
    assert scores["worst_rotation_degrees"] < 5
    assert scores["error"] < 0.01
    aligned = copies.result.population.aligned() @ [1, 1j]
    assert np.abs(aligned - aligned.mean(0)).mean() < 0.06 * aligned.std()


def test_kept_scale_is_part_of_the_central_shape_and_its_variation():
    copies, scores = fitted("kept_scale", 16)
    assert copies.result.shapes["scale"].to_numpy() == pytest.approx(1, abs=0.01)
    assert scores["size_ratio"] == pytest.approx(1, abs=0.05)
    assert scores["size_spread_ratio"] == pytest.approx(1, abs=0.35)
    assert scores["error"] < 0.01
    spread = copies.result.population.variation()["total"].mean()
    assert spread == pytest.approx(np.abs(copies.factors).std(), rel=0.35)
