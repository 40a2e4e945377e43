import multiprocessing

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import MCMC

from torchroth import Model, TorchrothError, geometry
from torchroth.inference.pyro_kernel import GibbsKernel

AXES = np.array([[30.0, 20.0], [12.0, 9.0], [50.0, 30.0]])
CENTRES = np.array([[100.0, -40.0], [0.0, 0.0], [7.0, 300.0]])


def ellipses():
    random, clouds = np.random.default_rng(0), []
    for axes, centre, count in zip(AXES, CENTRES, (30, 50, 40)):
        t = np.linspace(0, 2 * np.pi, count, endpoint=False)
        noise = 0.01 * random.normal(size=(count, 2))
        clouds.append(centre + axes * (np.c_[np.cos(t), np.sin(t)] + noise))
    return clouds


def kernel(kind="independent", **options):
    return GibbsKernel(ellipses(), model=Model(kind, degrees=(1, 3)), device="cpu", **options)


def run(kernel, draws=4, **options):
    mcmc = MCMC(kernel, draws, warmup_steps=draws, disable_progbar=True, **options)
    mcmc.run()
    return mcmc


@pytest.mark.parametrize(("kind", "sampler"), [("population", "gibbs"), ("independent", "paper")])
def test_mcmc_recovers_the_curves_and_its_samples_fit_the_model(kind, sampler):
    gibbs = kernel(kind, sampler=sampler)
    mcmc = run(gibbs, draws=20)
    samples = mcmc.get_samples()
    assert samples["curve"].shape == (20, len(gibbs.names), 7, 2)
    assert (samples["curve"].std(0) > 0).all()
    outlines = geometry.fourier_curve(samples["curve"].mean(0), geometry.parameter_grid(50))
    radii = np.linalg.norm((outlines.numpy() - CENTRES[:, None]) / AXES[:, None], axis=-1)
    np.testing.assert_allclose(radii, 1, atol=0.03)
    last = {name: value[-1] for name, value in samples.items()}
    trace = pyro.poutine.trace(pyro.condition(gibbs.model, last)).get_trace()
    assert pyro.poutine.util.prune_subsample_sites(trace).stochastic_nodes == []
    assert trace.log_prob_sum().isfinite()
    assert "r_hat" in mcmc.diagnostics()["curve"]


def test_chains_differ_and_follow_the_seed_in_turn_or_in_workers(monkeypatch):
    gibbs = kernel()
    first, second = (run(gibbs).get_samples()["curve"] for _ in range(2))
    assert not torch.equal(first, second)
    assert not torch.equal(first, run(kernel(seed=1)).get_samples()["curve"])
    monkeypatch.setattr(multiprocessing.current_process(), "name", "1")
    assert torch.equal(second, run(kernel()).get_samples()["curve"])


def test_what_it_cannot_do_is_named():
    with pytest.raises(TorchrothError, match="not a Markov chain"):
        kernel(sampler="map")
    with pytest.raises(TorchrothError, match="seed must be"):
        kernel(seed=-1)
    with pytest.raises(TorchrothError, match="leave out initial_params"):
        run(kernel(), initial_params={"curve": torch.zeros(3)})
