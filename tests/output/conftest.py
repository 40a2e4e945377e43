import warnings

import numpy as np
import pytest

import torchroth
from torchroth import Cloud, PointBatch, Sampler

NAMES = (
    *("007", "NA", "=1+1", r"$\frac{$", "</script><img src=x onerror=alert(1)>"),
    *("../../up", '細胞 "é",\n\0😀'),
)
GROUPS = ("<b>$^$", "-ctl")


def quietly(source, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchroth.FitWarning)
        return torchroth.fit(source, **settings)


@pytest.fixture(scope="session")
def population():
    """Two groups, with names that are hard to keep as text, and one shape that cannot be fitted."""
    random, clouds = np.random.default_rng(0), []
    for index, name in enumerate(NAMES):
        t = np.linspace(0, 2 * np.pi, 30, endpoint=False) + random.uniform(0, 0.2, 30)
        z = (10 + random.normal(2, 0.3) * np.cos(2 * t) + np.sin(3 * t)) * np.exp(1j * t)
        points = np.c_[z.real + 30 * index, z.imag] + random.normal(20, 0.2, (30, 2))
        clouds.append(Cloud(name, points, group=GROUPS[index % 2]))
    clouds.append(Cloud("1.50", np.empty((0, 2)), problem="line 9: <x> is not a number"))
    batch = PointBatch(tuple(clouds), notices=("a <note>",))
    model = torchroth.Model(degrees=(1, 4, 8))
    return quietly(batch, model=model, sampler=Sampler(chains=2, warmup=10, draws=41))


@pytest.fixture(scope="session")
def pictured():
    """Two discs in a mask, fitted alone in the quick mode."""
    rows, columns = np.mgrid[:40, :70]
    mask = (np.hypot(rows - 20, columns - 18) < 12) | (np.hypot(rows - 18, columns - 50) < 9)
    batch = torchroth.read(mask, pixel_size=(0.5, 0.25))
    return quietly(batch, model="independent", sampler=Sampler("map", draws=20))


@pytest.fixture(scope="session")
def population_folder(population, tmp_path_factory):
    folder = tmp_path_factory.mktemp("population")
    assert population.save(folder, export="all").notices == ()
    return folder


@pytest.fixture(scope="session")
def pictured_folder(pictured, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictured")
    assert pictured.save(folder).notices == ()
    return folder
