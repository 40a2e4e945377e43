"""The column `missing`, from a table to the polygon that is fitted."""

import numpy as np
import pandas as pd
import pytest
import shapely

import torchroth
from torchroth import TorchrothError, read
from torchroth.data.batch import MARKED_BREAK
from torchroth.inference.init.polygons import is_mostly_cut, traced_polygons
from torchroth.inference.init.standardise import standardise


def broken(seen=0.7, rows=60, bend=0.0):
    """An arc of an ellipse, and ten marked rows that close it."""
    t = np.linspace(0, 2 * np.pi * seen, rows)
    arc = 30 * np.cos(t) + 20j * np.sin(t)
    share = np.linspace(0, 1, 12)[1:-1]
    edge = arc[-1] + (arc[0] - arc[-1]) * (share + 1j * bend * np.sin(np.pi * share))
    z = np.r_[arc, edge]
    return pd.DataFrame({"shape": "a", "x": z.real, "y": z.imag, "missing": [0] * rows + [1] * 10})


def ends_of(table):
    return np.sort((table.x + 1j * table.y)[table.missing == 0].to_numpy()[[0, -1]])


def gap_ends(cloud, gaps=True):
    """For each tracing, the ends of its gaps in the input's units."""
    standard = standardise(cloud)
    found = []
    for polygon in traced_polygons(cloud, standard, gaps):
        z = polygon.vertices[polygon.missing | np.roll(polygon.missing, 1)]
        z = standard.centre + standard.size * z
        found.append(np.sort(z.real / cloud.pixel_size[0] + 1j * z.imag / cloud.pixel_size[1]))
    return found


@pytest.mark.parametrize("kind", ["auto", "polygons"])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("start", [0, 25, 60, 65])
@pytest.mark.parametrize("repeats", ["none", "closed", "doubled"])
def test_a_break_has_the_same_ends_however_the_ring_is_listed(kind, step, start, repeats):
    table = broken()
    order = np.roll(np.arange(70), -start)[::step]
    order = {"none": order, "closed": np.r_[order, order[0]], "doubled": order.repeat(2)}[repeats]
    batch = read(table.iloc[order], kind=kind, pixel_size=(2, 3))
    (cloud,) = batch.clouds
    assert cloud.flags == (MARKED_BREAK,)
    assert len(np.unique(cloud.points, axis=0)) == 70
    assert not cloud.attributes
    assert not batch.notices
    np.testing.assert_allclose(gap_ends(cloud), [ends_of(table)], atol=1e-9)


@pytest.mark.parametrize(
    ("yes", "no"), [("1", ""), ("1.0", "0.0"), ("TRUE", "False"), ("Yes", "no"), ("1", "NA")]
)
def test_spellings(tmp_path, yes, no):
    table = broken()
    table.assign(missing=np.where(table.missing, yes, no)).to_csv(tmp_path / "a.csv", index=False)
    assert read(tmp_path / "a.csv").clouds[0].breaks == tuple(range(59, 70))


def test_any_other_value_is_refused_with_its_place(tmp_path):
    table = broken()
    table.loc[3, "missing"] = 2
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(TorchrothError, match=r"a.csv, line 5: column 'missing' is '2'"):
        read(tmp_path / "a.csv")


def test_another_heading_never_names_the_shapes():
    table = broken().drop(columns="shape").rename(columns={"missing": "label"})
    batch = read(table, columns={"missing": "label"})
    assert [cloud.breaks for cloud in batch.clouds] == [tuple(range(59, 70))]
    assert not batch.notices


def test_a_column_with_no_marks_changes_nothing():
    table = broken().assign(missing=0)
    (cloud,) = read(table).clouds
    assert (cloud.breaks, cloud.flags, cloud.ordered, cloud.attributes) == ((), (), None, {})


def test_marked_copies_of_the_two_corners_mark_the_edge_between_them():
    table = broken()
    rows = pd.concat([table[:60], table.iloc[[59, 0]].assign(missing=1)])
    (cloud,) = read(rows, kind="polygons").clouds
    np.testing.assert_allclose(gap_ends(cloud), [ends_of(table)], atol=1e-9)


@pytest.mark.parametrize("kind", ["auto", "polygons"])
def test_each_tracer_has_their_own_break(kind):
    tables = [broken(0.7), broken(0.6, rows=40)]
    rows = pd.concat([tables[0].assign(tracer="A"), tables[1][::-1].assign(tracer="B")])
    (cloud,) = read(rows, kind=kind).clouds
    np.testing.assert_allclose(gap_ends(cloud), list(map(ends_of, tables)), atol=1e-9)


@pytest.mark.parametrize("how", ["shuffled", "points", "oriented"])
def test_marked_rows_of_a_cloud_are_left_out(how):
    table = broken()
    if how == "shuffled":
        table = table.sample(frac=1, random_state=0)
    if how == "oriented":
        table["angle"] = np.arctan2(table.y, table.x)
    (cloud,) = read(table, kind="points" if how == "points" else "auto").clouds
    np.testing.assert_allclose(cloud.points, table[table.missing == 0][["x", "y"]])
    assert (cloud.complete, cloud.breaks, cloud.flags) == (False, (), (MARKED_BREAK,))
    assert cloud.angles is None or len(cloud.angles) == 60


def test_a_toothed_outline_that_crosses_its_break_keeps_it():
    t = np.linspace(0, 1.5 * np.pi, 240)
    teeth = 30 + 1.5 * np.abs(np.arange(240) % 8 - 4)
    arc = np.r_[teeth * np.exp(1j * t), np.linspace(-31j, 20 - 5j, 30)[1:], 21 - 8j, 22 - 25j]
    z = np.r_[arc, np.linspace(arc[-1], arc[0], 12)[1:-1] - 25]
    table = pd.DataFrame({"x": z.real, "y": z.imag, "missing": np.arange(len(z)) >= len(arc)})
    (cloud,) = read(table).clouds
    assert not shapely.LinearRing(cloud.points).is_simple
    assert cloud.breaks == tuple(range(len(arc) - 1, len(z)))


def test_noisy_rows_in_order_are_points_with_or_without_marks():
    table = broken(rows=200)
    table[["x", "y"]] += np.random.default_rng(0).normal(0, 0.4, (210, 2))
    (cloud,) = read(table).clouds
    assert len(cloud.points) == 200
    assert gap_ends(cloud) == []


@pytest.mark.parametrize("kind", ["auto", "polygons", "points"])
@pytest.mark.parametrize("left", [0, 4])
def test_a_shape_that_is_nearly_all_marked_says_so(kind, left):
    lost = broken().assign(shape="b", missing=(np.arange(70) >= left).astype(int))
    good, bad = read(pd.concat([broken(), lost]), kind=kind).clouds
    assert good.problem is None
    assert bad.problem.startswith("too little boundary")
    assert bad.problem.endswith("marked as missing")


def test_a_break_that_is_most_of_what_was_drawn_is_still_a_gap():
    table = broken(seen=0.3, bend=0.8)
    (cloud,) = read(table).clouds
    lengths = np.hypot(*(np.roll(cloud.points, -1, 0) - cloud.points).T)
    assert lengths[list(cloud.breaks)].sum() > 0.6 * lengths.sum()
    assert not is_mostly_cut(cloud)
    np.testing.assert_allclose(gap_ends(cloud), [ends_of(table)], atol=1e-9)


@pytest.mark.parametrize(("seen", "count"), [(0.975, 2), (0.997, 0), (1.0, 0)])
def test_only_a_very_narrow_break_is_bridged_as_boundary(seen, count):
    (cloud,) = read(broken(seen), kind="polygons").clouds
    assert len(gap_ends(cloud)[0]) == count


def test_a_closely_drawn_break_makes_no_gap_of_the_step_beside_it():
    rows = broken(0.97, rows=100).drop(index=[*range(1, 8), 9, 10, 12, 13])
    (cloud,) = read(rows).clouds
    np.testing.assert_allclose(gap_ends(cloud), [ends_of(rows)], atol=1e-9)


def test_without_gaps_the_fragment_is_taken_as_drawn():
    (cloud,) = read(broken(bend=0.2)).clouds
    (polygon,) = traced_polygons(cloud, standardise(cloud), gaps=False)
    assert len(polygon.vertices) == 70
    assert not polygon.missing.any()


def test_a_marked_break_is_completed_and_saved(tmp_path):
    result = torchroth.fit(broken(), sampler="map")
    result.save(tmp_path / "out")
    loaded = torchroth.load(tmp_path / "out")
    assert loaded.shapes.area[0] == pytest.approx(np.pi * 30 * 20, rel=0.1)
    assert MARKED_BREAK in loaded.shapes["flags"][0]
    assert loaded.batch.clouds[0].breaks == tuple(range(59, 70))
    assert loaded.batch.clouds[0].ordered
