from dataclasses import replace

import numpy as np
import pytest

import torchroth
from torchroth.experiments import groups_data as data
from torchroth.experiments.groups_settings import quiet_fit


@pytest.fixture(scope="package")
def short():
    return torchroth.Sampler(chains=1, warmup=40, draws=60)


@pytest.fixture(scope="package")
def fitted(short):
    """A bump in one group, whose name is awkward; a group of one; and a shape with no label."""
    rng = np.random.default_rng(0)
    clouds = data.group("bumpy/$x$", 12, rng, 0.25, 0.02) + data.group("control", 12, rng, 0, 0.02)
    lone, stray = data.group("lone", 2, rng, -0.25, 0.02)
    batch = torchroth.PointBatch((*clouds, lone, replace(stray, group=None)))
    return quiet_fit(batch, sampler=short)


@pytest.fixture(scope="package")
def sizes():
    """Two groups that differ only in size, which is kept, and of which some are mirror images."""
    rng = np.random.default_rng(1)
    clouds = []
    for i in range(16):
        name, size = (("small", 10), ("large", 20))[i % 2]
        outline = data.posed(data.pear(data.wobble(0.02, rng)), rng, size)
        clouds.append(data.observed(str(i), outline.conj() if i % 3 else outline, rng, name))
    model = torchroth.Model(scale="keep", mirror=True)
    return quiet_fit(torchroth.PointBatch(tuple(clouds)), model=model, sampler="map")
