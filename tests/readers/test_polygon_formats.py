import json

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi, roiwrite

from torchroth.errors import TorchrothError
from torchroth.geometry.polygons import along
from torchroth.readers.polygons import HOLE, PIECES, polygon_cloud
from torchroth.readers.read import read

SQUARE = np.array([[10, 20], [30, 20], [30, 40], [10, 40]])


def area(cloud):
    return shapely.Polygon(cloud.points).area


def lines(points):
    return f"{len(points)}\n" + "".join(f"{x} {y}\n" for x, y in points)


def edge_points(count):
    z = along(SQUARE @ [1, 1j], np.arange(count) / count, closed=True)
    return np.column_stack([z.real, z.imag])


def test_four_corners_stay_four():
    cloud = polygon_cloud("a", [SQUARE])
    assert cloud.complete and not cloud.pixel_centred and area(cloud) == pytest.approx(400)
    assert len(cloud.points) == 4


@given(st.integers(0, 1000), st.integers(0, 8), st.sampled_from([1, -1]))
def test_start_direction_repeats_and_units_change_nothing(seed, start, direction):
    ring = np.random.default_rng(seed).normal(size=(9, 2))
    expected = polygon_cloud("a", [ring]).points
    other = np.roll(ring, start, axis=0)[::direction].repeat(2, axis=0)
    np.testing.assert_array_equal(
        polygon_cloud("a", [np.vstack([other, other[0]])]).points, expected
    )
    np.testing.assert_allclose(polygon_cloud("a", [ring + 1e7]).points - 1e7, expected, atol=1e-6)
    np.testing.assert_allclose(polygon_cloud("a", [ring * 1e-3]).points * 1e3, expected, atol=1e-9)


def test_roi_set_reads_each_kind_of_area_and_skips_lines(tmp_path):
    box = dict(left=10, top=20, right=50, bottom=40)
    spline = ImagejRoi.frompoints(SQUARE, name="spline")
    spline.options |= ROI_OPTIONS.SPLINE_FIT
    # A square with one side bulged by a parabola, and a triangular hole.
    path = [0, 0, 0, 1, 9, 0, 1, 9, 9, 2, 4.5, 18, 0, 9, 4, 0, 2, 2, 1, 3, 2, 1, 3, 3, 4]
    composite = dict(multi_coordinates=np.float32(path), shape_roi_size=len(path))
    rois = [
        ImagejRoi.frompoints(SQUARE, name="square"),
        ImagejRoi(roitype=ROI_TYPE.OVAL, name="oval", **box),
        ImagejRoi(roitype=ROI_TYPE.RECT, name="rounded", rounded_rect_arc_size=10, **box),
        ImagejRoi(roitype=ROI_TYPE.RECT, name="composite", **composite, **box),
        spline,
        ImagejRoi(roitype=ROI_TYPE.LINE, name="ruler", x2=5, y2=5),
    ]
    roiwrite(tmp_path / "RoiSet.zip", rois)
    batch = read(tmp_path / "RoiSet.zip")
    expected = dict(
        square=400, oval=200 * np.pi, rounded=700 + 25 * np.pi, composite=108, spline=610
    )
    assert {c.name: area(c) for c in batch.clouds} == pytest.approx(expected, rel=3e-3)
    assert "ruler (line)" in batch.notices[0] and "composite: has a hole" in batch.notices[1]
    rois[-1].tofile(tmp_path / "ruler.roi")
    with pytest.raises(TorchrothError, match="line selection"):
        read(tmp_path / "ruler.roi")


def test_geojson_features(tmp_path):
    def feature(kind, coordinates, **properties):
        geometry = {"type": kind, "coordinates": coordinates}
        return {"type": "Feature", "geometry": geometry, "properties": properties}

    square, small = SQUARE.tolist(), (SQUARE / 10 + [15, 25]).tolist()
    features = [
        feature("Polygon", [square, small], name="a", classification={"name": "Tumor"}),
        feature("MultiPolygon", [[(SQUARE / 10).tolist()], [square]], name="a"),
        feature("Polygon", [[[1, "x"]]]),
        feature("Point", [1, 2], name="mark"),
    ]
    collection = {"type": "FeatureCollection", "features": features}
    for text in (
        json.dumps(collection),
        json.dumps(features),
        "\n".join(map(json.dumps, features)),
    ):
        (tmp_path / "a.geojson").write_text(text)
        batch = read(tmp_path / "a.geojson")
        holed, split, broken = batch.clouds
        assert (holed.name, holed.group, holed.flags) == ("a", "Tumor", (HOLE,))
        assert (split.name, split.flags) == ("a (2)", (PIECES,))
        assert area(holed) == area(split) == pytest.approx(400)
        assert "feature 3" in broken.problem and "mark (Point)" in batch.notices[0]


def test_tps_specimens(tmp_path):
    ring = edge_points(20)
    (path := tmp_path / "a.tps").write_text(
        f"LM=0\nOUTLINES=1\nPOINTS={lines(SQUARE)}IMAGE=C:\\photos\\wing.jpg\nSCALE=0,25\n"
        f"LM=1\n5 5\nCURVES=3\nPOINTS={lines(ring[:6])}POINTS={lines(ring[13:])}"
        f"POINTS={lines(ring[13:4:-1])}ID=joined\n"
        f"LM=1\n5 5\n{lines(ring).partition(chr(10))[2]}ID=appended\n"
        f"LM=0\nCURVES=1\nPOINTS={lines(ring[:11])}ID=open\n"
        f"lm={lines([*SQUARE, (-1, -1)])}id=marks\n"
        "LM=0\nOUTLINES=1\nPOINTS=5\n1 2\nID=short\n"
    )
    batch = read(path)
    *whole, short = batch.clouds
    assert {c.name: area(c) for c in whole} == pytest.approx(
        dict(wing=400, joined=400, appended=400)
    )
    assert whole[0].pixel_size == (0.25, 0.25) and "but 1 follow" in short.problem
    assert "open (open curves), marks (only landmarks)" in batch.notices[1]
    assert "no SCALE for joined, appended" in batch.notices[2]
    samples = {cloud.name: len(cloud.points) for cloud in read(path, kind="points").clouds}
    assert (samples["open"], samples["marks"]) == (11, 4)
    assert read(path, pixel_size=(2, 3)).clouds[0].pixel_size == (2, 3)


def test_cellpose_outlines_are_told_from_tables(tmp_path):
    walk = edge_points(80).round().astype(int)
    line = ",".join(map(str, walk.ravel()))
    (tmp_path / "cells.txt").write_text(f"{line}\n{line},7\n")
    good, odd = read(tmp_path / "cells.txt").clouds
    assert good.name == "1" and good.pixel_centred and area(good) == pytest.approx(400)
    assert odd.problem == "line 2: its last x has no y"
