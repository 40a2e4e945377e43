"""Landmarks from tables, TPS files and ImageJ's points, joined to their shapes."""

import numpy as np
import pandas as pd
import pytest
import roifile
from roifile import ROI_TYPE, ImagejRoi

import torchroth
from torchroth import TorchrothError

SQUARE = np.array([[30.0, 30], [10, 30], [10, 10], [30, 10]])
SHAPES = {"007": SQUARE, "b": SQUARE + 100}


def found(source=SHAPES, **reading):
    batch = torchroth.read(source, kind="polygons", **reading)
    return {cloud.name: dict(cloud.landmarks) for cloud in batch.clouds}, " ".join(batch.notices)


def written(tmp_path, text, name="marks.csv"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def points_roi(points, name):
    roi = ImagejRoi.frompoints(np.array(points, float), name=name)
    roi.roitype = ROI_TYPE.POINT
    return roi


@pytest.mark.parametrize(
    "text",
    [
        "shape,landmark,x,y\n007,tip,30.5,30\n007,base,10,10\nb,tip,130,130\nb,base,NA,NA\n",
        "Specimen;X;Y;Landmark\n007;30,5;30;tip\n007;10;10;base\nb;130;130;tip\nb;;;base\n",
    ],
)
def test_a_table_may_leave_any_out(text, tmp_path):
    expected = {"007": {"tip": (30.5, 30), "base": (10, 10)}, "b": {"tip": (130, 130)}}
    assert found(landmarks=written(tmp_path, text))[0] == expected


def test_unnamed_landmarks_are_numbered_past_a_missing_one():
    table = pd.DataFrame({"shape": "b", "x": [np.nan, 110], "y": [np.nan, 110]})
    assert found(landmarks=table)[0] == {"007": {}, "b": {"2": (110, 110)}}


def test_spellings_that_look_alike_are_one_name_unless_a_shape_has_both():
    shapes = {"é 1": SQUARE, "b": SQUARE}
    rows = [("e\u0301\xa01", "tip"), ("b", "Tip"), ("b", "A"), ("b", "a")]
    table = pd.DataFrame(rows, columns=["shape", "landmark"]).assign(x=range(4), y=0)
    marks, notices = found(shapes, landmarks=table)
    assert {name: list(own) for name, own in marks.items()} == {
        "é 1": ["tip"],
        "b": ["tip", "A", "a"],
    }
    assert "tip, Tip were taken as one landmark" in notices


def test_a_name_of_no_shape_is_named():
    table = pd.DataFrame({"shape": ["b", "B "], "landmark": "tip", "x": 130, "y": 130})
    marks, notices = found(landmarks=table)
    assert marks["b"] == {"tip": (130, 130)} and "no shape B" in notices


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("c,tip,1,2", "names no shape of the input. It has c, and the shapes are 007, b"),
        ("b,tip,1,2\nb,tip,3,4", "shape b has landmark tip in two places"),
        ("b,tip,1,2\nb,base,3,oops\nb,side,3,4", "line 3: y is .oops"),
        ("b,tip,1,2\nb,,3,4", "line 3: `landmark` is empty"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(rows, message, tmp_path):
    with pytest.raises(TorchrothError, match=message):
        found(landmarks=written(tmp_path, f"shape,landmark,x,y\n{rows}\n"))


def test_first_is_the_first_point_as_given_and_needs_one():
    assert found(landmarks="first")[0] == {"007": {"first": (30, 30)}, "b": {"first": (130, 130)}}
    assert found()[0] == {"007": {}, "b": {}}
    with pytest.raises(TorchrothError, match="no longer start"):
        torchroth.read(torchroth.read(SHAPES, kind="polygons"), landmarks="first")
    with pytest.raises(TorchrothError, match="no first point"):
        torchroth.read(np.pad(np.ones((9, 9), bool), 4), landmarks="first")


def test_a_tps_file_gives_both_outlines_and_landmarks(tmp_path):
    outline = "\n".join(f"{x} {y}" for x, y in SQUARE)
    text = f"LM=3\n30 30\n-1 -1\n10 10\nOUTLINES=1\nPOINTS=4\n{outline}\nID=a\nSCALE=0.5\n"
    path = written(tmp_path, text, "both.tps")
    assert found(path, landmarks=path) == ({"a": {"1": (30, 30), "3": (10, 10)}}, "")
    marks, notices = found(path)
    assert marks == {"a": {}} and "landmarks=" in notices


def test_imagej_points_go_to_the_outline_that_they_are_named_for_or_lie_on(tmp_path):
    rois = [ImagejRoi.frompoints(points, name=name) for name, points in SHAPES.items()]
    rois += [
        points_roi([[129.5, 129.5], [109.5, 109.5]], "0120-0120"),
        points_roi([[29.5, 29.5]], "tip"),
        points_roi([[129.5, 109.5]], "tip-1"),
    ]
    roifile.roiwrite(path := tmp_path / "RoiSet.zip", rois)
    assert found(path, landmarks=path)[0] == {
        "007": {"tip": (30, 30)},
        "b": {"1": (130, 130), "2": (110, 110), "tip": (130, 110)},
    }
    points_roi([[0, 0]], "b").tofile(tmp_path / "b.roi")
    assert found(landmarks=tmp_path / "b.roi")[0] == {"007": {}, "b": {"1": (0.5, 0.5)}}
    roifile.roiwrite(tmp_path / "areas.zip", rois[:2])
    with pytest.raises(TorchrothError, match="no point selections"):
        found(landmarks=tmp_path / "areas.zip")


def test_a_table_of_landmarks_beside_the_outlines_is_not_an_outline(tmp_path):
    pd.DataFrame(SQUARE, columns=["x", "y"]).to_csv(tmp_path / "a.csv", index=False)
    path = written(tmp_path, "shape,landmark,x,y\na,tip,30,30\n")
    assert found(tmp_path, landmarks=path)[0] == {"a": {"tip": (30, 30)}}
