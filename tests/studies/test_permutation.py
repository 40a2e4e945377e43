"""The tests themselves, on plain numbers."""

import numpy as np
import pytest
from scipy import stats

from torchroth.analysis import permutation
from torchroth.analysis.hypothesis import Hypothesis, crossed
from torchroth.analysis.permutation import adjusted, contrast
from torchroth.analysis.variability import variability


def between(sides, labels=None, covariates=None):
    random = [] if labels is None else [labels, crossed(sides, labels)]
    others = np.zeros((len(sides), 0)) if covariates is None else covariates
    return Hypothesis(sides[:, None].astype(float), sides, others, random)


@pytest.fixture
def few_draws(monkeypatch):
    monkeypatch.setattr(permutation, "DRAWS", (100, 100))


def test_the_error_of_two_groups_is_welchs():
    rng = np.random.default_rng(0)
    sides = np.repeat([0, 1], [8, 20])
    values = rng.normal(size=28) * np.where(sides, 1, 3)
    found = contrast(between(sides), values[:, None])
    welch = stats.ttest_ind(values[8:], values[:8], equal_var=False)
    assert found.estimate[0] / found.error[0] == pytest.approx(welch.statistic)
    assert found.p_value == pytest.approx(welch.pvalue, abs=0.05)


@pytest.mark.parametrize("paired", [False, True])
def test_three_dishes_a_group_get_the_t_test_on_their_means(paired):
    rng = np.random.default_rng(1)
    dish = np.arange(24) // 4
    values = 0.2 * rng.normal(size=24) + 0.3 * rng.normal(size=6)[dish] + dish // 3
    found = contrast(between(dish // 3, dish % 3 if paired else dish), values[:, None])
    first, second = values.reshape(2, 3, 4).mean(-1)
    expected = (stats.ttest_rel if paired else stats.ttest_ind)(second, first)
    assert found.p_value == pytest.approx(expected.pvalue, abs=0.015)
    assert 2 * found.reach(0.95)[0] == pytest.approx(np.ptp(expected.confidence_interval()), 0.15)


@pytest.mark.parametrize("design", ["unequal", "dishes", "donors", "covariate"])
def test_chance_is_called_a_difference_one_time_in_ten_at_that_level(design, few_draws):
    rng = np.random.default_rng(0)
    shape = np.arange(40)
    sides = (shape >= (12 if design == "unequal" else 20)).astype(int)
    labels = {"dishes": shape // 5, "donors": shape % 10}.get(design)
    dose = (rng.normal(size=(40, 1)) + sides[:, None]) if design == "covariate" else None
    hypothesis = between(sides, labels, dose)
    found = []
    for _ in range(400):
        values = rng.normal(size=(40, 5)).cumsum(1)
        if design == "unequal":
            values[:12] *= 3
        elif design == "covariate":
            values += 3 * dose
        else:
            values += 2 * rng.normal(size=(10, 5))[labels]
        each = contrast(hypothesis, values, 4.0)
        assert (np.abs(each.estimate) > each.reach(0.9)).any() == (each.p_value < 0.1)
        found.append(each.p_value < 0.1)
    assert 0.05 < np.mean(found) < 0.15


def test_groups_of_two_kinds_of_shape_seldom_differ_in_variability(few_draws):
    rng = np.random.default_rng(0)
    sides = np.arange(20) // 10
    found = []
    for _ in range(200):
        values = rng.normal(size=(20, 8)) + 3 * (rng.random((20, 1)) < 0.25)
        found.append(variability(values, sides, 0 * sides, values[:, :0], 0.9).differs[0])
    assert 0.02 < np.mean(found) < 0.15


def test_one_stray_object_hardly_changes_the_variability():
    rng = np.random.default_rng(0)
    sides = np.arange(31) // 16
    values = rng.normal(size=(31, 8))
    before = variability(values, sides, 0 * sides, values[:, :0], 0.95).ratio[0]
    values[-1] *= 50
    after = variability(values, sides, 0 * sides, values[:, :0], 0.95).ratio[0]
    assert after == pytest.approx(before, rel=0.2)


def test_adjusted_p_values_leave_out_tests_that_were_not_made():
    p_values = np.array([0.04, np.nan, 0.001, 0.5, 0.03])
    found = adjusted(p_values)
    assert np.isnan(found[1])
    np.testing.assert_allclose(
        np.delete(found, 1), stats.false_discovery_control(np.delete(p_values, 1))
    )
