"""Columns from a shape's picture, folders and file."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile

from torchroth import TorchrothError, read
from torchroth.data.digest import input_digest
from torchroth.output.exports.planes import stack_names

FIELDS = ["ctrl/007/f1", "ctrl/NA/f1", "drug/007/f2"]


def labels():
    picture = np.zeros((20, 40), np.uint8)
    picture[4:14, 4:14] = 3
    picture[4:14, 22:34] = 8
    return picture


def column(batch, heading):
    """For each picture, by its first shape."""
    return [cloud.attributes[heading] for cloud in batch.clouds[::2]]


@pytest.fixture
def plate(tmp_path):
    for field in FIELDS:
        path = tmp_path / "plate" / f"{field}.tif"
        path.parent.mkdir(parents=True)
        tifffile.imwrite(path, labels())
    return tmp_path / "plate"


def test_shapes_from_pictures_have_an_image_and_a_label(plate):
    batch = read(plate)
    assert column(batch, "image") == FIELDS
    assert [cloud.attributes["label"] for cloud in batch.clouds] == [3, 8] * 3
    nested = read({"a": {"m": labels()}, "b": {"m": labels()}})
    assert column(nested, "image") == ["a/m", "b/m"]


def test_those_columns_leave_a_run_known_for_its_own(plate):
    batch = read(plate)
    bare = tuple(replace(cloud, attributes={}, implied=()) for cloud in batch.clouds)
    assert input_digest(batch) == input_digest(replace(batch, clouds=bare))
    assert input_digest(batch) != input_digest(read(plate, folders=["treatment"]))


def test_numbered_pictures_are_not_taken_for_the_pages_of_a_stack():
    batch = read({"well/1": labels()})
    assert stack_names(batch.clouds, batch.images) == {"well/1": "well/1"}


def test_folders_give_the_group_and_the_replicate(plate):
    chosen = {"group": "well", "replicate": "file"}
    batch = read(plate, folders=["treatment", "well"], columns=chosen)
    assert column(batch, "treatment") == ["ctrl", "ctrl", "drug"]
    assert [cloud.group for cloud in batch.clouds[::2]] == ["007", "NA", "007"]
    assert [cloud.replicate for cloud in batch.clouds[::2]] == FIELDS
    assert list(batch.clouds[0].attributes) == ["image", "label", "treatment", "well", "file"]


@pytest.mark.parametrize("part", ["drug", "drug/*/*.tif", "drug/007/f2.tif"])
def test_a_part_of_a_plate_has_the_same_levels(plate, part):
    cloud = read(plate / part, folders="group/replicate").clouds[0]
    assert (cloud.group, cloud.replicate) == ("drug", "007")


def test_a_file_in_too_few_folders_is_named(plate):
    tifffile.imwrite(plate / "drug" / "stray.tif", labels())
    batch = read(plate, folders=["treatment", "well"])
    assert column(batch, "well") == ["007", "NA", "007", None]
    assert any("stray.tif: in too few folders to have a well" in each for each in batch.notices)


def test_tables_of_points_are_grouped_by_their_files(tmp_path):
    for name in ("wt", "dose 0.5"):
        (tmp_path / f"{name}.csv").write_text("x,y\n0,0\n4,0\n0,3\n")
    batch = read(tmp_path, columns={"group": "file"})
    assert [cloud.group for cloud in batch.clouds] == ["dose 0.5", "wt"]
    table = pd.DataFrame({"File name": ["wt.csv", "dose 0.5.csv"], "n": [1, 2]})
    assert [cloud.attributes["n"] for cloud in read(tmp_path, metadata=table).clouds] == [2, 1]


def test_masks_and_annotations_are_grouped_by_any_column(plate, tmp_path):
    assert [cloud.group for cloud in read(plate, columns={"group": "image"}).clouds[::2]] == FIELDS
    ring = {"type": "Polygon", "coordinates": [[[0, 0], [400, 0], [0, 300], [0, 0]]]}
    path = tmp_path / "a.geojson"
    path.write_text(json.dumps({"type": "Feature", "geometry": ring, "properties": {"zone": "b"}}))
    (cloud,) = read(path, columns={"group": "zone"}).clouds
    assert (cloud.group, cloud.attributes) == ("b", {"zone": "b"})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": {"group": "well"}}, "columns.group=well is not a column.* image, label"),
        ({"columns": {"group": 0}}, "columns.group=0 is not a column"),
        ({"folders": ["well", "well"]}, "a heading of its own"),
        ({"folders": [1]}, "must list headings"),
    ],
)
def test_what_cannot_be_honoured_is_refused(plate, options, cause):
    with pytest.raises(TorchrothError, match=cause):
        read(plate, **options)


def test_folders_need_files():
    with pytest.raises(TorchrothError, match="not read from files"):
        read(labels(), folders=["well"])


@pytest.mark.parametrize("spelling", ["{}", "{}.tif", "D:\\scans\\{}.TIF"])
def test_a_table_beside_the_pictures_may_spell_their_paths_in_any_way(plate, spelling):
    table = pd.DataFrame({"Image": map(spelling.format, FIELDS), "n": [1, 2, 3]})
    table.to_csv(plate / "map.csv", index=False)
    batch = read(plate, metadata=plate / "map.csv")
    assert column(batch, "n") == [1, 2, 3]
    assert not any("map.csv" in notice for notice in batch.notices)


def test_a_bare_name_that_recurs_between_folders_is_named(plate):
    batch = read(plate, metadata=pd.DataFrame({"image": ["f1.tif", "f2.tif"], "n": [1, 2]}))
    assert column(batch, "n") == [1, 1, 2]
    assert any("(image 'f1.tif') each match files in several" in each for each in batch.notices)


@pytest.mark.parametrize("heading", ["label", "shape"])
def test_one_cell_is_found_by_its_picture_and_label(plate, heading):
    table = pd.DataFrame({"image": ["drug/007/f2"], heading: [8], "phase": ["M"]})
    found = [cloud.attributes["phase"] for cloud in read(plate, metadata=table).clouds]
    assert found == [None] * 5 + ["M"]


def test_a_stacks_name_matches_all_its_pages(tmp_path):
    path = tmp_path / "movie_cp_masks.tif"
    tifffile.imwrite(path, np.stack([labels()] * 2), imagej=True, metadata={"axes": "TYX"})
    table = pd.DataFrame({"image": ["1.tif", "movie.tif"], "n": [1, 2]})
    assert column(read(path, page="all", metadata=table), "n") == [2, 2]
