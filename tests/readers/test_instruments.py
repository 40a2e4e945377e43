"""Files of spatial transcriptomics, radiotherapy and MATLAB, each written by its own library."""

import gzip
import json
import sys

import format_samples as samples
import nibabel
import numpy as np
import pandas as pd
import pydicom
import pytest
import scipy.io
import scipy.sparse
import shapely
from format_samples import BOX, RINGS, TRIANGLE, WRITERS

from torchroth import limits
from torchroth.errors import TorchrothError
from torchroth.readers.polygons import HOLE
from torchroth.readers.read import read

TURN = np.linspace(0, 2 * np.pi, 30, endpoint=False)
OVAL = np.c_[3 * np.cos(TURN), 2 * np.sin(TURN)]
AREA = shapely.Polygon(OVAL).area


def areas(batch):
    return {c.name: shapely.Polygon(c.points * c.pixel_size).area for c in batch.clouds}


def said(batch, text):
    return any(text in notice for notice in batch.notices)


def written(folder, name):
    WRITERS[name](folder / name)
    return folder / name


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("xenium.csv.gz", ["box", "triangle"]),
        ("xenium.parquet", ["box", "triangle"]),
        ("merscope.parquet", ["1000000000000000000", "1000000000000000001"]),
        ("plain.mat", ["B/1", "B/2"]),
        ("packed.mat", ["B/1", "B/2"]),
        ("a.dcm", ["box/0", "triangle/0"]),
    ],
)
def test_the_box_and_the_triangle(tmp_path, name, names):
    batch = read(written(tmp_path, name))
    assert areas(batch) == dict(zip(names, [800, 150]))
    assert name.endswith(".mat") or all(cloud.complete for cloud in batch.clouds)


@pytest.mark.parametrize("name", ["qupath.geojson", "a.svg", "a.wkt", "napari.csv", "plain.mat"])
def test_gzip_is_seen_through(tmp_path, name):
    packed = tmp_path / f"{name}.gz"
    packed.write_bytes(gzip.compress(written(tmp_path, name).read_bytes()))
    assert areas(read(packed)) == areas(read(tmp_path / name)) == areas(read(tmp_path))


def test_cosmx_cells_are_told_apart_by_their_field(tmp_path):
    rows = [
        (fov, 1, x, y, x + 5000 * fov, 100 - y) for fov in (1, 2) for x, y in (fov * BOX).tolist()
    ]
    header = ["fov", "cellID", "x_local_px", "y_local_px", "x_global_px", "y_global_px"]
    table = pd.DataFrame(rows, columns=header)
    batch = read(pd.concat([table, table.assign(cellID=2, x_global_px=-table["x_global_px"])]))
    assert areas(batch) == {"1/1": 800, "2/1": 3200, "1/2": 800, "2/2": 3200}
    assert batch.clouds[0].complete and batch.clouds[0].points[0, 0] > 5000


def test_planes_that_differ_are_all_kept_and_copies_are_not():
    rings = [BOX, BOX, 2 * BOX]
    wide = pd.DataFrame({"EntityID": 5, "ZIndex": range(3), "g": map(shapely.Polygon, rings)})
    long = pd.DataFrame(
        [(5, z, *point) for z, ring in enumerate(rings) for point in ring],
        columns=["cell", "slice", "x", "y"],
    )
    assert areas(read(wide)) == {"0/5": 800, "2/5": 3200} and said(
        read(wide), "1 outlines are iden"
    )
    assert list(areas(read(long)).values()) == [800, 3200]
    assert len(read(long.rename(columns={"slice": "frame"}))) == 3


def test_a_table_whose_geometries_are_missing_is_no_table_of_points():
    table = pd.DataFrame({"ID": range(9), "EntityID": 7, "ZLevel": 1.5, "Geometry": None})
    with pytest.raises(TorchrothError, match="'Geometry' starts with no polygon"):
        read(table)


def test_units_and_a_total_round_a_table_of_outlines(tmp_path):
    (tmp_path / "a.csv").write_text(f'id,wkt\n-,um\nq,"{shapely.Polygon(BOX).wkt}"\nTotal,\n')
    batch = read(tmp_path / "a.csv")
    assert areas(batch) == {"q": 800} and said(batch, "skipped line 2, line 4")


def test_baysors_collections(tmp_path):
    cells = [
        {"type": "Polygon", "coordinates": [ring.tolist()], "cell": n}
        for n, ring in enumerate(RINGS.values())
    ]
    whole = {"type": "GeometryCollection", "geometries": cells}
    (path := tmp_path / "a.json").write_text(json.dumps(whole))
    assert areas(read(path)) == {"0": 800, "1": 150}
    path.write_text(json.dumps({"z_0": whole | {"geometries": cells[:1]}, "z_1": whole}))
    assert areas(read(path)) == {"z_0/0": 800, "z_1/1": 150}
    path = tmp_path / "a.wkt"
    path.write_text(shapely.GeometryCollection(list(map(shapely.Polygon, RINGS.values()))).wkt)
    assert areas(read(path)) == {"1": 800, "2": 150}


def test_binary_geometries_of_any_flavour_and_none_that_nest():
    pieces = shapely.force_3d(shapely.MultiPolygon([(BOX, []), (TRIANGLE, [])]))
    cells = [
        shapely.to_wkb(shapely.set_srid(pieces, 3857), include_srid=True),
        shapely.to_wkb(pieces, byte_order=0, flavor="iso"),
        bytes.fromhex("010600000001000000" * 100_000),
    ]
    *sound, nested = read(pd.DataFrame({"geometry": cells})).clouds
    assert [shapely.Polygon(cloud.points).area for cloud in sound] == [800, 800]
    assert "not a WKB polygon" in nested.problem


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_label_volume_gives_every_slice_in_millimetres(tmp_path, name):
    batch = read(path := written(tmp_path, name))
    assert areas(batch) == pytest.approx({"1/1": 800, "2/4": 150}, abs=1)
    first = batch.clouds[0]
    assert (first.pixel_size, first.group, first.attributes["slice"]) == ((0.5, 2), "1", 1)
    assert np.ptp(first.points, axis=0).tolist() == [40, 20]
    assert list(areas(read(path, page=2))) == ["4"]
    assert read(path, pixel_size=3).clouds[0].pixel_size == (3, 3)


def test_a_volume_in_metres_with_frames_and_a_structure_in_two_pieces(tmp_path):
    volume = np.zeros((30, 20, 2, 2), "f4")
    volume[2:12, 2:12, 0, 1] = volume[15:25, 2:7, 0, 1] = 1
    image = nibabel.Nifti2Image(volume, np.diag([0.002, 0.002, 0.005, 1]))
    image.header.set_xyzt_units("meter")
    image.to_filename(tmp_path / "a.nii")
    batch = read(tmp_path / "a.nii")
    assert areas(batch) == pytest.approx({"2/1-1": 398, "2/1-2": 198})
    assert [batch.clouds[0].attributes[key] for key in ("frame", "slice")] == [1, 0]
    scan = np.random.default_rng(0).normal(size=(20, 20, 3))
    nibabel.Nifti1Image(scan, np.eye(4)).to_filename(tmp_path / "a.nii")
    with pytest.raises(TorchrothError, match="no label image"):
        read(tmp_path / "a.nii")


@pytest.mark.parametrize("syntax", ["Implicit", "Explicit", "DeflatedExplicit"])
def test_structures_with_holes_pieces_points_and_a_tilt(tmp_path, syntax):
    def at(ring, z):
        return np.c_[ring, np.full(len(ring), z)]

    tilted = at(OVAL, 40) @ [[1, 0, 0], [0, 0.8, 0.6], [0, -0.6, 0.8]]
    structures = {
        "lung": [at(OVAL, 2.5), at(OVAL + 10, 2.51), at(2 * OVAL, 0), at(OVAL, 0)],
        "marker": [np.zeros((1, 3))],
        "cord": [tilted],
    }
    data = samples.structure_set(structures, getattr(pydicom.uid, f"{syntax}VRLittleEndian"))
    data.save_as(tmp_path / "RS1", enforce_file_format=True)
    batch = read(tmp_path / "RS1", pixel_size="file")
    expected = {"lung/1-1": AREA, "lung/1-2": AREA, "lung/0": 4 * AREA, "cord/2": AREA}
    assert areas(batch) == pytest.approx(expected, rel=1e-4)
    holed = batch.clouds[2]
    assert (holed.group, holed.flags, holed.attributes) == (
        "lung",
        (HOLE,),
        {"slice": 0, "z_mm": 0},
    )
    assert said(batch, "marker (point)")
    assert list(areas(read(tmp_path / "RS1", page=0))) == ["lung/0"]


def test_a_structure_set_that_is_cut_short_and_another_kind_of_dicom(tmp_path):
    whole = written(tmp_path, "a.dcm").read_bytes()
    for end in range(140, len(whole), 7):
        (tmp_path / "a.dcm").write_bytes(whole[:end])
        with pytest.raises(TorchrothError, match=r"a\.dcm"):
            read(tmp_path / "a.dcm")
    scan = samples.structure_set({})
    del scan.ROIContourSequence
    scan.Modality = "CT"
    scan.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    with pytest.raises(TorchrothError, match="DICOM CT file"):
        read(tmp_path / "a.dcm")


STACK = np.stack([n * OVAL + n for n in (1, 2, 3)], axis=-1)
LABELS = np.pad(np.full((6, 6), 3, "u2"), 2)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"outline": OVAL, "n": 30}, {"a": AREA}),
        ({"x": OVAL[:, 0], "y": OVAL[:, 1]}, {"a": AREA}),
        ({"X": STACK[:, 0], "Y": STACK[:, 1]}, {"0": AREA, "1": 4 * AREA, "2": 9 * AREA}),
        ({"A": STACK, "s": scipy.sparse.eye(3)}, {"0": AREA, "1": 4 * AREA, "2": 9 * AREA}),
        (
            {"c": np.rec.fromrecords([(OVAL, "p"), (OVAL.T, "q")], [("edge", "O"), ("id", "O")])},
            {"c/1/edge": AREA, "c/2/edge": AREA},
        ),
        ({"L": LABELS}, {"3": 35.5}),
        ({"L": np.dstack([LABELS] * 6)}, {"3": 35.5}),
    ],
)
def test_matlab_variables(tmp_path, variables, expected):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    assert areas(read(tmp_path / "a.mat")) == pytest.approx(expected)


def test_no_byte_of_a_matlab_file_can_crash_scipy(tmp_path):
    whole = written(tmp_path, "plain.mat").read_bytes()
    refused = 0
    for place in range(128, len(whole), 4):
        for value in (0, 14, 200):
            (tmp_path / "a.mat").write_bytes(whole[:place] + bytes([value]) + whole[place + 1 :])
            try:
                read(tmp_path / "a.mat")
            except TorchrothError:
                refused += 1
    assert refused > 100


def test_rois_in_a_tiff_are_read_unless_its_pixels_are_meant(tmp_path):
    samples.overlay(path := tmp_path / "a.tif", np.random.default_rng(0).integers(0, 256, (12, 12)))
    assert areas(read(path, pixel_size="file")) == {"box": 200, "triangle": 37.5}
    samples.overlay(path)
    assert list(areas(read(path))) == ["3"] and said(read(path), "2 ImageJ ROI(s), which were not")
    assert len(read(path, kind="polygons")) == 2


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("xenium.parquet", "pyarrow.parquet", "parquet"),
        ("a.nii.gz", "nibabel", "medical"),
        ("a.dcm", "pydicom", "medical"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    path = written(tmp_path, name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(TorchrothError, match=rf"pip install .*\[{extra}\]"):
        read(path)


@pytest.mark.parametrize(
    ("name", "limit", "value", "unit"),
    [
        ("xenium.csv.gz", "MAX_UNZIPPED_BYTES", 100, "bytes once unzipped"),
        ("a.nii.gz", "MAX_UNZIPPED_BYTES", 1000, "bytes once unzipped"),
        ("packed.mat", "MAX_UNZIPPED_BYTES", 300, "bytes once unzipped"),
        ("xenium.parquet", "MAX_UNZIPPED_BYTES", 100, "bytes once unzipped"),
        ("xenium.parquet", "MAX_POINTS", 8, "rows"),
        ("merscope.parquet", "MAX_SHAPES", 1, "shapes"),
        ("a.nii", "MAX_PIXELS", 1000, "pixels"),
        ("a.nii", "MAX_PAGES", 2, "pages"),
        ("a.dcm", "MAX_POINTS", 4, "points"),
        ("plain.mat", "MAX_SHAPES", 1, "members"),
        ("overlay.tif", "MAX_SHAPES", 1, "shapes"),
    ],
)
def test_limits(tmp_path, monkeypatch, name, limit, value, unit):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(TorchrothError, match=f"{unit} is past the limit"):
        read(written(tmp_path, name))


def test_what_swells_as_it_is_unpacked_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNZIPPED_BYTES", 50_000)
    pd.DataFrame({"x": 1, "y": 2, "note": ["a" * 1000] * 100}).to_parquet(tmp_path / "a.parquet")
    data = samples.structure_set({}, pydicom.uid.DeflatedExplicitVRLittleEndian)
    data.EncapsulatedDocument = bytes(60_000)
    data.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 10_000
        with pytest.raises(TorchrothError, match="bytes once unzipped is past"):
            read(path)


def test_too_much_is_refused_before_it_is_loaded(tmp_path, monkeypatch):
    with (tmp_path / "a.npy").open("wb") as file:  # its header is all that there is to read
        header = {"descr": "<f8", "fortran_order": False, "shape": (limits.MAX_POINTS + 1, 2)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(TorchrothError, match="points is past"):
        read(tmp_path / "a.npy")
    rows = "".join(f"{n // 3};{n};{n % 2}\n" for n in range(30))
    (tmp_path / "a.csv").write_text(f"title\ncell;x;y\n{rows}")
    monkeypatch.setattr(limits, "MAX_SHAPES", 10)
    assert len(read(tmp_path / "a.csv")) == 10
    monkeypatch.setattr(limits, "MAX_SHAPES", 9)
    with pytest.raises(TorchrothError, match="10 shapes so far is past"):
        read(tmp_path / "a.csv")
