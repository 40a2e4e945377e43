"""When memory is short, few of each shape's draws are kept, and nothing else is the worse."""

import numpy as np
import pytest
import xarray as xr

import torchroth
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
