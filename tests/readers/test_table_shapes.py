"""Which rows of a table are one shape, and what else is carried with it."""

import numpy as np
import pandas as pd
import pytest
import shapely

import torchroth
from torchroth.readers.read import read
from torchroth.readers.tables import grid
from torchroth.readers.tables.columns import TILTED

TURN = np.linspace(0, 2 * np.pi, 36, endpoint=False)
OVAL = np.c_[3 * np.cos(TURN), 2 * np.sin(TURN)]
RNG = np.random.default_rng(0)
BLUR = RNG.normal(0, 0.03, OVAL.shape)


def outline(size, shift=0, **columns):
    x, y = (size * OVAL + BLUR + shift).T
    return pd.DataFrame({**columns, "x": x, "y": y})


def sizes(batch):
    area = shapely.Polygon(OVAL).area
    hulls = {c.name: shapely.MultiPoint(c.points).convex_hull for c in batch.clouds}
    return {name: round((hull.area / area) ** 0.5) for name, hull in hulls.items()}


def said(batch, text):
    return any(text in notice for notice in batch.notices)


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("heading", ["species", "Frame", "Standort", "z"])
def test_ids_that_restart(heading, is_shuffled):
    parts = [outline(n + 2 * k, shape=n, **{heading: k}) for k in (1, 2) for n in (1, 2)]
    rows = pd.concat(parts).sample(frac=1, random_state=0) if is_shuffled else pd.concat(parts)
    batch = read(rows)
    assert sizes(batch) == {"1/1": 3, "1/2": 4, "2/1": 5, "2/2": 6} and said(batch, repr(heading))
    assert {cloud.name: cloud.attributes for cloud in batch.clouds}["2/1"] == {
        "shape": 1,
        heading: 2,
    }


def test_several_columns_split_and_a_list_names_them_exactly():
    keys = [(f, t) for f in "ab" for t in (1, 2)]
    rows = pd.concat(outline(t, place=f, t=t, cell=c) for f, t in keys for c in (7, 8))
    assert len(read(rows)) == 8
    assert sizes(read(rows, columns={"shape": ["place", "t", "cell"]}))["b/2/7"] == 2
    assert len(read(rows, columns={"shape": ["cell"]})) == 2


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize(
    "values",
    [TURN // np.pi, TURN // (np.pi / 2), np.arange(36) % 2, RNG.integers(0, 3, 36), None],
    ids=["sides", "quarters", "alternate", "random", "first rows"],
)
def test_arcs_and_samples_of_one_outline_stay_together(values, is_shuffled):
    rows = outline(2, shape="a", part=values)
    rows = rows.sample(frac=1, random_state=1) if is_shuffled else rows
    batch = read(rows.assign(part=np.arange(36) // 18) if values is None else rows)
    assert sizes(batch) == {"a": 2} and said(batch, "column 'part' varies")


def test_few_corners_are_polygons_only_if_they_are_not_one_loop():
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    x, y = np.vstack([square, 2 * square + 5]).T
    assert len(read({"Nr": np.arange(8) // 4, "x": x, "y": y}, kind="polygons")) == 2
    assert len(read(outline(2, side=np.arange(36) // 9)[::3])) == 1


def test_tracers_may_differ_in_other_columns():
    rows = pd.concat(outline(2, shape="a", tracer=who, day=day) for day, who in enumerate("pq"))
    assert [cloud.tracers for cloud in read(rows).clouds] == [("p", "q")]


@pytest.mark.parametrize("between", ["\n", "nan,nan\n", "x,y\n", "# next\n"])
def test_a_break_between_outlines(tmp_path, between):
    blocks = [outline(n).to_csv(index=False, header=False, lineterminator="\n") for n in (1, 2, 3)]
    (path := tmp_path / "t.csv").write_text("x,y\n" + between.join(blocks))
    assert sizes(read(path)) == {"t-1": 1, "t-2": 2, "t-3": 3}
    lines = blocks[0].splitlines(keepends=True)
    path.write_text("".join(["x,y\n", *lines[:20], between, *lines[20:]]))
    assert sizes(read(path)) == {"t": 1}


@pytest.mark.parametrize("heading", ["point", "id"])
def test_a_count_of_the_points_that_starts_again(heading):
    rows = pd.concat(outline(n, **{heading: range(36)}) for n in (1, 2, 3))
    assert list(sizes(read(rows)).values()) == [1, 2, 3]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("x,y,x.1,y.1", "12"),
        ("y.1,x.1,y,x", "12"),
        ("X1,Y1,X2,Y2", "12"),
        ("a_x,a_y,b_x,b_y", "ab"),
        ("a,,b,\nx,y,x,y", "ab"),
    ],
)
def test_outlines_side_by_side(tmp_path, header, names):
    rows = pd.concat([outline(2), outline(3)[::2].reset_index(drop=True)], axis=1)
    (tmp_path / "t.csv").write_text(f"{header}\n{rows.to_csv(index=False, header=False)}")
    assert sizes(read(tmp_path / "t.csv")) == dict(zip(names, (2, 3)))


def test_an_outline_on_each_row():
    headings = [f"{axis}{n}" for n in range(36) for axis in "xy"]
    rows = pd.DataFrame([(n * OVAL + BLUR).ravel() for n in range(1, 6)], columns=headings)
    batch = read(rows.assign(specimen=list("abcde"), group="g", mass=range(5)))
    assert sizes(batch) == dict(zip("abcde", range(1, 6)))
    assert (batch.clouds[2].group, batch.clouds[2].attributes) == ("g", {"mass": 2})


def test_other_pairs_and_a_z_that_varies_are_named():
    rows = outline(2, z=4)
    assert not read(rows).notices
    assert said(read(rows.assign(x_um=rows.x / 2, y_um=rows.y / 2)), "x_um, y_um were left out")
    batch = read(rows.assign(z=rows.x.round()))
    assert batch.clouds[0].flags == (TILTED,) and said(batch, "z varies")


@pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
def test_columns_with_one_value_a_shape_reach_the_results_and_come_back(tmp_path):
    columns = {
        "Replicate": [1, 2],
        "dose": ["0.5", "NA"],
        "code": ["007", "12"],
        "=note": ["=1+1", "é<b>"],
        "area": [3, 4],
    }
    parts = [
        outline(2, shape=n, glow=TURN, **{k: v[n] for k, v in columns.items()}) for n in (0, 1)
    ]
    result = torchroth.fit(pd.concat(parts), model="independent", sampler="map", progress=False)
    result.save(tmp_path, report=False)
    first = {"replicate": 1, "dose": 0.5, "code": "007", "=note": "=1+1", "area": 3}
    for each in (result, torchroth.load(tmp_path)):
        assert each.batch.clouds[0].attributes == first and "glow" not in each.shapes
        assert each.shapes["code"].tolist() == ["007", "12"] and np.isnan(each.shapes["dose"][1])
        assert each.shapes["area_input"].tolist() == [3, 4]
    assert pd.read_csv(tmp_path / "shapes.csv")["'=note"].tolist() == ["'=1+1", "é<b>"]


def test_outlines_that_follow_each_other_unmarked_are_named():
    assert said(read(pd.concat([outline(2), outline(1, shift=30)])), "closes near row 36")
    closed = pd.concat([outline(2), outline(2)[:2]])
    assert not read(closed).notices and not read(closed.sample(frac=1, random_state=0)).notices


def test_small_polygons_side_by_side_are_split():
    square = np.array([[0, 0], [10, 0], [10, 10], [0, 10]])
    rows = pd.DataFrame(np.r_[square, 2 * square + (20, 0)], columns=["x", "y"])
    batch = read(rows.assign(plot=[*"aaaabbbb"]), kind="polygons")
    assert [shapely.Polygon(cloud.points).area for cloud in batch.clouds] == [100, 400]


def test_a_table_is_the_same_in_blocks_of_any_size(tmp_path, monkeypatch):
    names = ["a name that is too long to be stored in place", "é", "3"]
    parts = [outline(n + 1, shape=name, mass=f"1,25{n}.5") for n, name in enumerate(names)]
    (tmp_path / "a.csv").write_text("\n".join(p.to_csv(index=False) for p in parts), "utf-8")
    monkeypatch.setattr(grid, "_ROWS_AT_ONCE", 7)
    clouds = read(tmp_path / "a.csv").clouds
    for n, (cloud, name, part) in enumerate(zip(clouds, names, parts, strict=True)):
        assert (cloud.name, cloud.attributes) == (name, {"mass": 1250.5 + n})
        np.testing.assert_array_equal(cloud.points, part[["x", "y"]])
