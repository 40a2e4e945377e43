"""Designs written as a formula, and their analysis of variance."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchroth
from torchroth.analysis.anova import anova_table
from torchroth.analysis.bands import trace
from torchroth.cli.command import main
from torchroth.data.batch import Cloud
from torchroth.data.digest import input_digest
from torchroth.data.formula import Formula, with_formula

FORMULA = "genotype * drug + (1|dish)"


def batch_of(table):
    clouds = (
        Cloud(str(i), np.zeros((3, 2)), group=row.pop("group", None), attributes=row)
        for i, row in enumerate(table.to_dict("records"))
    )
    return torchroth.PointBatch(tuple(clouds))


def terms(text, table):
    return Formula.of(text, batch_of(table).clouds).terms(np.zeros(len(table)))


def squares(values, *axes):
    """By the textbook, the sum of squares of these factors' interaction in a balanced array."""
    for axis in range(values.ndim - 1):
        mean = values.mean(axis, keepdims=True)
        values = values - mean if axis in axes else np.broadcast_to(mean, values.shape)
    return (values**2).sum()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The drug raises a bump in mutants only."""
    folder = tmp_path_factory.mktemp("factorial")
    rng = np.random.default_rng(0)
    t = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    parts = []
    for genotype, drug, dish in product(["wt", "ko"], ["none", "drug"], range(3)):
        own = (
            1 + 0.2 * np.cos(2 * t) + 0.15 * np.cos(3 * t + 1) + 0.01 * rng.normal() * np.sin(3 * t)
        )
        own += 0.15 * ((genotype, drug) == ("ko", "drug")) * np.exp(8 * (np.cos(t - 2) - 1))
        for _ in range(2):
            noise = sum(
                0.01 * rng.normal() * np.cos(k * t + rng.uniform(0, 7)) for k in range(2, 6)
            )
            z = 20 * (own + noise) * np.exp(1j * (t + rng.uniform(0, 7)))
            labels = {"genotype": genotype, "drug": drug, "dish": f"{genotype} {drug} {dish}"}
            parts.append(pd.DataFrame({"shape": len(parts), "x": z.real, "y": z.imag, **labels}))
    pd.concat(parts).assign(group="batch 1").to_csv(folder / "cells.csv", index=False)
    main(
        [
            str(folder / "cells.csv"),
            f"model.formula={FORMULA}",
            "sampler=map",
            f"output={folder / 'out'}",
        ]
    )
    return folder / "out"


@pytest.mark.parametrize(("which", "tolerance"), [("pilot", 1e-5), ("posterior", 0.05)])
def test_the_table_is_that_of_least_squares_on_the_aligned_outlines(stored, which, tolerance):
    """The posterior outlines are near the pilot fits that are tested, but lean to their groups."""
    result = torchroth.load(stored)
    table = result.population.anova().set_index("term")
    outlines = result.population.aligned()
    if which == "pilot":
        curves = torch.tensor(result.posterior["blind_curve"].values).double()
        points = trace(torch.view_as_complex(curves)) * result.posterior.attrs["unit"]
        outlines = torch.view_as_real(points).numpy()
    values = outlines.reshape(2, 2, 3, 2, -1) / outlines.shape[1] ** 0.5
    dishes = sum(squares(values, *axes, 2) for axes in ((), (0,), (1,), (0, 1)))
    expected = [squares(values, 0), squares(values, 1), squares(values, 0, 1), dishes]
    expected += [((values - values.mean(3, keepdims=True)) ** 2).sum()]
    assert list(table.index) == ["genotype", "drug", "genotype:drug", "dish", "Residuals", "Total"]
    assert table["df"].tolist() == [1, 1, 1, 8, 12, 23]
    np.testing.assert_allclose(table["ss"], [*expected, sum(expected)], rtol=tolerance)
    np.testing.assert_allclose(
        table["f"][:3], np.array(expected[:3]) / (dishes / 8), rtol=tolerance
    )
    assert table["p_value"]["genotype:drug"] < 0.01
    assert table["z"]["genotype:drug"] > 2


def test_the_command_writes_the_table_and_says_what_it_means(stored):
    result = torchroth.load(stored)
    table = result.population.anova()
    pd.testing.assert_frame_equal(pd.read_csv(stored / "anova.csv")[list(table)], table, rtol=1e-4)
    assert "how genotype and drug combine" in (stored / "report.html").read_text("utf-8")
    assert result.population.groups == ("wt:none", "wt:drug", "ko:none", "ko:drug")
    assert set(result.shapes["group_input"]) == {"batch 1"}
    assert result.population.compare("ko:none", "ko:drug").p_value < 0.05


def test_each_term_of_a_split_plot_has_its_own_error():
    """Genotype is a donor's, and the drug a dish's within the donor."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        product("ab", "12345", "xy", range(3)), columns=["genotype", "n", "drug", "cell"]
    )
    table["donor"] = table["genotype"] + table["n"]
    values = rng.normal(size=(2, 5, 2, 3, 1)) + 2 * rng.normal(size=(2, 5, 1, 1, 1))
    design = terms("genotype * drug + (1|donor/drug)", table)
    found = anova_table(values.reshape(-1, 1), design).set_index("term")[:3]
    donors = (squares(values, 1) + squares(values, 0, 1)) / 8
    dishes = (squares(values, 1, 2) + squares(values, 0, 1, 2)) / 8
    ratios = [
        squares(values, 0) / donors,
        squares(values, 2) / dishes,
        squares(values, 0, 2) / dishes,
    ]
    np.testing.assert_allclose(found["f"], ratios)
    assert found["error_df"].tolist() == [8, 8, 8]
    np.testing.assert_allclose(found["p_value"], stats.f.sf(ratios, 1, 8), atol=0.06)


def test_slopes_by_group_are_tested_as_in_an_analysis_of_covariance():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"group": np.repeat(["a", "b", "c"], [8, 12, 10]), "dose": rng.random(30)})
    values = (rng.normal(size=30) + 3 * table["dose"] * (table["group"] == "b")).to_numpy()
    found = anova_table(values[:, None], terms("group * dose", table)).set_index("term")
    groups = pd.get_dummies(table["group"]).to_numpy(float)
    dose = table[["dose"]].to_numpy()
    common, apart = (np.linalg.lstsq(np.c_[groups, x], values)[1][0] for x in (dose, groups * dose))
    assert found["f"]["group:dose"] == pytest.approx((common - apart) / 2 / (apart / 24))


def test_the_short_forms_have_a_table_too(fitted):
    table = fitted.population.anova().set_index("term")
    assert list(table.index) == ["group", "Residuals", "Total"]
    assert table["p_value"]["group"] < 0.01


def test_a_formula_sets_groups_replicates_and_covariates_once():
    table = pd.DataFrame({"group": list("aabb"), "dose": [1.0, 2, 1, 2], "age": [1.0, 2, None, 4]})
    table = table.assign(donor=[1.0, 1, 2, 2], dish=list("wxyz"))
    text = "shape ~ group * C(dose) + np.log(age) + (1|dish) + (1|donor)"
    batch = with_formula(batch_of(table), text)
    assert [cloud.group for cloud in batch.clouds] == ["a:1", "a:2", "b:1", "b:2"]
    assert [cloud.replicate for cloud in batch.clouds] == ["1", "1", "2", "2"]
    assert batch.clouds[1].covariates == {"age": 2.0}
    again = with_formula(batch, text)
    assert input_digest(again) == input_digest(batch)
    assert again.notices == batch.notices


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("drugg", "drugg is not a column with one value a shape. Those are drug"),
        ("drug + (dose|drug)", "Random slopes"),
        ("drug * (1|drug)", "a random effect is added as"),
        ("drug +* (", "cannot be read"),
        ("log(drug)", "cannot be read"),
        ("log(dose)", "not finite"),
    ],
)
def test_mistakes_are_explained_before_the_fit(text, message):
    with pytest.raises(torchroth.TorchrothError, match=message):
        with_formula(batch_of(pd.DataFrame({"drug": list("ab"), "dose": [0.0, 1]})), text)
