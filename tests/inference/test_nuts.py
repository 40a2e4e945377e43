"""A whole run of the kernel, with its warm-up, against Pyro's NUTS on the model of record."""

import time

import numpy as np
import torch
from outlines import EGG, cloud

import torchroth
from torchroth._util.linalg import as_real
from torchroth.experiments import benchmark_nuts
from torchroth.inference.diagnostics import ess
from torchroth.inference.driver import sample
from torchroth.inference.setup.planning import make_plan

DRAWS = 150


def test_means_and_spreads_agree_with_nuts(monkeypatch):
    device, sampler = torch.device("cpu"), torchroth.Sampler(warmup=50, draws=300)
    batch = torchroth.read(cloud(EGG, 0, count=40, noise=0.04))
    plan = make_plan(batch, torchroth.Model(degrees=(1, 4)), device, extents="none")
    parts = plan.build(sampler, 0, device)
    ours = sample(*parts, sampler).own
    monkeypatch.setattr(benchmark_nuts, "LEAST_DRAWS", DRAWS)
    chain = benchmark_nuts.run_nuts(ours, parts[0].problem, slice(1), 1e-9, 0, time.perf_counter)
    both = [as_real(curves).double().numpy() for curves in (ours["shape.curve"], chain.curves)]
    for moments in (both, [np.abs(each - both[0].mean((0, 1))) for each in both]):
        error = np.sqrt(
            sum(each.var((0, 1)) / ess(each).clip(max=each[..., 0, 0].size) for each in moments)
        )
        scores = (moments[0].mean((0, 1)) - moments[1].mean((0, 1))) / error
        assert np.abs(scores).max() < 5 and np.sqrt((scores**2).mean()) < 1.8
