import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import ttest_ind

import torchroth
from torchroth.analysis.comparison import regions as regions_of
from torchroth.analysis.members import realigned
from torchroth.experiments import groups_data as data
from torchroth.experiments.groups_settings import quiet_fit

BUMPY = "bumpy/$x$"


def test_a_planted_bump_is_found_there_and_nowhere_else(fitted):
    found = fitted.population.compare("control", BUMPY)
    boundary = found.boundary
    angles = data.angles_on_pear(boundary[["x", "y"]].to_numpy() @ [1, 1j])
    away = np.abs(angles - data.BUMP_AT)
    assert away[boundary["difference"].argmax()] < 0.15
    assert boundary["differs"][away.argmin()]
    assert not boundary["differs"][away > 3 * data.BUMP_WIDTH].any()
    assert found.regions["difference"][0] == pytest.approx(0.25 * data.SIZE, rel=0.25)


def test_the_order_of_the_groups_only_changes_the_sign(fitted):
    one, other = (fitted.population.compare(*p) for p in (("control", BUMPY), (BUMPY, "control")))
    np.testing.assert_allclose(one.boundary["lo"], -other.boundary["hi"], atol=1e-4)
    np.testing.assert_allclose(one.measures["lo"], -other.measures["hi"])


def test_a_higher_level_gives_wider_intervals(fitted):
    low, high = (fitted.population.compare("control", BUMPY, level) for level in (0.8, 0.99))
    assert (high.boundary["lo"] < low.boundary["lo"]).all()
    assert (high.measures["hi"] > low.measures["hi"]).all()


def test_a_measure_carries_the_uncertainty_of_sampling_and_of_outlines(fitted):
    def width(population):
        area = population.compare("control", BUMPY).measures.iloc[0]
        return area["hi"] - area["lo"]

    areas = [fitted.shapes.query("group == @name")["area"] for name in (BUMPY, "control")]
    welch = np.ptp(ttest_ind(*areas, equal_var=False).confidence_interval())
    assert welch < width(fitted.population) < 1.2 * welch
    posterior = fitted.posterior
    vague = posterior["area"] + np.random.default_rng(0).normal(0, 150, posterior["area"].shape)
    assert width(torchroth.Population(posterior.assign(area=vague))) > 2 * welch


def test_kept_size_differs_all_round(sizes):
    found = sizes.population.compare("small", "large")
    assert found.regions["share"].tolist() == [1]
    differing = set(found.measures.query("differs")["measure"])
    assert {"area", "perimeter"} <= differing


def test_a_group_of_one_borrows_its_spread(fitted):
    lone, many = (fitted.population.compare("control", name) for name in ("lone", BUMPY))
    assert "one shape" in lone.notices[0]
    reaches = [(each.boundary["hi"] - each.boundary["lo"]).median() for each in (lone, many)]
    assert reaches[0] > 1.5 * reaches[1]


def test_two_groups_of_one_claim_nothing():
    rng = np.random.default_rng(0)
    batch = torchroth.PointBatch(data.group("a", 1, rng) + data.group("b", 1, rng, 0.3))
    result = quiet_fit(batch, sampler="map")
    found = result.population.compare("a", "b")
    assert found.regions.empty
    assert found.measures["lo"].isna().all()
    assert "too few" in found.notices[0]
    assert result.classify(batch)["predicted_group"].tolist() == ["a", "b"]


def test_groups_that_were_aligned_differently_are_brought_together():
    outline = torch.tensor(data.pear()[::-4] - data.pear()[::-4].mean())
    other = (outline.flip(0).conj() * 1j).roll(50)
    laid = realigned(torch.stack([outline] * 3 + [other] * 2)[None], mirror=True, rescale=True)
    assert (laid - laid[:, :1]).abs().max() < 0.01


def test_a_region_may_run_past_the_last_row():
    difference = np.array([2.0, 0, -1, -1.5, 0, 0, 1, 3])
    boundary = pd.DataFrame({"difference": difference, "differs": difference != 0})
    regions = regions_of(boundary.assign(lo=difference - 0.5, hi=difference + 0.5))
    assert regions[["start", "end", "difference"]].values.tolist() == [[6, 0, 3], [2, 3, -1.5]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("control", "drug"), "no group 'drug'"),
        (("lone", "lone"), "two groups"),
        (("control", "lone", 95), "level must be"),
    ],
)
def test_mistakes_are_explained(fitted, arguments, message):
    with pytest.raises(torchroth.TorchrothError, match=message):
        fitted.population.compare(*arguments)
