import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchroth.errors import TorchrothError
from torchroth.readers.read import read

POINTS = np.random.default_rng(0).uniform(-2000, 2000, (3, 8, 2)).round(2)
NAMES, GROUPS = ["007", "NA", "Zoé"], ["a", "a", "traité"]
ROWS = [(n, x, y, g) for n, g, points in zip(NAMES, GROUPS, POINTS) for x, y in points.tolist()]


def table(header="shape,x,y,group", row="{},{},{},{}", rows=ROWS):
    return "".join(f"{line}\n" for line in [header, *(row.format(*each) for each in rows)])


CLEAN = table()
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "two encodings": CLEAN.encode().replace("é".encode(), b"\xe9", 1),
    "decomposed accent": "e\u0301".join(CLEAN.rsplit("é", 1)),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "decimal commas": SEMICOLONS,
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "grouped thousands": table(row='{},"{:,}","{:,}",{}'),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "exponents": table(row="{},{:.6E},{:.6E},{}"),
    "title": 'Cells, x, y and more\n"Run; 3",2024,5\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "headings": table(' Shape ID ,"X (µm)", Pos_Y , GROUP'),
    "extra columns": table("id,y,note,group,x,shape", '1,{2},"a, b",{3},{1},{0}'),
    "units and footer": table("shape,x,y,group\n,px,px,") + "Total,1,2,\nSaved on Monday\n",
    "repeated header": table(rows=ROWS[:8]) + table(rows=ROWS[8:]),
    "no header": table(""),
    "row numbers from R": table(
        "shape x y group", "{} {} {} {} {}", [(n, *r) for n, r in enumerate(ROWS, 1)]
    ),
    "names on first rows": table(rows=[("", *r[1:]) if n % 8 else r for n, r in enumerate(ROWS)]),
    "specimen column": table("specimen,x,y,group"),
}


@pytest.fixture
def read_text(tmp_path):
    def run(content, name="t.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / name, **options)

    return run


def assert_clean(batch):
    assert [(c.name, c.group, c.problem) for c in batch.clouds] == list(
        zip(NAMES, GROUPS, [None] * 3)
    )
    np.testing.assert_array_equal([cloud.points for cloud in batch.clouds], POINTS)
    assert not any(cloud.complete for cloud in batch.clouds)


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_result(read_text, form):
    assert_clean(read_text(FORMS[form]))


def test_workbook_sheet_is_found_or_chosen(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for title, rows in (("all", ROWS), ("one", ROWS[:8])):
        sheet = book.create_sheet(title)
        for row in [["Title"], [], ["Shape", "X", "Y", "Group"], *rows]:
            sheet.append(row)
    book.save(path := tmp_path / "t.xlsx")
    assert_clean(read(path))
    assert len(read(path, sheet="one")) == len(read(path, sheet=2)) == 1
    with pytest.raises(TorchrothError, match="no sheet=other among Sheet, all, one"):
        read(path, sheet="other")


def test_frames_and_columns_in_memory():
    frame = pd.DataFrame(ROWS, columns=["shape", "x", "y", "group"])
    for source in (frame, frame.set_index("shape"), frame.to_dict("list"), frame.to_records()):
        assert_clean(read(source))
    np.testing.assert_array_equal(read(pd.DataFrame(POINTS[0])).clouds[0].points, POINTS[0])


@pytest.mark.parametrize("header", ["", "0,1\n", "V1,V2\n", "Leaf\n", "col,row\n"])
def test_two_columns_are_one_shape_named_after_the_file(read_text, header):
    (cloud,) = read_text(header + "".join(f"{x},{y}\n" for x, y in POINTS[0])).clouds
    assert cloud.name == "t"
    np.testing.assert_array_equal(cloud.points, POINTS[0])


def test_whole_numbers_after_a_comma_and_a_space(read_text):
    (cloud,) = read_text("shape, x, y\na, 10, 20\na, 30, 40\n").clouds
    assert cloud.name == "a" and cloud.points.tolist() == [[10, 20], [30, 40]]


def test_ambiguities_name_the_option_that_settles_them(read_text):
    text = "x\ty\n1,250\t3\n2,500\t4\n"
    with pytest.raises(TorchrothError, match=r"'1,250'.*decimal=comma"):
        read_text(text)
    assert read_text(text, decimal="comma").clouds[0].points[0, 0] == 1.25
    assert read_text(text, decimal="point").clouds[0].points[0, 0] == 1250
    russian = "shape,x,y\nлишь,1,2\n".encode("cp1251")
    assert "`encoding`" in read_text(russian).notices[0]
    assert read_text(russian, encoding="cp1251").clouds[0].name == "лишь"
    with pytest.raises(TorchrothError, match=r"line 1: no x and y columns among a, u, v.*columns="):
        read_text(table("a,u,v,group"))
    assert_clean(read_text(table("a,u,v,group"), columns={"shape": "a", "x": "u", "y": 2}))
    with pytest.raises(TorchrothError, match="unclear which"):
        read_text("1.5,2.5,3.5\n4.5,5.5,6.5\n")


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("NA,oops,1,a", "line 26: x is 'oops'"),
        ("NA,1,inf,a", "line 26: y is 'inf'"),
        ("NA,1,,a", "line 26: y is empty"),
        ("NA,1,5,2,5,a", "line 26: 6 cells"),
        ("NA,1,2,b", "groups a, b"),
    ],
)
def test_a_bad_row_spoils_only_its_shape(read_text, row, reason):
    first, bad, last = read_text(CLEAN + row).clouds
    assert reason in bad.problem
    assert first.problem is last.problem is None


def test_missing_points_are_skipped_with_a_notice(read_text):
    batch = read_text(CLEAN + "NA,NaN,NaN,a\n")
    assert_clean(batch)
    assert "line 26" in batch.notices[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n", "no rows"),
        ("x,y,X\n1,2,3\n", "could each be x"),
        ("x,y\n1,2\n3,?\n", "line 3: y is '\\?'"),
        ('shape,x,y\n"a,1,2\nb,3,4\n', "line 2.*never closed"),
        (b"\xd0\xcf\x11\xe0....", "Save it as xlsx"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read_text, content, message):
    with pytest.raises(TorchrothError, match=f"t.csv.*{message}"):
        read_text(content)


def test_a_name_used_in_two_groups_is_two_shapes(read_text):
    batch = read_text(table(row="1,{1},{2},{3}"))
    assert [cloud.name for cloud in batch.clouds] == ["a/1", "traité/1"]


def test_angles(read_text):
    def angles(heading, first):
        return read_text(f"x;y;{heading}\n1;2;{first}\n3;4;\n").clouds[0].angles

    np.testing.assert_array_equal(angles("angle", "1,571"), [1.571, np.nan])
    assert angles("Angle (deg)", "90")[0] == pytest.approx(np.pi / 2)
    assert angles("angle", "90") is None


def test_imagej_xy_is_a_polygon_but_other_rows_are_samples(read_text):
    def is_polygon(points, **options):
        text = "".join(f"{x}\t{y}\n" for x, y in points)
        return read_text(text, "xy.txt", **options).clouds[0].complete

    square = [(0, 0), (9, 0), (9, 9), (0, 9)]
    turn = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    circle, rng = np.stack([np.cos(turn), np.sin(turn)], axis=1), np.random.default_rng(0)
    assert is_polygon(square) and is_polygon(circle)
    assert not is_polygon(square, kind="points")
    assert not is_polygon(circle[:45])
    assert not is_polygon(rng.permutation(circle))
    assert not is_polygon(circle + rng.normal(0, 0.02, circle.shape))
