"""When memory is short, few of each shape's draws are kept, and nothing else is the worse."""

import numpy as np
import pytest
import torch
import xarray as xr

import torchroth
from torchroth.analysis.shape_table import _from_few
from torchroth.experiments.benchmark_masks import label_image
from torchroth.inference.diagnostics import diagnose, diagnose_batches
from torchroth.output import netcdf

COUNT = 400


@pytest.fixture(scope="module")
def slide():
    labels, areas = label_image(COUNT, 0)
    return torchroth.fit(labels, sampler=torchroth.Sampler(memory_mb=1)), areas


def test_a_few_draws_of_each_shape_give_honest_intervals(slide):
    result, areas = slide
    assert result.posterior.sizes["draw"] == 6 and "memory_mb" in result.notices[-1]
    shapes = result.shapes
    assert 0.88 < ((shapes["area_lo"] < areas) & (areas < shapes["area_hi"])).mean() < 0.99


def test_convergence_is_judged_on_every_draw(slide):
    result, posterior = slide[0], slide[0].posterior
    assert result.warnings == () and result.convergence["ess"].min() > 100
    assert result.sample_stats["shear_acceptance_rate"].mean() > 0.3
    whole = posterior["unthinned_central_offset"].values
    stride = whole.shape[1] // 6
    assert stride > 30
    np.testing.assert_array_equal(whole[:, stride - 1 :: stride], posterior["central_offset"])


def test_a_large_result_is_written_without_a_copy_in_memory(slide, tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "LARGEST_IN_MEMORY", 0)
    netcdf.write_netcdf(slide[0], tmp_path / "posterior.nc")
    loaded = torchroth.load(tmp_path)
    xr.testing.assert_identical(loaded.posterior, slide[0].posterior)
    assert loaded.population.central().equals(slide[0].population.central())
    assert loaded.curves.equals(slide[0].curves)


@pytest.mark.parametrize(("memory", "apart"), [(0.0, 0.0), (0.6, 0.0), (0.0, 0.4)])
def test_batches_give_the_diagnostics_of_the_draws_in_them(memory, apart):
    draws = np.random.default_rng(0).normal(size=(4, 240, 300))
    for step in range(1, 240):
        draws[:, step] += memory * draws[:, step - 1]
    draws += apart * np.arange(4)[:, None, None]
    batches = draws.reshape(4, 6, 40, -1)
    (rhat, ess), whole = diagnose_batches(batches.mean(2), batches.var(2), 40), diagnose(draws)
    assert np.median(rhat) == pytest.approx(np.median(whole[0]), abs=0.004)
    assert apart or 0.85 < np.median(ess / whole[1]) < 1.25


def test_new_masks_are_fitted_against_a_large_population_by_several_chains(slide):
    labels, areas = label_image(4, 1)
    found = slide[0].predict(labels)
    assert found.warnings == ()
    np.testing.assert_allclose(found.shapes["area"], areas, rtol=0.04)


def test_shapes_that_all_show_the_same_few_points_start_from_a_finite_state():
    t = np.linspace(0, 3, 8)
    arcs = [np.column_stack([2 * np.cos(t), np.sin(t)]) + shift for shift in range(120)]
    model, sampler = torchroth.Model(degrees=(1, 4)), torchroth.Sampler(chains=1, warmup=0, draws=4)
    with pytest.warns(torchroth.FitWarning):
        result = torchroth.fit(arcs, model=model, sampler=sampler)
    assert "shear_acceptance_rate" in result.sample_stats
    assert np.isfinite(result.curves[["x", "y", "lo", "hi"]]).all(axis=None)


def test_intervals_from_few_draws_keep_to_what_is_possible():
    draws = torch.randn(24, 500, generator=torch.Generator().manual_seed(0)).double()
    assert _from_few(draws.abs(), "asymmetry")[0].min() >= 0
    assert _from_few(1 - draws.abs() / 9, "circularity")[1].max() <= 1
    assert _from_few((1 + draws / 5).clamp_min(1), "area")[0].min() == 1
