"""Masks whose values or patches are not one object each."""

import numpy as np
import pytest
import shapely
from PIL import Image
from scipy import ndimage
from skimage import segmentation, transform

from torchroth.readers.polygons import PIECES
from torchroth.readers.read import read

Y, X = np.mgrid[:100, :150]
CENTRES = [(24, 26), (72, 22), (122, 28), (30, 72), (78, 74), (124, 76)]
LABELS = sum(
    n * (np.hypot((X - x) / (11 + n), (Y - y) / (17 - n)) < 1)
    for n, (x, y) in enumerate(CENTRES, 1)
)
AREAS = np.bincount(LABELS.ravel())[1:]


def colony(seed):
    """Five cells that press on each other."""
    seeds = np.random.default_rng(seed).uniform(-4, 4, (5, 2))
    seeds += [(50, 35), (78, 33), (104, 38), (62, 62), (92, 64)]
    distances = np.array([np.hypot(X - x, Y - y) for x, y in seeds])
    return (1 + distances.argmin(axis=0)) * (distances.min(axis=0) < 21)


def areas(batch):
    return sorted(shapely.Polygon(c.points).area for c in batch.clouds)


def about(values, rel=0.01):
    return pytest.approx(sorted(values), rel=rel)


def said(batch, text):
    return any(text in notice for notice in batch.notices)


@pytest.mark.parametrize(
    "classes",
    [(1, 1, 2, 2, 3, 3), (5, 5, 5, 5, 5, 2), (80, 160) * 3, (1, 255) * 3, (1, 1, 1, 2, 3, 4)],
)
def test_each_piece_of_a_class_is_a_shape_in_that_group(classes):
    mask = np.array([0, *classes], "u1")[LABELS]
    batch = read(mask)
    assert areas(batch) == about(AREAS) and not any(cloud.flags for cloud in batch.clouds)
    assert sorted(int(cloud.group) for cloud in batch.clouds) == sorted(classes)
    assert len(read(mask, kind="labels")) == len(set(classes))


def test_classes_in_colour():
    colours = np.array([(0, 0, 0), *[(200, 0, 0), (0, 90, 0)] * 3], "u1")
    batch = read(colours[LABELS])
    assert areas(batch) == about(AREAS)
    assert {cloud.group for cloud in batch.clouds} == {"200 0 0", "0 90 0"}


def test_one_object_that_is_hidden_in_its_middle_is_no_class():
    batch = read(np.where(abs(X - 24) < 2, 0, LABELS))
    assert [cloud.name for cloud in batch.clouds] == list("123456")
    assert batch.clouds[0].flags == (PIECES,)


@pytest.mark.parametrize(
    ("inside", "value", "width"),
    [
        (LABELS, 255, 1),
        (LABELS, 65535, 5),
        (LABELS > 0, 255, 3),
        (LABELS > 0, 2, 2),
        (255 * (LABELS > 0), 128, 2),
    ],
)
def test_a_band_round_the_objects_is_void(inside, value, width):
    band = ndimage.binary_dilation(inside, iterations=width) & (LABELS == 0)
    batch = read(np.where(band, value, inside))
    assert areas(batch) == about(AREAS) and said(batch, "void")


def test_a_white_patch_is_void_only_among_low_labels():
    assert areas(read(np.where(LABELS == 6, 255, LABELS))) == about(AREAS[:5])
    assert areas(read(np.where(LABELS == 6, 255, 40 * LABELS))) == about(AREAS)
    assert areas(read(np.where(LABELS == 6, 255, LABELS), kind="labels")) == about(AREAS)


def test_a_cytoplasm_round_its_nucleus_is_no_border():
    radii = np.hypot(X - 70, Y - 50)
    assert len(read(2 * (radii < 30) - (radii < 15))) == 2


@pytest.mark.parametrize("seed", range(4))
def test_cells_that_a_watershed_line_parts(seed):
    labels = colony(seed)
    labels[
        ndimage.grey_dilation(labels, footprint=ndimage.generate_binary_structure(2, 1)) > labels
    ] = 0
    assert areas(read(labels > 0)) == about(np.bincount(labels.ravel())[1:])


def test_a_thin_diagonal_stalk_still_joins_its_ends():
    mask = np.eye(40, dtype=bool)
    mask[:12, :12] = mask[-12:, -12:] = True
    assert len(read(np.pad(mask, 20))) == 1


@pytest.mark.parametrize("mode", ["inner", "thick"])
@pytest.mark.parametrize("page", [0, 255])
def test_a_picture_of_outlines(mode, page):
    labels = colony(0)
    labels[np.hypot(X - 16, Y - 80) < 13] = 6
    lines = segmentation.find_boundaries(labels, mode=mode)
    batch = read(np.where(lines, 255 - page, page).astype("u1"))
    rel = 0.03 if mode == "inner" else 0.16  # a thick line lies half outside its object
    assert areas(batch) == about(np.bincount(labels.ravel())[1:], rel)
    assert said(batch, "drawn outlines")


def test_a_mesh_that_fills_the_picture_gives_the_cells_that_the_border_cuts_too():
    cells = 1 + (X + 10) // 35 + 10 * ((Y + 10) // 30)
    batch = read(segmentation.find_boundaries(cells))
    assert len(batch) == 20 and sum(not cloud.flags for cloud in batch.clouds) == 6


def test_small_labels_that_touch_are_no_fringes():
    for seed in range(20):
        random = np.random.default_rng(seed)
        seeds = np.zeros((60, 60), int)
        seeds.flat[random.choice(seeds.size, 150, replace=False)] = np.arange(1, 151)
        batch = read(segmentation.expand_labels(seeds, random.uniform(2, 4)), kind="labels")
        assert len(batch) == 150 and not said(batch, "interpolation")


@pytest.mark.parametrize("method", [Image.BILINEAR, Image.BICUBIC, Image.LANCZOS])
@pytest.mark.parametrize("factor", [2, 3])
def test_labels_that_were_resized_with_interpolation(method, factor):
    image = Image.fromarray(LABELS.astype("u1")).resize((150 * factor, 100 * factor), method)
    batch = read(np.asarray(image))
    assert [cloud.name for cloud in batch.clouds] == list("123456") and said(batch, "interpolation")
    assert areas(batch) == about(factor**2 * AREAS, 0.06)


def test_fractions_from_interpolation_are_pointed_out_and_can_be_mended():
    resized = transform.rescale(LABELS[:50].astype(float), 2).round(6)
    assert said(read(resized), "interpolation")
    assert areas(read(resized, kind="labels")) == about(4 * AREAS[:3], 0.04)


@pytest.mark.parametrize("shade", [0, 60])
@pytest.mark.parametrize(
    "strip", [X < 5, (Y > 94) | (X > 146), (Y < 3) | (X < 2) | (X > 145), Y > 96 - X / 60]
)
def test_a_page_is_no_object_whatever_lies_along_its_edge(strip, shade):
    page = np.where(strip, shade, 255 * (LABELS == 0)).astype("u1")
    batch = read(page)
    whole = [cloud for cloud in batch.clouds if not cloud.flags]
    assert sorted(shapely.Polygon(cloud.points).area for cloud in whole) == about(AREAS)
    assert said(batch, "255 (white) as the background")
