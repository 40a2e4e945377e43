"""Groups with their own variability, replicates and covariates."""

import numpy as np
import pandas as pd
import pytest
from outlines import T
from scipy import stats

import torchroth
from torchroth import TorchrothError
from torchroth.analysis.mixed_model import MixedModel
from torchroth.prediction.conditioning import _predictive

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
PEAR = (1 + 0.2 * np.cos(2 * T) + 0.15 * np.cos(3 * T + 1) + 0.1 * np.cos(T)) * np.exp(1j * T)
BUMP = np.exp(16 * (np.cos(T - 2) - 1))


def wobble(rng, sd):
    return sum(sd * rng.normal() * np.cos(k * T + rng.uniform(0, 7)) for k in range(2, 6))


def study(seed, mean=PEAR, spreads=(0.02, 0.02), dishes=4, dish_sd=0.0, slope=0.0, size=5):
    rng, rows = np.random.default_rng(seed), []
    for group, spread in zip("ab", spreads):
        for dish in range(dishes):
            shared = wobble(rng, dish_sd) + 3 * dish_sd * rng.normal()
            for _ in range(size):
                dose = rng.uniform(0, 2) + (group == "b")
                z = 30 * mean * (1 + shared + wobble(rng, spread) + slope * dose * BUMP)
                z = z[::6] * np.exp(7j * rng.uniform() + 0.02 * rng.normal())
                columns = {"group": group, "dose": dose, "dish": f"{group}{dish}"}
                rows.append(pd.DataFrame({"shape": len(rows), "x": z.real, "y": z.imag, **columns}))
    return pd.concat(rows)


def fit(rows, **reading):
    return torchroth.fit(torchroth.read(rows, **reading), sampler="map")


def test_the_comparison_is_the_difference_between_the_central_shapes():
    population = fit(study(0, slope=0.15)).population
    found = population.compare("a", "b")
    middle = found.boundary[["x", "y"]].to_numpy() @ [1, 1j]
    normal = np.sign(1j * (np.roll(middle, -1) - np.roll(middle, 1)))
    offsets = []
    for group in "ab":
        z = population.central(group)[["x", "y"]].to_numpy() @ [1, 1j]
        offsets.append(((z[np.abs(z - middle[:, None]).argmin(1)] - middle) / normal).real)
    np.testing.assert_allclose(found.boundary.difference, offsets[1] - offsets[0], atol=0.25)
    assert found.p_value < 0.02 and found.boundary.differs.any()


def test_round_groups_that_differ_in_spread_differ_in_variability_alone():
    result = fit(study(1, np.exp(1j * T), (0.02, 0.04)))
    found = result.population.compare("a", "b")
    assert "no common orientation" in found.notices[0] and not found.boundary.differs.any()
    row = found.variability.iloc[0]
    assert row.differs and row.lo < 2 < row.hi
    spreads = result.posterior["group_spread"].mean(("chain", "draw"))
    assert spreads[1] > 1.3 * spreads[0]


def test_dishes_are_not_taken_for_independent_shapes(tmp_path):
    rows = study(2, dish_sd=0.03)
    blind, told = fit(rows), fit(rows, columns={"replicate": "dish"})
    before, after = (each.population.compare("a", "b") for each in (blind, told))
    assert (after.boundary.hi - after.boundary.lo).mean() > 1.6 * (
        before.boundary.hi - before.boundary.lo
    ).mean()
    assert not after.boundary.differs.any()
    shares = told.population.variance_shares().set_index("measure")
    assert shares.replicate["outline"] == pytest.approx(0.69, abs=0.2)
    assert shares.replicate["area"] > 0.5
    told.save(tmp_path, report=False)
    pd.testing.assert_frame_equal(
        torchroth.load(tmp_path).population.compare("a", "b").measures, after.measures
    )


def test_one_dish_to_a_group_cannot_tell_the_treatment():
    rows = study(3, dishes=1, dish_sd=0.05)
    found = fit(rows, columns={"replicate": "dish"}).population.compare("a", "b")
    assert "can't be told from the dish" in found.notices[0]
    assert not found.boundary.differs.any() and not found.measures.differs.any()


def test_a_covariate_explains_what_the_groups_seemed_to(tmp_path):
    result = fit(study(4, slope=0.1, size=7), covariates=["dose", "size"])
    effect = result.population.effect("dose")
    assert effect.boundary.effect.max() == pytest.approx(3 * abs(PEAR[BUMP.argmax()]), rel=0.3)
    assert 0.03 < effect.boundary.differs.mean() < 0.5
    assert (
        result.population.compare("a", "b").boundary.difference.max()
        < effect.boundary.effect.max() / 2
    )
    assert result.population.effect("size").measures.set_index("measure").differs["area"]
    own = result.population.effect("dose", group="b").boundary
    assert own.effect.max() == pytest.approx(effect.boundary.effect.max(), rel=0.3)
    assert (own.hi - own.lo).mean() > (effect.boundary.hi - effect.boundary.lo).mean()
    result.save(tmp_path)
    assert (tmp_path / "figures" / "covariates.png").exists()
    assert torchroth.load(tmp_path).population.effect("dose").boundary.equals(effect.boundary)
    with pytest.raises(TorchrothError, match="no covariate 'age'"):
        result.population.effect("age")


def test_covariates_that_say_nothing_are_named():
    rows = study(5, dishes=1).assign(same=1.0, twice=lambda t: 2 * t.dose)
    with pytest.raises(TorchrothError, match="twice is a linear function"):
        fit(rows, covariates=["dose", "twice"])
    rows.loc[rows["shape"] == 0, "dose"] = np.nan
    notices = " ".join(fit(rows, covariates=["dose", "same"]).notices)
    assert "1 shape(s) have no dose" in notices and "same is the same for all" in notices


@pytest.mark.parametrize("paired", [False, True])
def test_measures_get_the_t_test_on_the_replicates_means(paired):
    rng, cell = np.random.default_rng(0), np.arange(60) // 6
    values = rng.normal(size=10)[cell] + 3 * paired * (cell % 5) + 0.3 * rng.normal(size=60)
    model = MixedModel(cell // 5, cell % 5 if paired else cell, np.zeros((60, 0)))
    found = np.quantile(np.diff(model(values[None]).draws), [0.025, 0.975])
    first, second = values.reshape(2, 5, 6).mean(-1)
    expected = (stats.ttest_rel if paired else stats.ttest_ind)(second, first).confidence_interval()
    np.testing.assert_allclose(found, expected, atol=0.08 * np.ptp(expected))


@pytest.mark.parametrize("size", [1, 4])
def test_a_lost_dish_does_not_put_its_donor_into_the_difference(size):
    rng, cell = np.random.default_rng(0), np.arange(9 * size) // size
    values = np.array([0, 0, 0, 0, 50])[cell % 5] + 0.1 * rng.normal(size=9 * size)
    found = MixedModel(cell // 5, cell % 5, np.zeros((len(cell), 0)))(values[None])
    assert np.quantile(np.abs(np.diff(found.draws)), 0.9) < 1
    assert found.cell_variance > 100 * found.shape_variance


def test_pairs_of_shapes_are_not_sure_of_their_variability():
    found = fit(study(6, size=2), columns={"replicate": "dish"}).population.compare("a", "b")
    assert found.variability.hi[0] > 1.3 * found.variability.lo[0]


@pytest.mark.parametrize(("ratio", "spare"), [(1, 0), (4, 1)])
def test_groups_with_one_shape_of_each_donor_are_compared_in_variability(ratio, spare):
    rows = study(6, spreads=(0.01, 0.01 * ratio), dishes=12, size=1)
    donors = rows["dish"].replace({"a1": "a0"} if spare else {}).str[1:]
    population = fit(rows.assign(replicate=donors)).population
    found = population.compare("a", "b").variability.iloc[0]
    assert found["lo"] < ratio < found["hi"] and found["differs"] == (ratio > 1)
    assert population.variance_shares()["replicate"][0] < 0.3


def test_a_stray_second_shape_is_averaged_with_the_first():
    rows = study(6, dishes=12, size=1)
    result = fit(rows.assign(replicate=rows["dish"].replace({"a1": "a0"})))
    areas = result.shapes.query("group == 'a'").groupby("replicate")["area"].mean()
    found = result.population.compare("a", "b").measures.set_index("measure")["first"]["area"]
    assert found == pytest.approx(areas.mean(), rel=2e-4)
    assert result.population.variance_shares()["replicate"][0] == 0


def test_single_shapes_are_not_taken_to_vary_as_another_groups_dishes_do():
    rng, dishes = np.random.default_rng(0), np.r_[np.arange(24) // 2, 12 + np.arange(6)]
    groups = (dishes >= 12).astype(int)
    values = rng.normal(size=30) * np.where(groups, 10, 1)
    draws = MixedModel(groups, dishes, np.zeros((30, 0)))(values[None]).draws
    alone = stats.ttest_1samp(values[24:], 0).confidence_interval()
    assert np.quantile(draws[:, 1], [0.025, 0.975]) == pytest.approx(alone, abs=0.1 * np.ptp(alone))


def test_chance_is_not_counted_as_variance_among_donors():
    rng, shape = np.random.default_rng(0), np.arange(200)
    found = MixedModel(shape % 2, shape // 2, np.zeros((200, 0)))(rng.normal(size=(1, 200)))
    assert found.cell_variance < 0.25 * found.shape_variance


def test_large_differences_among_donors_are_counted_once():
    rng, rows = np.random.default_rng(0), []
    for donor in range(10):
        shared = wobble(rng, 0.04)
        for group in "ab":
            z = (30 * PEAR * (1 + shared + wobble(rng, 0.005)))[::6]
            labels = {"shape": len(rows), "group": group, "donor": donor}
            rows.append(pd.DataFrame({"x": z.real, "y": z.imag, **labels}))
    plain, told = fit(pd.concat(rows)), fit(pd.concat(rows), columns={"replicate": "donor"})
    before, after = (float(_predictive(each.posterior)[1].trace()) for each in (plain, told))
    assert after == pytest.approx(before, rel=0.4)


def test_exact_copies_within_replicates_leave_the_spread_finite():
    rows = study(0, dishes=4, size=1).query("group == 'a'")
    copies = rows.assign(group="b", shape=rows["shape"] + 10)
    population = fit(pd.concat([rows, copies]), columns={"replicate": "dish"}).population
    assert population.variation()["total"].max() < 30


def test_a_dose_that_is_the_dish_is_not_tested():
    rows = study(7, dishes=1).assign(dose=lambda t: 1.0 * (t.group == "a")).drop(columns="group")
    population = fit(rows, columns={"replicate": "dish"}, covariates=["dose", "size"]).population
    assert "not tested" in population.effect("dose").notices[0]
    assert population.effect("size").measures.set_index("measure").differs["area"]


def test_new_shapes_vary_as_much_whether_or_not_the_design_explains_it():
    rows = study(8, dish_sd=0.02, slope=0.15, dishes=6, size=3).drop(columns="group")
    plain, told = fit(rows), fit(rows, columns={"replicate": "dish"}, covariates=["dose"])
    before, after = (each.population.sample(500).std(0).mean() for each in (plain, told))
    assert after == pytest.approx(before, rel=0.2)
