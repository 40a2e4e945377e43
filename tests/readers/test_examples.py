"""`examples` and `labels` through `read`, with the real search."""

import numpy as np
import pandas as pd
import pytest
import shapely
import tifffile
from PIL import Image
from roifile import ImagejRoi, roiwrite

from torchroth import TorchrothError, read
from torchroth.experiments.rendered import cell_outlines, render


def scene(seed):
    """A photograph of dim cells among bright ones, and the dim ones' corners and labels."""
    rng = np.random.default_rng(seed)
    truths, width = cell_outlines(rng, 7, 3)
    order = rng.permutation(9)
    dim, bright = [truths[k] for k in order[:4]], [truths[k] for k in order[4:]]
    picture = 0.3 * render(dim, width, rng, noise=0) + render(bright, width, rng, noise=0.02)
    corners = [np.c_[z.real, z.imag] for z in dim]
    inside = [
        shapely.contains_xy(shapely.Polygon(c), *np.indices(picture.shape)[::-1]) for c in corners
    ]
    labels = sum(number * each for number, each in enumerate(inside, 1)).astype(np.uint8)
    return picture.astype(np.float32), corners, labels


FIRST, SECOND = scene(0), scene(1)


def assert_found(batch, image, corners):
    found = [shapely.Polygon(c.points) for c in batch.clouds if c.image == image]
    assert len(found) == len(corners)
    for truth in map(shapely.Polygon, corners):
        assert max(p.intersection(truth).area / p.union(truth).area for p in found) > 0.85


def as_rois(folder, **position):
    rois = [ImagejRoi.frompoints(c + 0.5, name=str(k), **position) for k, c in enumerate(SECOND[1])]
    roiwrite(folder / "cell_10_RoiSet.zip", rois[:3])
    return folder / "cell_10_RoiSet.zip"


def as_mask(folder):
    Image.fromarray(np.where(SECOND[2] < 4, SECOND[2], 0)).save(folder / "cell_10_labels.png")
    return folder / "cell_10_labels.png"


def as_table(folder):
    parts = (
        pd.DataFrame(c, columns=["x", "y"]).assign(shape=k) for k, c in enumerate(SECOND[1][:3])
    )
    return pd.concat(parts).assign(image="cell_10.tif")


@pytest.mark.parametrize(
    "drawn", [as_rois, as_mask, as_table, lambda _: {"cell_10": SECOND[1][:3]}]
)
def test_examples_on_one_picture_serve_the_folder_and_are_not_input(tmp_path, drawn):
    tifffile.imwrite(tmp_path / "cell_1.tif", FIRST[0])
    tifffile.imwrite(tmp_path / "cell_10.tif", SECOND[0])
    batch = read(tmp_path, examples=drawn(tmp_path))
    assert len(batch) == 8
    assert_found(batch, "cell_1", FIRST[1])
    assert_found(batch, "cell_10", SECOND[1])
    assert any("5 objects of another" in notice for notice in batch.notices)


def test_examples_lie_on_the_frame_that_they_name(tmp_path):
    stack = np.stack([FIRST[0], SECOND[0]])
    tifffile.imwrite(tmp_path / "movie.tif", stack, photometric="minisblack")
    batch = read(tmp_path / "movie.tif", page="all", examples=as_rois(tmp_path, position=1))
    assert_found(batch, "movie/0", FIRST[1])
    with pytest.raises(TorchrothError, match="lacks the page of the example 0"):
        (tmp_path / "cell_10_RoiSet.zip").unlink()
        read(tmp_path / "movie.tif", page="all", examples=as_rois(tmp_path, position=7))


def test_unnamed_examples_lie_on_the_first_picture():
    batch = read({"a": FIRST[0], "b": SECOND[0]}, examples=FIRST[1])
    assert_found(batch, "b", SECOND[1])
    assert any("laid on the first" in notice for notice in batch.notices)


@pytest.mark.parametrize(
    ("source", "examples", "message"),
    [
        (FIRST[0], SECOND[0], "looks like a photograph"),
        (FIRST[0], FIRST[2][:, :90], r"has \(rows, columns\) \(97, 90\)"),
        (FIRST[0], [FIRST[1][0] + 500], "lies outside the picture"),
        (FIRST[0], {"p": FIRST[2], "q": FIRST[2]}, "were drawn on p, q"),
        (FIRST[1], FIRST[1], "no input is one"),
        (np.random.default_rng(0).normal(size=(97, 97)), FIRST[1], "no boundary is visible"),
    ],
)
def test_examples_that_cannot_serve_are_explained(source, examples, message):
    with pytest.raises(TorchrothError, match=message):
        read(source, examples=examples)


def test_good_labels_are_read_as_the_masks_that_they_are():
    refined, plain = read(FIRST[0], labels=FIRST[2]), read(FIRST[2])
    for cloud, mask in zip(refined.clouds, plain.clouds, strict=True):
        np.testing.assert_array_equal(cloud.points, mask.points)
        assert cloud.attributes["moved"] == 0 and cloud.attributes["confidence"] > 0.5


def test_a_centre_keeps_its_columns_beside_the_confidence():
    centres = pd.DataFrame([c.mean(0) for c in FIRST[1]], columns=["x", "y"]).assign(dose=2.0)
    batch = read(FIRST[0], centres=centres, covariates=["dose"])
    assert all({"dose", "confidence"} <= set(cloud.attributes) for cloud in batch.clouds)
