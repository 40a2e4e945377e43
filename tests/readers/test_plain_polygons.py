"""Polygons as segmenters and hands leave them, and rows that are plainly polygons."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import tifffile
from format_samples import BOX, TRIANGLE
from outlines import EGG, xy
from scipy import ndimage

from torchroth.errors import TorchrothError
from torchroth.readers.polygons import BORDER, HOLE, OVERSHOT, PIECES, polygon_cloud
from torchroth.readers.read import read

SHAPE = 20 * xy(EGG[::10]) + 40
AREA = shapely.Polygon(SHAPE).area


def areas(batch):
    return [shapely.Polygon(cloud.points * cloud.pixel_size).area for cloud in batch.clouds]


def said(batch, text):
    return any(text in notice for notice in batch.notices)


def closed(ring):
    return np.vstack([ring, ring[:1]])


def yolo_file(folder, *lines):
    (path := folder / "a.txt").write_text(
        "".join(f"0 {' '.join(f'{v:g}' for v in line)}\n" for line in lines)
    )
    return path


FAR, FARTHER, INNER = SHAPE / 2 + (80, 0), SHAPE / 3 + (140, 9), SHAPE[::-1] / 4 + 30
SEAMED = {
    "chain": (np.vstack([closed(SHAPE), FAR[:21], closed(FARTHER), FAR[20:], FAR[:1]]), (PIECES,)),
    "in turn": (np.vstack([closed(FAR), closed(SHAPE), closed(FARTHER)]), (PIECES,)),
    "keyhole": (np.vstack([SHAPE[:9], closed(INNER), SHAPE[8:]]), (HOLE,)),
    "both": (
        np.vstack([SHAPE[:9], closed(INNER), SHAPE[8:], SHAPE[:1], closed(FAR)]),
        (HOLE, PIECES),
    ),
}


@pytest.mark.parametrize("name", SEAMED)
def test_seams_are_cut_from_any_start_and_in_either_direction(name):
    ring, flags = SEAMED[name]
    for start in [0] if name == "in turn" else range(0, len(ring), 7):
        for way in (1, -1):
            cloud = polygon_cloud("a", [np.roll(ring, start, axis=0)[::way]])
            assert cloud.flags == flags
            np.testing.assert_array_equal(cloud.points, polygon_cloud("a", [SHAPE]).points)


def test_a_spur_and_a_neck_of_one_pixel_are_no_seams():
    spur = np.vstack([SHAPE[:9], [[90, 90]], SHAPE[8:]])
    neck = [(0, 0), (0, 2), (2, 1), (3, 1), (4, 1), (6, 2), (6, 0), (4, 1), (3, 1), (2, 1)]
    for ring in (spur, np.array(neck)):
        cloud = polygon_cloud("a", [ring])
        assert cloud.flags == () and len(cloud.points) == len(ring)


@pytest.mark.parametrize("kind", ["auto", "polygons"])
@pytest.mark.parametrize("drift", [-0.04, 0, 0.04])
@pytest.mark.parametrize("extra", [6, 20, 50])
def test_a_trace_that_runs_past_its_start(kind, drift, extra):
    lap = 50 * EGG[::5]
    ring = xy(np.r_[lap, 50 * EGG[2::5][:extra] * (1 + drift * np.linspace(0, 1, extra))])
    for way in (1, -1):
        (cloud,) = read(ring[::way], kind=kind).clouds
        assert cloud.flags == (OVERSHOT,)
        length = shapely.LinearRing(cloud.points).length
        assert length == pytest.approx(shapely.LinearRing(xy(lap)).length, rel=0.01)


def test_sound_traces_and_noisy_samples_are_left_alone():
    random = np.random.default_rng(0)
    for number in range(200):
        z = np.roll(EGG, random.integers(600))[: random.choice([450, 600]) : random.choice([3, 20])]
        points = xy(z) * (1, random.choice([0.03, 1]))
        points += random.normal(0, random.choice([0, 0.003, 0.03]), points.shape)
        points = random.permutation(points) if number % 4 == 0 else points
        (cloud,) = read(points).clouds
        assert cloud.flags == () and not cloud.complete, number
        np.testing.assert_array_equal(cloud.points, points)


def test_rows_that_close_or_have_straight_sides_are_polygons():
    cap = 4 * np.exp(1j * np.linspace(-np.pi / 2, np.pi / 2, 9)) + 25
    rod = xy(np.r_[cap, -cap] * np.exp(0.3j))
    two_gaps = np.delete(xy(EGG[::6]), np.r_[10:25, 60:75], axis=0)
    shuffled = closed(np.random.default_rng(0).permutation(SHAPE))
    shapes = [closed(BOX), closed(TRIANGLE), rod, BOX, two_gaps, shuffled]
    assert [cloud.complete for cloud in read(shapes).clouds] == [True] * 3 + [False] * 3
    assert not read(closed(BOX), kind="points").clouds[0].complete


@pytest.mark.parametrize("form", ["coco", "labelme", "yolo"])
@pytest.mark.parametrize("right", [50, 49, 70])
def test_polygons_at_the_border(tmp_path, form, right):
    ring = np.c_[SHAPE[:, 0].clip(0, right), SHAPE[:, 1]]
    width = 80 if right == 70 else 50
    path = tmp_path / "a.json"
    if form == "coco":
        entry = {"image_id": 1, "segmentation": [ring.ravel().tolist()]}
        images = [{"id": 1, "width": width, "height": 90}]
        path.write_text(json.dumps({"images": images, "annotations": [entry]}))
    elif form == "labelme":
        shapes = [{"points": ring.tolist()}]
        path.write_text(json.dumps({"shapes": shapes, "imageWidth": width, "imageHeight": 90}))
    else:
        path = yolo_file(tmp_path, (ring / (width, 90)).ravel())
    size = (width, 90) if form == "yolo" else (1, 1)
    (cloud,) = read(path, pixel_size=size).clouds
    assert cloud.flags == (BORDER,) * (right < 70)
    missing = (cloud.points * size)[list(cloud.breaks), 0]
    assert bool(len(missing)) == (right < 70) and (missing > 48.9).all()


@pytest.mark.parametrize("ends", [[(0.8, 4), (0.7, 1)], [(4,), (1,)], [(0.8, 1)], [(1,)], [(0.8,)]])
def test_yolos_confidences_and_tracks(tmp_path, ends):
    batch = read(
        yolo_file(tmp_path, *([*(BOX / 100).ravel(), *end] for end in ends)), pixel_size=100
    )
    assert areas(batch) == pytest.approx([800] * len(ends))
    assert [tuple(cloud.attributes.values()) for cloud in batch.clouds] == ends
    assert not said(batch, "pixel_size")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("width", [2, 3])
def test_yolos_poses_are_no_polygons(tmp_path, seed, width):
    random = np.random.default_rng(seed)
    box = random.uniform([0.3, 0.3, 0.1, 0.2], [0.7, 0.7, 0.4, 0.5])
    keypoints = box[:2] + box[2:] * random.uniform(-0.5, 0.5, (17, 2))
    keypoints[3] = 0
    line = [*box, *np.c_[keypoints, random.uniform(size=17)][:, :width].ravel()]
    with pytest.raises(TorchrothError, match="poses"):
        read(yolo_file(tmp_path, line))
    polygon = box[:2] + box[2:] * xy(EGG[:: random.choice([10, 50, 100])]) / 2.5
    assert read(yolo_file(tmp_path, polygon.ravel())).clouds[0].complete


@pytest.mark.parametrize(
    ("ring", "system", "words"),
    [
        (SHAPE / 100 + (-70, 45), "", "may be in degrees"),
        (SHAPE, 4326, "is in degrees"),
        (SHAPE / 100 + (-70, 45), 32633, None),
        (SHAPE, "", None),
    ],
)
def test_degrees_of_longitude(tmp_path, ring, system, words):
    polygon = shapely.Polygon(ring)
    document = shapely.geometry.mapping(polygon)
    document |= {"crs": {"properties": {"name": f"EPSG:{system}"}}} if system else {}
    (tmp_path / "a.geojson").write_text(json.dumps(document))
    (tmp_path / "a.wkt").write_text(f"SRID={system};" * bool(system) + polygon.wkt)
    for path in tmp_path.iterdir():
        assert said(read(path), words or "longitude") == bool(words)


def test_style_classes_are_no_groups(tmp_path):
    classes = ["cls-1", "fil0 str2", "b", "st12 oak", "elm", "F1"]
    shapes = (f'<circle class="{c}" cx="{9 * n}" r="3"/>' for n, c in enumerate(classes))
    style = "<defs><style>.b{fill:red} .elm{fill:green}</style></defs>"
    (tmp_path / "a.svg").write_text(f"<svg>{style}{''.join(shapes)}</svg>")
    groups = [cloud.group for cloud in read(tmp_path / "a.svg").clouds]
    assert groups == [None, None, None, "oak", "elm", "F1"]


def test_qupaths_default_plane_is_the_first(tmp_path):
    plain = {"type": "Feature", "geometry": shapely.geometry.mapping(shapely.Polygon(BOX))}
    later = plain | {"geometry": plain["geometry"] | {"plane": {"c": -1, "z": 0, "t": 3}}}
    (tmp_path / "a.geojson").write_text(json.dumps(plain))
    (tmp_path / "b.geojson").write_text(json.dumps([plain, later]))
    assert [cloud.attributes["frame"] for cloud in read(tmp_path).clouds] == [0, 0, 3]


@pytest.mark.parametrize("heading", ["shape", "specimen", "otolith"])
def test_names_on_their_first_row_only(heading):
    rows = [
        (species * (n == 1 and not row), "" if row else n, "" if row or n == 2 else 0.5, *point)
        for species in ("cod", "hake")
        for n in (1, 2)
        for row, point in enumerate(n * SHAPE)
    ]
    batch = read(pd.DataFrame(rows, columns=["group", heading, "dose", "x", "y"]))
    assert areas(batch) == pytest.approx([AREA, 4 * AREA] * 2)
    assert [cloud.group for cloud in batch.clouds] == ["cod", "cod", "hake", "hake"]
    assert [cloud.attributes["dose"] for cloud in batch.clouds] == [0.5, None] * 2


@pytest.mark.parametrize("names", [("px", "um"), ("camera", "slide")])
def test_one_outline_in_two_systems(names):
    headings = [f"{axis}_{name}" for name in names for axis in "xy"]
    table = pd.DataFrame(np.c_[SHAPE, SHAPE * (0.3, -0.3) + 500].round(3), columns=headings)
    for source in (table, table.assign(shape="a")):
        assert areas(read(source)) == pytest.approx([AREA], rel=1e-4)
        assert said(read(source), f"x_{names[1]}, y_{names[1]} were left out")


@pytest.mark.parametrize("count", [2, 3, 7, 80])
@pytest.mark.parametrize("order", [(0, 2, 1), (1, 2, 0), (2, 1, 0), (2, 0, 1)])
def test_the_orders_of_r_and_matlab(count, order):
    random = np.random.default_rng(0)
    stack = SHAPE * random.uniform(0.8, 1.2, (count, 1, 2)) + random.normal(0, 3, (count, 1, 2))
    if count == 2 and order != (1, 2, 0):
        count = 4  # any other order of two shapes is that of a plain stack too
        stack = np.vstack([stack, stack + 1])
    found = [cloud.points for cloud in read(stack.transpose(order)).clouds]
    np.testing.assert_array_equal(found, stack)


def test_rows_of_nan_part_outlines_but_not_arcs():
    gap = np.full((1, 2), np.nan)
    assert areas(read(np.vstack([SHAPE, gap, FAR, gap]))) == pytest.approx([AREA, AREA / 4])
    assert len(read(np.vstack([SHAPE[:30], gap, SHAPE[30:]]))) == 1


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize(
    "cells",
    [
        {"edge": "[10 20;50 20;50 40;10 40]"},
        {"edge": "[(10, 20), (50, 20), (50, 40), (10, 40)]"},
        {"edge": "[[10, 20, 50, 20, 50, 40, 10, 40]]"},
        {"x": "c(10, 50, 50, 10)", "y": "c(20, 20, 40, 40)"},
        {"x": "[10, 50, 50, 10]", "y": "[20, 20, 40, 40]"},
    ],
)
def test_an_outline_in_a_cell(tmp_path, cells, delimiter):
    table = pd.DataFrame({"id": ["p", "q"], "class": "g", **cells})
    table.to_csv(tmp_path / "a.csv", sep=delimiter, index=False)
    batch = read(tmp_path / "a.csv")
    assert areas(batch) == [800, 800]
    assert [(cloud.name, cloud.group) for cloud in batch.clouds] == [("p", "g"), ("q", "g")]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("<shapes type=list>\n\t<scaling type=numeric>1</scaling>\n</shapes>", "StereoMorph"),
        ("<!DOCTYPE html>\n<html><p>Sign in<br></html>", "web page"),
        ("'by me\n[individuals]\n1\n[names]\na\n", "Morphologika"),
    ],
)
def test_another_programs_text_is_named_and_not_blamed(tmp_path, text, name):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(TorchrothError, match=f"{name}.*which is not read"):
        read(tmp_path / "a.txt")


def test_a_json_list_of_points_and_a_header_that_is_not_denied(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps([BOX.tolist(), TRIANGLE.tolist()]))
    assert areas(read(tmp_path / "a.json")) == [800, 150]
    (tmp_path / "a.csv").write_text("image,runs\n" + "a,1 3 10 5 20 6 30 6 40 2 55 3\n" * 3)
    with pytest.raises(TorchrothError, match="line 1 is 'image,runs'"):
        read(tmp_path / "a.csv")


def test_no_advice_about_a_pixel_size_that_was_given(tmp_path):
    mask = np.pad(np.ones((6, 6), "u1"), 2)
    tifffile.imwrite(
        tmp_path / "a.tif", mask, imagej=True, resolution=(2, 2), metadata={"unit": "um"}
    )
    assert said(read(tmp_path / "a.tif"), "pixel_size=file")
    assert not said(read(tmp_path / "a.tif", pixel_size=3), "pixel_size")


@pytest.mark.parametrize("y_runs_up", [True, False])
def test_tps_examples_lie_on_their_objects(tmp_path, monkeypatch, y_runs_up):
    rows, columns = np.mgrid[:130, :80]
    inside = shapely.contains_xy(shapely.Polygon(SHAPE), columns, rows)
    photo = ndimage.gaussian_filter(90.0 * inside, 1) + np.random.default_rng(0).normal(
        size=rows.shape
    )
    stored = SHAPE * (1, -1) + (0, 129) if y_runs_up else SHAPE
    points = "".join(f"{x} {y}\n" for x, y in stored)
    (tmp_path / "a.tps").write_text(f"LM=0\nOUTLINES=1\nPOINTS=60\n{points}IMAGE=second.jpg\n")

    def stop(drawn, *_):
        raise LookupError(*drawn)

    monkeypatch.setattr("torchroth.imaging.examples.learn", stop)
    with pytest.raises(LookupError) as stopped:
        read({"first": photo[::-1], "second": photo}, examples=tmp_path / "a.tps")
    ((where, _, ((_, laid),), _),) = stopped.value.args
    assert "second" in where
    assert shapely.hausdorff_distance(shapely.LinearRing(laid), shapely.LinearRing(SHAPE)) < 1e-6
