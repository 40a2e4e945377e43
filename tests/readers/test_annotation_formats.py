import base64
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import shapely
from format_samples import BOX, TRIANGLE, WRITERS
from PIL import Image
from roifile import ImagejRoi

from torchroth import limits
from torchroth.errors import TorchrothError
from torchroth.readers.contours import BORDER
from torchroth.readers.polygons import HOLE, PIECES
from torchroth.readers.read import read

SVG = '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink">{}</svg>'


def areas(batch):
    return [shapely.Polygon(cloud.points * cloud.pixel_size).area for cloud in batch.clouds]


def bounds(cloud):
    return pytest.approx(shapely.Polygon(cloud.points).bounds, abs=0.3)


@pytest.fixture
def sample(tmp_path):
    def write(name, content=None):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            WRITERS[path.name](path)
        else:
            path.write_text(content if isinstance(content, str) else json.dumps(content))
        return path

    return write


@pytest.mark.parametrize(
    ("file", "names", "has_classes"),
    [
        ("coco.json", ["7", "14"], True),
        ("labelme.json", ["1", "2"], True),
        ("qupath.geojson", ["1", "2"], True),
        ("napari.csv", ["0", "1"], False),
        ("a.svg", ["1", "2"], True),
        ("a.wkt", ["1", "2"], False),
        ("wkt.csv", ["b", "t"], True),
        ("a.shp", ["éb", "ét"], True),
        ("a.chc", ["box", "leaf 2"], False),
    ],
)
def test_areas_places_names_and_groups(sample, file, names, has_classes):
    batch = read(sample(file))
    assert areas(batch) == pytest.approx([800, 150], rel=5e-3)
    assert bounds(batch.clouds[0]) == (10, 20, 50, 40) and batch.clouds[0].complete
    assert [cloud.name for cloud in batch.clouds] == names
    assert [c.group for c in batch.clouds] == (["box", "triangle"] if has_classes else [None] * 2)


def test_coco_run_lengths(sample):
    for cloud in read(sample("runs.json")).clouds:
        assert bounds(cloud) == (0.5, 0.5, 4.5, 3.5) and cloud.pixel_centred and not cloud.flags
    runs = [[6, 18, 24], [48], [5, 5], [0, 2**61, 2**61]]
    sizes = [[6, 8]] * 3 + [[2**31, 2**31]]
    entries = [{"segmentation": {"size": s, "counts": c}} for s, c in zip(sizes, runs)]
    stripe, empty, short, huge = read(sample("more.json", entries)).clouds
    assert BORDER in stripe.flags and "empty" in empty.problem
    assert "do not fill" in short.problem and "past the limit" in huge.problem


def test_coco_ids_that_restart_in_each_picture(sample):
    outline = [BOX.ravel().tolist(), TRIANGLE.ravel().tolist()]
    document = {
        "images": [{"id": n, "file_name": f"day {n}.png"} for n in (1, 2)],
        "annotations": [{"id": 1, "image_id": n, "segmentation": outline} for n in (1, 2)],
    }
    first, second = read(sample("a.json", document)).clouds
    assert (first.name, second.name, first.flags) == ("day 1/1", "day 2/1", (PIECES,))
    assert second.attributes == {"image": "day 2.png"}


def test_labelme_circles_masks_pieces_and_lines(sample):
    Image.fromarray(np.ones((20, 30), bool)).save(png := io.BytesIO(), "PNG")
    mask = base64.b64encode(png.getvalue()).decode()
    shapes = [
        {"shape_type": "line", "points": [[0, 0], [1, 1]]},
        {"shape_type": "circle", "points": [[20, 20], [26, 28]]},
        {"shape_type": "mask", "points": [[5, 7], [34, 26]], "mask": mask},
        *({"label": "a", "group_id": 0, "points": ring.tolist()} for ring in (TRIANGLE, BOX)),
    ]
    batch = read(sample("a.json", {"shapes": shapes}))
    assert areas(batch) == pytest.approx([100 * np.pi, 600, 800], rel=5e-3)
    assert bounds(batch.clouds[1]) == (4.5, 6.5, 34.5, 26.5) and "1 (line)" in batch.notices[0]


def test_qupath_children_name_their_parent(sample):
    batch = read(sample("qupath.geojson"))
    assert batch.clouds[0].attributes == {"parent": "gland"}
    assert "within cells were not read" in batch.notices[0] and "slide, gland" in batch.notices[1]


def test_yolo_is_scaled_by_its_picture_or_by_pixel_size(sample, tmp_path):
    path = sample("labels/train/yolo.txt")
    path.write_text(path.read_text() + "0 .5 .5 .2 .2\n0 .5 .5 .2 .2 .4 .4 2 .6 .6 1\n")
    batch = read(path, pixel_size=(100, 50))
    assert areas(batch) == pytest.approx([800, 150], rel=5e-3)
    assert "3 (box), 4 (pose)" in batch.notices[0] and "100 by 50" in batch.notices[1]
    assert "no picture" in read(path).notices[1]
    (tmp_path / "images/train").mkdir(parents=True)
    Image.new("L", (100, 50)).save(tmp_path / "images/train/yolo.jpg")
    sample("data.yaml", "names:\n  0: box\n  1: no\n")
    batch = read(path)
    assert areas(batch) == pytest.approx([800, 150], rel=5e-3)
    assert [cloud.group for cloud in batch.clouds] == ["box", "no"]


def test_napari_ellipses_and_paths(sample):
    corners = [(0, 0), (30, 40), (22, 46), (-8, 6)]
    rows = [
        f"{n},{kind},{vertex},{y},{x}\n"
        for n, kind in enumerate(["ellipse", "path"])
        for vertex, (x, y) in enumerate(corners)
    ]
    batch = read(sample("a.csv", "index,shape-type,vertex-index,axis-0,axis-1\n" + "".join(rows)))
    assert areas(batch) == pytest.approx([125 * np.pi], rel=2e-3) and "1 (path)" in batch.notices[0]


def test_svg_curves_holes_and_what_is_not_a_shape(sample):
    drawing = (
        "<defs><style>.off {display: none}</style><circle id='stock' r='3'/></defs>"
        "<rect id='page' x='-99' y='-99' width='400' height='400'/>"
        "<ellipse id='oval' rx='20' ry='10' transform='skewX(30) rotate(20)'/>"
        "<path id='half' d='M0 0a10 10 0 0 1 20 0z' transform='scale(1 3)'/>"
        "<path id='arch' d='M0 0Q15 40 30 0Z'/>"
        "<path id='two' d='M0 0h30v30h-30z m5 5h5v5h-5z M50 0h9v9h-9z'/>"
        "<path id='ruler' fill='none' d='M0 0h9h9h9'/><circle class='off' r='9'/>"
    )
    batch = read(sample("a.svg", SVG.format(drawing)))
    expected = {"oval": 200 * np.pi, "half": 150 * np.pi, "arch": 400, "two-1": 900, "two-2": 81}
    found = dict(zip([cloud.name for cloud in batch.clouds], areas(batch)))
    assert found == pytest.approx(expected, rel=2e-3) and batch.clouds[3].flags == (HOLE,)
    assert "ruler" in batch.notices[0] and "page" in batch.notices[1]


def test_svg_reaches_no_other_file_and_multiplies_nothing(sample):
    other = sample("other.svg", SVG.format("<circle id='c' r='5'/>")).as_uri()
    dtd = sample("other.dtd", '<!ATTLIST circle id CDATA "from the DTD">').as_uri()
    copies = "".join(f"<g id='g{n + 1}'>" + f"<use href='#g{n}'/>" * 9 + "</g>" for n in range(30))
    body = f"<g id='g0'><circle r='&r;'/><g/></g>{copies}<use xlink:href='{other}#c'/>"
    text = f'<!DOCTYPE svg SYSTEM "{dtd}" [<!ENTITY r "2">]>' + SVG.format(body)
    batch = read(sample("a.svg", text))
    assert [cloud.name for cloud in batch.clouds] == ["1"] and "<use>" in batch.notices[0]
    for entity in (f'a SYSTEM "{other}"', 'a "&b;&b;"', f'% a SYSTEM "{dtd}"'):
        with pytest.raises(TorchrothError, match=r"b\.svg, line 1: declares an external"):
            read(sample("b.svg", f"<!DOCTYPE svg [<!ENTITY {entity}>]>" + SVG.format("&a;")))


def test_wkt_in_its_many_forms(sample):
    box = shapely.Polygon(BOX)
    lines = [
        f"SRID=3857;{shapely.force_3d(box).wkt}",
        f"GEOMETRYCOLLECTION (\nPOINT (1 2),\n{box.wkt})",
        "POINT (1 2)",
        "GEOMETRYCOLLECTION (" * 50_000,
    ]
    *good, deep = read(sample("a.txt", "\n".join(lines))).clouds
    assert [bounds(cloud) for cloud in good] == [(10, 20, 50, 40)] * 2 and "nested" in deep.problem
    dense = box.segmentize(0.01)
    frame = pd.DataFrame({"name": ["a"], "geometry": [dense], "dose": [2]})
    for source in (frame, {"a": box}, sample("a.tsv", frame.to_csv(sep="\t", index=False))):
        batch = read(source)
        assert batch.clouds[0].name == "a" and areas(batch) == pytest.approx([800], rel=2e-3)
    assert batch.clouds[0].attributes == {"dose": 2}
    bad, _ = read(sample("b.csv", f'Map\nid,wkt\na,?\nb,"{box.wkt}"\n')).clouds
    assert bad.name == "a" and "line 3: not a WKT polygon" in bad.problem


def test_shapefiles_in_a_folder_or_zip(sample, tmp_path):
    sample("map/a.shp")
    assert not read(tmp_path / "map").notices
    sample("map/a.prj", 'GEOGCS["GCS_WGS_1984"]')
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        for file in (tmp_path / "map").iterdir():
            archive.write(file, file.name)
    batch = read(tmp_path / "map.zip")
    assert batch.clouds[0].attributes == {"depth": 1.5} and "degrees" in batch.notices[0]


def test_shape_files(sample):
    batch = read(sample("a.nef"))
    assert areas(batch) == pytest.approx([0.5 * np.pi, 1.02 * np.pi], rel=1e-3)
    good, broken = read(
        sample("a.chc", "a 0 0 0,25 9 0 0 6 6 4 4 2 2 -1\nb 0 0 1 9 0 0 6 -1")
    ).clouds
    assert good.pixel_size == (0.5, 0.5) and "line 2: the chain ends 2 pixels" in broken.problem


def test_an_empty_line_of_cellpose_outlines_keeps_its_label(sample):
    line = ",".join(map(str, BOX.ravel()))
    clouds = read(sample("a_cp_outlines.txt", f"\n{line}\n\n{line}\n")).clouds
    assert [cloud.name for cloud in clouds] == ["2", "4"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.czi", "ZISRAWFILE", "Zeiss CZI"),
        ("a.dat", "MATLAB 5.0 MAT-file", "MATLAB"),
        ("a.nef", "II*\0", "Nikon raw"),
        ("a.xml", "<annotations><image/></annotations>", "CVAT"),
        ("a.json", {"a.jpg1": {"filename": "a.jpg", "regions": []}}, "VGG Image Annotator"),
        ("a.json", {"annotations": [{"image_id": 1, "bbox": [0, 0, 1, 1]}]}, "COCO file with no"),
        ("a.json", {"type": "instances"}, "no GeoJSON, COCO or LabelMe"),
        ("a.txt", "0 0.5 0.5 0.2 0.1\n", "YOLO file of boxes"),
    ],
)
def test_formats_that_are_not_read_are_named(sample, name, content, message):
    with pytest.raises(TorchrothError, match=f"{name}: .*{message}"):
        read(sample(name, content))


@pytest.mark.parametrize("limit", ["MAX_SHAPES", "MAX_TOTAL_POINTS"])
@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.dbf"])
def test_limits(sample, monkeypatch, name, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(TorchrothError, match="past the limit of 1"):
        read(sample(name), page="all")


def test_a_drawn_outline_keeps_its_plane_and_metadata(sample, tmp_path):
    corners = [[0, 0], [9, 0], [0, 9]]
    geometry = {"type": "Polygon", "coordinates": [corners], "plane": {"c": -1, "z": 2, "t": 5}}
    properties = {"metadata": {"replicate": "m1"}}
    feature = {"id": "PathAnnotationObject", "geometry": geometry, "properties": properties}
    (cloud,) = read(sample("a.json", feature)).clouds
    assert (cloud.name, cloud.attributes) == ("1", {"replicate": "m1", "frame": 5, "slice": 2})
    ImagejRoi.frompoints(corners, z=2, t=5).tofile(tmp_path / "a.roi")
    assert read(tmp_path / "a.roi").clouds[0].attributes == {"frame": 5, "slice": 2}
