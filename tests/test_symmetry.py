"""Nearly symmetric shapes: completed from their other side, and their asymmetry measured."""

import numpy as np
import pytest
import shapely
from outlines import T, cloud, distance, outline, ring, xy

import torchroth
from torchroth import Model

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
ARROW = (1 + 0.3 * np.cos(T) + 0.15 * np.cos(2 * T) + 0.2 * np.cos(3 * T)) * np.exp(1j * T)
FLOWER = (1 + 0.2 * np.cos(4 * T) + 0.06 * np.sin(8 * T)) * np.exp(1j * T)


@pytest.mark.parametrize(
    ("shape", "symmetry"), [(ARROW, {"mirror": True}), (FLOWER, {"radial": 4})]
)
def test_a_broken_shape_is_completed_from_its_other_side(shape, symmetry):
    whole = np.roll(shape, -280) * np.exp(0.7j)
    given = {"cloud": cloud(whole, 0, count=150, seen=0.75), "trace": xy(whole[:450:3])}
    plain, told = (
        torchroth.fit(given, model=Model("independent", symmetry=each), sampler="map")
        for each in (None, symmetry)
    )
    for name in given:
        assert distance(outline(told, name), whole) < 0.6 * distance(outline(plain, name), whole)
    if "mirror" in symmetry:
        np.testing.assert_allclose(told.shapes.axis_angle, np.degrees(0.7), atol=3)


def test_a_populations_mean_asymmetry_is_told_from_its_random_asymmetry(tmp_path):
    def fitted(lean, wobble):
        rng = np.random.default_rng(0)
        sides = (lean + wobble * rng.normal(size=(20, 1))) * np.sin(4 * T)
        shapes = ARROW * (1 + sides + 0.02 * rng.normal(size=(20, 1)) * np.cos(2 * T))
        given = [xy(z[::5] * np.exp(7j * rng.uniform())) for z in shapes]
        return torchroth.fit(given, model=Model(symmetry={"mirror": True}), sampler="map")

    leaning, wobbling = fitted(0.04, 0.004), fitted(0.0, 0.04)
    away = shapely.distance(shapely.points(xy(ARROW * (1 + 0.04 * np.sin(4 * T)))), ring(ARROW))
    expected = np.sqrt((away**2).mean()) / ARROW.std()
    for result, larger in ((leaning, "mean"), (wobbling, "random")):
        table = result.population.asymmetry().set_index("kind")
        assert table.asymmetry[larger] == pytest.approx(expected, rel=0.25)
        assert table.lo[larger] > table.hi.drop(larger).iloc[0]
    assert (leaning.shapes.asymmetry_lo < leaning.shapes.asymmetry).all()
    assert leaning.shapes.asymmetry.median() == pytest.approx(expected, rel=0.25)
    leaning.save(tmp_path, report=False)
    assert (tmp_path / "asymmetry.csv").exists()
