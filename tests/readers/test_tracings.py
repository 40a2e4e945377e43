import numpy as np
import pandas as pd
import pytest
import shapely

from torchroth.errors import TorchrothError
from torchroth.readers.read import read

SQUARE = np.array([[0, 0], [4, 0], [4, 4], [0, 4.0]])
TRACINGS = [("a", "first", SQUARE), ("b", "first", 3 * SQUARE), ("a", "second", 2 * SQUARE)]
ROWS = pd.DataFrame(
    [(shape, who, *points[n]) for n in range(4) for shape, who, points in TRACINGS],
    columns=["shape", "tracer", "x", "y"],
)


@pytest.mark.parametrize("kind", ["auto", "points", "polygons"])
def test_tracings_of_one_object_make_one_cloud(kind):
    twice, once = read(ROWS, kind=kind).clouds
    assert (twice.name, twice.tracers) == ("a", ("first", "second"))
    assert (once.tracers, once.starts) == (("first",), (0,))
    parts = np.split(twice.points, twice.starts[1:])
    assert [shapely.Polygon(part).area for part in parts] == pytest.approx([16, 64])
    assert twice.complete == (kind == "polygons")
    assert (twice.ordered is False) == (kind == "points")


def test_the_tracer_column_can_be_named():
    batch = read(ROWS.rename(columns={"tracer": "by"}), columns={"tracer": "by"})
    assert batch.clouds[0].starts == (0, 4)


def test_kind_says_what_an_array_holds():
    assert read(SQUARE, kind="points").clouds[0].ordered is False
    assert read([SQUARE, SQUARE], kind="polygons").clouds[1].complete


def test_noise_is_set_on_every_cloud():
    for source in (ROWS, read(ROWS)):
        assert [cloud.noise for cloud in read(source, noise=2).clouds] == [2.0, 2.0]
    for wrong in (0, -1, np.nan, np.inf, "big", True):
        with pytest.raises(TorchrothError, match="must be a positive number"):
            read(ROWS, noise=wrong)
