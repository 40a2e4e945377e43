import json
import zipfile

import numpy as np
import pandas as pd
import pyefd
import pytest
import roifile
import shapely
import tifffile

from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.output.exports.labels import image_size, label_strips
from torchroth.output.exports.write import export
from torchroth.readers.read import read

TURN = np.linspace(0, 2 * np.pi, 200, endpoint=False)
BLOB = (20 + 4 * np.cos(3 * TURN) + np.sin(TURN))[:, None] * np.c_[
    np.cos(TURN), np.sin(TURN)
] + 40.3
POLYGON_FILES = {"imagej": "RoiSet.zip", "geojson": "outlines.geojson", "tps": "outlines.tps"}


def label_image(outlines, size=None):
    """In strips so low that every outline is split among several."""
    return np.vstack(list(label_strips(outlines, size or image_size(outlines), 7)))


def shape(name="a", outline=BLOB, **fields):
    return Cloud(name, outline, **fields), outline


def distance(points, outline):
    return shapely.distance(shapely.points(points), shapely.LinearRing(outline)).max()


@pytest.mark.parametrize("offset", [0, -100, 200_000])
@pytest.mark.parametrize("pixel_centred", [False, True])
@pytest.mark.parametrize("form", POLYGON_FILES)
def test_polygons_read_back_under_the_half_pixel_rule(tmp_path, form, pixel_centred, offset):
    export([shape("007", BLOB + offset, pixel_centred=pixel_centred)], {}, form, tmp_path)
    (cloud,) = read(tmp_path / POLYGON_FILES[form]).clouds
    shift = 0.5 if pixel_centred and form != "tps" else 0
    assert cloud.name == "007" and distance(cloud.points, BLOB + offset + shift) < 0.02


def test_names_are_never_paths_and_stay_as_typed(tmp_path):
    names = ["../up", "..\\up", "/root", "A", "a", "NUL", "é<b>", "two\nLM=1"]
    export([shape(name) for name in names], {}, list(POLYGON_FILES), tmp_path)
    entries = zipfile.ZipFile(tmp_path / "RoiSet.zip").namelist()
    assert len({entry.lower() for entry in entries}) == len(names)
    assert not any(part in entry for entry in entries for part in ("/", "\\", ".."))
    for file in POLYGON_FILES.values():
        back = [cloud.name for cloud in read(tmp_path / file).clouds]
        assert back[:-1] == names[:-1] and len(back) == len(names)


def test_geojson_has_what_qupath_reads_and_tps_its_scale(tmp_path):
    export([shape("a", BLOB[::-1], group="g", pixel_size=(0.2, 0.2))], {}, "qupath,tps", tmp_path)
    (feature,) = json.loads((tmp_path / "outlines.geojson").read_text())["features"]
    assert feature["properties"] == dict(
        objectType="annotation", name="a", classification={"name": "g", "color": [230, 46, 46]}
    )
    (ring,) = feature["geometry"]["coordinates"]
    assert ring[0] == ring[-1] and shapely.LinearRing(ring).is_ccw
    assert read(tmp_path / "outlines.tps").clouds[0].pixel_size == (0.2, 0.2)


def test_groups_keep_their_colours_from_picture_to_picture(tmp_path):
    members = [("p", "b"), ("q", "a"), ("q", "b")]
    export([shape(p + g, group=g, image=p) for p, g in members], {}, "geojson", tmp_path)
    first, other, again = (
        feature["properties"]["classification"]["color"]
        for picture in "pq"
        for feature in json.loads((tmp_path / f"{picture}_outlines.geojson").read_text())[
            "features"
        ]
    )
    assert first == again != other


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_ktch_reads_tps_with_as_many_landmarks_for_each_shape(tmp_path, scale):
    ktch = pytest.importorskip("ktch.io")
    outlines = [
        shape("007", scale * (BLOB - 40), pixel_size=(2e-5, 2e-5)),
        shape("leaf 2", scale * BLOB[::30]),
        shape("oblong", scale * BLOB, pixel_size=(1, 2)),
    ]
    export(outlines, {}, "tps", tmp_path)
    theirs, ours = ktch.read_tps(tmp_path / "outlines.tps"), read(tmp_path / "outlines.tps").clouds
    assert [(each.specimen_name, each.scale) for each in theirs] == [
        ("007", 2e-5),
        ("leaf 2", 1),
        ("oblong", None),
    ]
    for specimen, cloud, (_, outline) in zip(theirs, ours, outlines, strict=True):
        assert specimen.landmarks.shape == (200, 2) and cloud.complete
        assert distance(specimen.landmarks, outline) < 1e-9 * scale
        assert distance(cloud.points, outline) < 1e-9 * scale


def test_numbered_shapes_keep_their_numbers_among_others():
    outlines = [shape(name, BLOB + 60 * n) for n, name in enumerate(["5", "0", "1", "leaf"])]
    assert label_image(outlines).diagonal()[40::60].tolist() == [5, 2, 1, 3]


def test_each_picture_gets_a_label_image_that_keeps_its_numbers(tmp_path):
    outlines = [shape(f"{key}/9", image=key, pixel_centred=True) for key in ("u/a", "b")]
    images = {"u/a": np.zeros((70, 90)), "b": np.zeros((50, 50))}
    files = export(outlines, images, ["labels"], tmp_path).files
    assert [file.name for file in files] == ["u_a_labels.tif", "b_labels.tif", "labels.csv"]
    assert [tifffile.imread(file).shape for file in files[:2]] == [(70, 90), (50, 50)]
    (cloud,) = read(files[0], kind="labels").clouds
    assert cloud.name == "9" and distance(cloud.points, BLOB) <= 0.5
    assert pd.read_csv(files[2]).to_numpy().tolist()[1] == ["b_labels.tif", 9, "b/9"]


def test_labels_from_imagej_corners_and_where_outlines_overlap():
    box = np.array([[2, 2], [12, 2], [12, 22], [2, 22]])
    labels = label_image(
        [shape("a", box, complete=True), shape("b", box + np.array([8, 0]), complete=True)]
    )
    assert labels[10].tolist() == [0] * 2 + [1] * 9 + [2] * 9 + [0]


@pytest.mark.parametrize(
    ("outlines", "reason"),
    [
        ([BLOB / 100], "too small"),
        ([BLOB - 99], "negative"),
        ([BLOB, BLOB], "on top"),
        ([BLOB + 1e7], "limit"),
    ],
)
def test_a_format_that_cannot_hold_the_outlines_gives_a_notice(tmp_path, outlines, reason):
    done = export([shape(str(n), o) for n, o in enumerate(outlines)], {}, "all", tmp_path)
    assert "labels.tif was not written" in done.notices[-1] and reason in done.notices[-1]
    assert set(done.files) == set(tmp_path.iterdir()) >= {tmp_path / "outlines.tps"}


@pytest.mark.parametrize("scale", [1e-3, 1, 30])
def test_fourier_coefficients_are_pyefds_and_redraw_the_outline(tmp_path, scale):
    outline = BLOB * scale
    export([shape("a", outline)], {}, "efd", tmp_path)
    terms = pd.read_csv(tmp_path / "efd.csv")[list("abcd")].to_numpy()
    closed = np.vstack([outline, outline[:1]])
    expected = pyefd.elliptic_fourier_descriptors(closed, len(terms) - 1)
    np.testing.assert_allclose(terms[1:], expected, atol=1e-10 * scale)
    np.testing.assert_allclose(terms[0, ::2], pyefd.calculate_dc_coefficients(closed))
    assert distance(pyefd.reconstruct_contour(terms[1:], terms[0, ::2]), outline) < 0.1 * min(
        scale, 1
    )


def test_an_unknown_format_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(TorchrothError, match="svg is not an export format"):
        export([shape()], {}, ["tps", "svg"], tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("form", ["imagej", "geojson"])
def test_planes_and_groups_are_read_back(tmp_path, form):
    places = [{"frame": 0, "slice": 0}, {"frame": 4, "slice": 0}, {"frame": 1, "slice": 2}]
    groups = ["wild type", "1", None]
    outlines = [
        shape(str(n), attributes=p, group=g) for n, (p, g) in enumerate(zip(places, groups))
    ]
    (file,) = export(outlines, {}, form, tmp_path).files
    assert [(dict(c.attributes), c.group) for c in read(file).clouds] == list(zip(places, groups))
    if form == "imagej":
        found = [(r.t_position, r.z_position, r.group) for r in roifile.roiread(file)]
        assert found == [(1, 1, 2), (5, 1, 1), (2, 3, 0)]
        assert roifile.roiread(file)[0].version >= 228


@pytest.mark.parametrize("axes", ["TYX", "TZYX"])
def test_a_movie_is_one_roi_set_and_one_label_stack(tmp_path, axes):
    movie = np.zeros((4, 300, 30), "u2")
    for page in (0, 1, 3):
        movie[page, 250:270, 3 + page : 12] = 7
        movie[page, 5:15, 15 : 22 + page] = 300
    movie = movie.reshape(2, 2, 300, 30) if "Z" in axes else movie
    tifffile.imwrite(tmp_path / "movie.tif", movie, imagej=True, metadata={"axes": axes})
    batch = read(tmp_path / "movie.tif", page="all")
    outlines = [(cloud, cloud.points) for cloud in batch.clouds]
    rois, stack, key = export(outlines, batch.images, "imagej,labels", tmp_path).files
    with tifffile.TiffFile(stack) as tiff:
        assert tiff.series[0].axes == axes
        np.testing.assert_array_equal(tiff.asarray(), movie)
    for before, after in zip(batch.clouds, read(rois).clouds, strict=True):
        picture = {key: before.attributes[key] for key in ("image", "label")}
        assert {**after.attributes, **picture} == before.attributes
    assert pd.read_csv(key).iloc[-1][["label", "shape", "frame"]].tolist() == [
        300,
        "3/300",
        len(movie) - 1,
    ]
