"""Tests of outline on fitted shapes: round ones, tiny studies and unequal resolution."""

import numpy as np
import pandas as pd
import pytest

import torchroth
from torchroth.experiments.groups_settings import quiet_fit
from torchroth.output.report.study_sections import study_sections


def outline(rng, waves, points=60, spread=0.01, bump=0.0):
    t = np.linspace(0, 2 * np.pi, points, endpoint=False)
    radius = 1 + bump * np.exp(16 * (np.cos(t - 2) - 1))
    radius += sum(height * np.cos(k * t + k) for k, height in waves.items())
    radius += sum(spread * rng.normal() * np.cos(k * t + rng.uniform(0, 7)) for k in range(2, 7))
    return 30 * radius * np.exp(1j * (t + rng.uniform(0, 7)))


def fit(first, second, **columns):
    rows = pd.concat(
        pd.DataFrame({"shape": i, "x": z.real, "y": z.imag, "group": "ab"[i >= len(first)]}).assign(
            **{name: values[i] for name, values in columns.items()}
        )
        for i, z in enumerate(first + second)
    )
    return quiet_fit(torchroth.read(rows, kind="polygons"), sampler="map")


def test_round_shapes_are_told_apart_by_their_lobes():
    rng = np.random.default_rng(0)
    result = fit(*([outline(rng, {4: h}, spread=0.025) for _ in range(14)] for h in (0, 0.05)))
    found = result.population.compare("a", "b")
    assert found.boundary["difference"].isna().all()
    assert found.p_value < 0.01
    assert found.scales["differs"].tolist()[:4] == [False, False, True, False]
    assert found.scales.set_index("scale")["second"]["4 lobes"] == pytest.approx(0.05, abs=0.012)
    assert not found.variability["differs"][0]
    section = study_sections(result)[-1]
    assert "the mean outline differs in 4 lobes" in section.text
    assert list(section.figures) == ["group_scales.png"]


def test_a_tiny_paired_study_reports_the_whole_bump():
    rng = np.random.default_rng(0)
    pear = {2: 0.2, 3: 0.12}
    groups = ([outline(rng, pear, spread=0.004, bump=h) for _ in range(4)] for h in (0, 0.15))
    found = fit(*groups, replicate="11221122").population.compare("a", "b")
    peak = found.boundary.loc[found.boundary["difference"].idxmax()]
    assert peak["difference"] == pytest.approx(4.5, rel=0.2)
    assert peak["lo"] < 4.5 < peak["hi"]
    assert found.boundary["differs"].any() == (found.p_value < 0.05)


def test_groups_of_unequal_resolution_are_compared_at_the_detail_that_both_have():
    rng = np.random.default_rng(0)
    rough = {2: 0.2, 3: 0.12, 23: 0.02}
    result = fit(*([outline(rng, rough, count) for _ in range(8)] for count in (24, 150)))
    found = result.population.compare("a", "b")
    assert any("differ in resolution" in notice for notice in found.notices)
    coarse, fine = result.shapes.groupby("group")["circularity"].mean()
    assert coarse - fine > 0.05
    rows = found.measures.set_index("measure")
    assert abs(rows["difference"]["circularity"]) < 0.01
    assert rows["second"]["area"] == pytest.approx(result.shapes["area"][8:].mean(), rel=0.02)
    assert found.p_value > 0.05


def test_every_pair_has_a_distance_and_an_adjusted_p_value(fitted):
    table = fitted.population.pairs()
    assert len(table) == 3
    for row in table.itertuples():
        found = fitted.population.compare(row.first_group, row.second_group)
        assert row.p_adjusted >= row.p_value == found.p_value
        assert row.distance == pytest.approx(found.boundary["difference"].std(), rel=0.6)
    some = fitted.population.pairs([("lone", "control")])
    assert some["p_value"].notna().tolist() == [True, False, False]
    assert sorted(some["distance"]) == pytest.approx(sorted(table["distance"]))


def test_completed_and_flagged_shapes_are_counted(fitted):
    posterior = fitted.posterior.copy(deep=True)
    posterior["observed_share"][:] = 1
    posterior["observed_share"][..., :2] = 0.7
    shapes = fitted.shapes.assign(status="ok", flags="")
    shapes.loc[[3, 25], "status"] = "self-intersecting"
    found = torchroth.Population(posterior, shapes).compare("control", "bumpy/$x$")
    assert "2 were completed across a gap and 1 are flagged" in found.notices[-1]


def test_posterior_outlines_play_no_part_in_the_test(fitted):
    leaning = fitted.posterior.assign(aligned=0 * fitted.posterior["aligned"])
    leaning["group_central"] = 2 * leaning["group_central"]
    before, after = (
        each.compare("control", "lone")
        for each in (fitted.population, torchroth.Population(leaning))
    )
    pd.testing.assert_frame_equal(before.boundary, after.boundary)
