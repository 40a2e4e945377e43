"""Tables that are joined to the shapes."""

import numpy as np
import pandas as pd
import pytest

from torchroth import TorchrothError, read

TRIANGLE = [(0, 0), (4, 0), (0, 3)]


def points(names, **columns):
    rows = [
        {"shape": name, "x": x, "y": y} | {key: values[n] for key, values in columns.items()}
        for n, name in enumerate(names)
        for x, y in TRIANGLE
    ]
    return pd.DataFrame(rows)


def column(batch, heading):
    return [cloud.attributes[heading] for cloud in batch.clouds]


def said(batch):
    return "\n".join(batch.notices)


@pytest.fixture
def wells():
    return points("abc", well=["A1", "A1", "B2"])


@pytest.fixture
def written(tmp_path):
    def write(text):
        path = tmp_path / "map.csv"
        path.write_text(text, "utf-8")
        return path

    return write


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx", "batch"])
def test_a_plate_map_gives_groups_replicates_and_covariates(wells, tmp_path, form):
    plate = pd.DataFrame({"well": ["B2", "A1"], "drug": ["none", "1.50"], "dose": [0.5, 2]})
    plate["day"] = ["007", "7"]
    path = tmp_path / f"plate.{form}"
    if form == "csv":
        plate.to_csv(path, index=False)
    if form == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"notes": ["plated on Monday"]}).to_excel(book, sheet_name="notes")
            plate.to_excel(book, sheet_name="map", index=False)
    batch = read(
        read(wells) if form == "batch" else wells,
        metadata=path if path.exists() else plate,
        columns={"group": "drug", "replicate": "day"},
        covariates=["dose"],
    )
    assert [cloud.group for cloud in batch.clouds] == ["1.50", "1.50", "none"]
    assert [cloud.replicate for cloud in batch.clouds] == ["7", "7", "007"]
    assert [cloud.covariates["dose"] for cloud in batch.clouds] == [2, 2, 0.5]
    assert list(batch.clouds[0].attributes) == ["well", "drug", "dose", "day"]
    assert batch.files == ((str(path),) if path.exists() else ())


def test_names_stay_text(written):
    table = written("shape,group,code\n7,b,1\nNA,NA,NA\n007,a,007\n")
    batch = read(points(["007", "NA", "7"]), metadata=table)
    assert [cloud.group for cloud in batch.clouds] == ["a", "NA", "b"]
    assert column(batch, "code") == ["007", "NA", "1"]


def test_none_is_a_level_and_an_invisible_difference_makes_no_other(wells, written):
    batch = read(wells, metadata=written("well,group,dose\nA1,wild type,none\nB2,wild\xa0type,5\n"))
    assert {cloud.group for cloud in batch.clouds} == {"wild type"}
    assert column(batch, "dose") == ["none", "none", "5"]


def test_a_column_that_is_needed_must_not_be_empty(wells, written):
    with pytest.raises(TorchrothError, match="column drug is empty"):
        read(wells, metadata=written("well,drug\nA1,\nB2,\n"), columns={"group": "drug"})


def test_a_number_matches_however_it_is_written():
    table = pd.DataFrame({"dish": [1, 2, np.nan], "sex": ["f", "m", "x"]})
    batch = read(points("ab", dish=[2, 1]), metadata=table)
    assert column(batch, "sex") == ["m", "f"]
    assert "1 row(s) match no shape: row 2" in said(batch)


@pytest.mark.parametrize(
    "text",
    [
        "Well,cell line,dose\nA1,wild type,1.5\nB2,knock out,2\n",
        "well;cell line;dose\r\nA1;wild type;1,5\r\nB2;knock out;2\r\n",
        "\ufeffsep=|\nwell|cell line|dose\nA1|wild type|1.5\nB2|knock out|2\n",
        'Plate map, March\n\nwell\tcell line\tdose\n="A1"\twild type\t1.5\n\nB2\tknock out\t2\n',
        ",well,cell line,dose\n0,A1,wild type,1.5\n1,B2,knock out,2\n",
    ],
)
def test_a_table_is_read_as_people_save_it(wells, written, text):
    batch = read(wells, metadata=written(text))
    assert batch.clouds[0].attributes == {"well": "A1", "cell line": "wild type", "dose": 1.5}
    assert "map.csv" not in said(batch)


def test_what_does_not_match_is_named(wells, written):
    batch = read(wells, metadata=written("well,drug\nA1,x\nC3,y\nA1,x\n"))
    assert column(batch, "drug") == ["x", "x", None]
    assert "match no shape: line 3 (well 'C3')" in said(batch)
    assert "match no row: c (well 'B2')" in said(batch)
    assert "line 4 (well 'A1') repeat an earlier row" in said(batch)


def test_case_and_spacing_are_forgiven_only_where_one_reading_is_possible(written):
    shapes = points("abc", well=["A1", "B2", "b2"])
    batch = read(shapes, metadata=written("well,drug\na 1,x\nB2,y\n"))
    assert column(batch, "drug") == ["x", "y", None]
    assert "took 'a 1' for 'A1'" in said(batch)
    assert "'B2' and 'b2' differ only in case or spacing" in said(batch)


def test_replicates_that_look_alike_are_named_once():
    batch = read(read(points("abc", replicate=["Dish 1", "dish1", "Dish 2"])))
    assert len({cloud.replicate for cloud in batch.clouds}) == 3
    assert said(batch).count("Replicates 'Dish 1' and 'dish1' differ only") == 1


def test_all_naming_columns_are_keys(written):
    shapes = points("ab", plate=[1, 2], well=["A1", "A1"])
    assert column(read(shapes, metadata=written("plate,well,n\n1,A1,5\n")), "n") == [5, None]


def test_another_shared_column_is_a_key_if_it_tells_rows_apart(written):
    shapes = points("ab", group=["wt", "ko"], well=["A1", "A1"])
    table = written("group,well,n\nko,A1,5\nwt,A1,6\n")
    assert column(read(shapes, metadata=table), "n") == [6, 5]


def test_another_shared_column_fills_blanks_and_must_agree(written):
    shapes = points("ab", well=["A1", "B2"], dose=[1, None])
    assert column(read(shapes, metadata=written("well,dose\nA1,1\nB2,3\n")), "dose") == [1, 3]
    with pytest.raises(TorchrothError, match=r"line 2: dose is '2', but .* shape a '1'"):
        read(shapes, metadata=written("well,dose\nA1,2\nB2,3\n"))


def test_the_tables_groups_replace_the_inputs_with_a_notice(written):
    shapes = points("abc", group=["plate"] * 3)
    batch = read(shapes, metadata=written("shape,group\na,wt\nb,ko\n"))
    assert [cloud.group for cloud in batch.clouds] == ["wt", "ko", None]
    assert "changed the group of 2 shape(s): a (plate to wt)" in said(batch)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (",,\n", "holds no rows"),
        ("well,drug\n", "has a header but no rows"),
        ("dish,drug\nA1,x\n", "shares no column .* dish, drug, and they have shape, well"),
        ("well,drug\nA01,x\n", "no row matches any shape by well.*'A01'.*'A1'"),
        ("well,drug\nA1,x\nA1,y\n", "line 2 .* and line 3 match the same shapes, but drug is 'x'"),
        ("well,drug,drug\nA1,x,y\n", "two columns are headed 'drug'"),
        ("well,dose\nA1,1,5\nB2,2\n", "line 2: 3 cells under 2 headings"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(wells, written, text, cause):
    with pytest.raises(TorchrothError, match=cause):
        read(wells, metadata=written(text))


def test_what_is_no_table_is_refused(wells, tmp_path):
    for source, cause in [(3, "not int"), (tmp_path, "one table"), (tmp_path / "a", "no such")]:
        with pytest.raises(TorchrothError, match=cause):
            read(wells, metadata=source)
