import numpy as np
import pytest

import torchroth
from torchroth.experiments import groups_data as data
from torchroth.experiments.groups_settings import quiet_fit


def test_scores_to_curve_to_scores_is_the_identity(fitted):
    modes = fitted.population.modes()
    scores = np.random.default_rng(0).normal(size=(2, 7, 5)) * 2
    np.testing.assert_allclose(modes.project(modes.curve(scores)), scores, atol=1e-9)
    np.testing.assert_allclose(modes.project(modes.curve([1.5])), [1.5, 0, 0, 0, 0], atol=1e-9)


def test_a_planted_mode_is_recovered_with_its_scores(short):
    rng = np.random.default_rng(2)
    planted, pattern = rng.normal(size=24), 0.05 * np.cos(4 * data.ANGLES)
    clouds = [
        data.observed(str(i), data.posed(data.pear(s * pattern), rng), rng, points=(120, 30)[i < 4])
        for i, s in enumerate(planted)
    ]
    modes = quiet_fit(torchroth.PointBatch(tuple(clouds)), sampler=short).population.modes(3)

    first, scores = modes.variance.iloc[0], modes.scores
    assert 0.7 < first["share_lo"] < first["share"] < first["share_hi"] <= 1
    assert first["stability"] > 0.99
    assert abs(np.corrcoef(scores["mode_1"], planted)[0, 1]) > 0.97
    mean, direction = modes.mean @ [1, 1j], modes.directions[0] @ [1, 1j]
    outward = (direction * np.sign(1j * (np.roll(mean, -1) - np.roll(mean, 1))).conj()).real
    assert abs(np.corrcoef(outward, np.cos(4 * data.angles_on_pear(mean)))[0, 1]) > 0.9
    widths = (scores["mode_1_hi"] - scores["mode_1_lo"]).to_numpy()
    assert widths[:4].mean() > 1.3 * widths[4:].mean()


def test_size_is_a_mode_only_where_it_is_kept(sizes):
    modes = sizes.population.modes(100)
    assert len(modes.variance) == 15
    assert modes.variance["share"][0] > 0.9
    assert abs(np.corrcoef(modes.scores["mode_1"], sizes.shapes["area"] ** 0.5)[0, 1]) > 0.99


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.modes(0), "whole number"),
        (lambda p: p.modes(2).curve([1, 2, 3]), "3 scores were given for 2"),
        (lambda p: p.modes(2).curve(["big"]), "array of numbers"),
        (lambda p: p.modes(2).project(np.zeros((50, 2))), "result.predict"),
    ],
)
def test_mistakes_are_explained(sizes, call, message):
    with pytest.raises(torchroth.TorchrothError, match=message):
        call(sizes.population)
