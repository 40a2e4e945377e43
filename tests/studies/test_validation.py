from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchroth
from torchroth.experiments import groups_data as data
from torchroth.experiments.groups_settings import quiet_fit
from torchroth.prediction import holdout
from torchroth.prediction.holdout import Holdout, spread_over_groups


def traced(name, change, rng, group, replicate=None):
    z = data.posed(data.pear(change + data.wobble(0.01, rng)), rng)[::12]
    return torchroth.Cloud(name, np.c_[z.real, z.imag], group=group, replicate=replicate)


def fit(clouds):
    return quiet_fit(torchroth.PointBatch(tuple(clouds)), sampler="map")


@pytest.fixture(scope="module")
def dishes():
    """Each dish has a form of its own, and the treatment does nothing."""
    rng = np.random.default_rng(0)
    forms = [data.wobble(0.05, rng) for _ in range(10)]
    return [
        traced(f"{dish}_{i}", form, rng, "ab"[dish % 2], f"dish {dish}")
        for dish, form in enumerate(forms)
        for i in range(4)
    ]


def test_distinct_groups_are_told_apart_and_written(fitted, tmp_path):
    found = fitted.cross_validate()
    assert found.accuracy >= 0.9
    assert list(found.confusion.index) == ["bumpy/$x$", "control"]
    assert found.confusion.sum(axis=1).tolist() == [12, 12]
    assert np.trace(found.confusion) / 24 == found.accuracy
    assert found.scores.eval("accuracy_lo < accuracy <= accuracy_hi + 1e-9").all()
    assert "1 shape(s) are not judged" in found.notices[0]
    fitted.save(tmp_path, report=False)
    assert pd.read_csv(tmp_path / "accuracy.csv")["accuracy"][0] == pytest.approx(found.accuracy)
    assert pd.read_csv(tmp_path / "confusion.csv")["predicted_control"].sum() in (11, 12, 13)
    assert len(pd.read_csv(tmp_path / "cross_validation.csv")) == 24


def test_a_dish_does_not_vouch_for_itself(dishes):
    honest = fit(dishes).cross_validate()
    assert (honest.shapes.groupby("replicate")["fold"].nunique() == 1).all()
    assert honest.scores["accuracy_lo"][0] < 0.5
    assert fit(replace(c, replicate=None) for c in dishes).cross_validate().accuracy > 0.9


def test_nothing_of_a_fold_is_in_what_judges_it(dishes):
    groups, model = torch.tensor([c.group == "b" for c in dishes]).long(), torchroth.Model()
    before = Holdout(dishes, groups, 12, model)
    changed = [replace(dishes[0], points=dishes[0].points * [3, 1]), *dishes[1:]]
    old, new = (each.trials(True) for each in (before, Holdout(changed, groups, 12, model)))
    same = (old.evidence.parts == new.evidence.parts).flatten(1).all(1)
    companions = (before.folds[old.shapes] == before.folds[0]) & (old.shapes != 0)
    assert same.equal(companions)


def test_one_dish_to_a_group_is_refused_but_still_classifies(dishes, tmp_path):
    result = fit(dishes[:8])
    with pytest.raises(torchroth.TorchrothError, match="cannot be told from its replicate"):
        result.cross_validate()
    assert result.classify(result.batch)["predicted_group"].tolist() == [*"aaaabbbb"]
    result.save(tmp_path, report=False)
    assert not (tmp_path / "accuracy.csv").exists()


def test_too_few_groups_or_shapes_are_refused(dishes):
    with pytest.raises(torchroth.TorchrothError, match="two or more groups"):
        fit(dishes[:3]).cross_validate()
    pair = fit(dishes[3:5])
    with pytest.raises(torchroth.TorchrothError, match="two or more shapes"):
        pair.cross_validate()
    assert pair.classify(pair.batch)["probability"].between(0.5, 1).all()


def test_many_shapes_are_sampled_with_every_group(dishes, monkeypatch):
    groups = torch.tensor([0] * 99_950 + [1] * 49 + [2])
    assert groups[spread_over_groups(groups, 1000)].bincount().tolist() == [999, 10, 1]
    monkeypatch.setattr(holdout, "MOST_SHAPES", 20)
    assert "20 of the 40 shapes" in fit(dishes).cross_validate().notices[0]


def test_a_new_shapes_gap_allows_for_an_unknown_covariate():
    rng = np.random.default_rng(1)
    clouds = [
        replace(traced(str(i), data.bump(0.3 * dose), rng, None), covariates={"dose": dose})
        for i, dose in enumerate(np.linspace(0, 1, 12))
    ]
    # The last quarter, which is not seen, holds the bump.
    start = round((data.BUMP_AT / (2 * np.pi) + 1 / 8) * data.NODES)
    seen = np.roll(10 * data.pear(data.bump(0.3)), -start)[:540:9]
    new = torchroth.PointBatch((torchroth.Cloud("new", np.c_[seen.real, seen.imag]),))
    assert quiet_fit(new, fit(clouds), sampler="map").curves.eval("hi - lo").max() > 2
