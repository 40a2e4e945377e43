"""Masks as people have them: which value is the background, and what each object is called."""

import numpy as np
import pytest
import shapely
import tifffile
from PIL import Image, ImageOps
from scipy import ndimage
from skimage import measure

from torchroth.errors import TorchrothError
from torchroth.readers.contours import trace_objects
from torchroth.readers.pictures import patches
from torchroth.readers.polygons import HOLE, polygon_cloud
from torchroth.readers.read import read

Y, X = np.mgrid[:60, :90]


def oval(x, y, a, b):
    return np.hypot((X - x) / a, (Y - y) / b) < 1


LABELS = 1 * oval(18, 18, 12, 9) + 2 * oval(62, 22, 16, 13) + 3 * oval(35, 46, 10, 8)
AREAS = np.bincount(LABELS.ravel())[1:].tolist()
LEAF = oval(45, 28, 32, 18)


def areas(batch):
    return {c.name: shapely.Polygon(c.points).area for c in batch.clouds if not c.problem}


def about(values):
    return pytest.approx(values, rel=0.01, abs=2)


def said(batch, text):
    return any(text in notice for notice in batch.notices)


def draw_objects(rng):
    """Up to four ovals on the page, or one that fills a tight crop."""
    if rng.random() < 0.2:
        mask = (
            np.abs(X / 45 - 0.99) ** (power := rng.uniform(2, 5)) + np.abs(Y / 30 - 0.98) ** power
        )
        return mask < 1
    places = rng.permutation([(22, 15), (67, 15), (22, 45), (67, 45)])[: rng.integers(1, 5)]
    return sum(oval(*place, rng.uniform(5, 20), rng.uniform(5, 13)) for place in places) > 0


def write_mask(rng, mask, folder):
    """Store a mask in a random manner."""
    form = rng.choice(["1", "L", "I;16", "P", "RGB", "RGBA", "LA", "key", "u1", "u2", "f4", "nan"])
    white = {"1": 1, "I;16": 65535, "u2": rng.choice([1, 4095, 65535]), "f4": 1}.get(form, 255)
    ink = 0 if rng.random() < 0.5 else white
    pixels = np.where(mask, ink, white - ink).astype(float)
    stray = np.zeros_like(mask)
    if white > 1:
        stray.flat[rng.integers(mask.size, size=rng.choice([0, 1, 12]))] = True
        pixels[stray] = rng.choice([1, white - 1, *rng.integers(2, white - 1, 2)], stray.sum())
    opacity = mask * rng.choice([90, 255])
    if form in ("RGBA", "LA"):  # what is transparent may hold anything
        pixels[~mask] = rng.choice([ink, white - ink, *rng.integers(0, 256, 2)], (~mask).sum())
        pixels = np.dstack([pixels] * (len(form) - 1) + [opacity])
    elif form == "RGB":
        pixels = np.dstack([pixels, pixels, np.where(mask, rng.choice([ink, 99]), pixels)])
    elif form == "nan":
        pixels[~mask] = np.nan
    orientation = int(rng.integers(1, 9))
    order = Image.fromarray(np.arange(mask.size, dtype="i4").reshape(mask.shape))
    order.getexif()[274] = {6: 8, 8: 6}.get(orientation, orientation)  # the turn that undoes it
    stored = pixels.reshape(mask.size, *pixels.shape[2:])[
        np.asarray(ImageOps.exif_transpose(order))
    ]
    if form in ("u1", "u2", "f4", "nan"):
        stored, tags = stored.astype(form.replace("nan", "f4")), [(274, "H", 1, orientation)]
        tifffile.imwrite(folder / "mask.tif", stored, extratags=tags)
        return folder / "mask.tif"
    image = Image.fromarray(stored.astype({"1": bool, "I;16": "u2"}.get(form, "u1")))
    exif = Image.Exif()
    exif[274] = orientation
    key = {"transparency": int(white - ink)} if form == "key" else {}
    (image.convert("P") if form == "P" else image).save(folder / "mask.png", exif=exif, **key)
    return folder / "mask.png"


def check_drawn_mask(seed, folder):
    """Whether the objects were found; if they were not, a message must name the doubt."""
    rng = np.random.default_rng(seed)
    mask = draw_objects(rng)
    batch = read(write_mask(rng, mask, folder), kind=rng.choice(["auto", "mask"]))
    regions = [shapely.Polygon(cloud.points) for cloud in batch.clouds if not cloud.problem]
    found = sorted((region.area, *region.centroid.coords[0]) for region in regions)
    drawn = sorted((r.area, *r.centroid[::-1]) for r in measure.regionprops(measure.label(mask)))
    is_right = len(found) == len(drawn) and all(
        any(abs(a - b) < 4 + 0.01 * a and np.hypot(x - u, y - v) < 0.5 for b, u, v in found)
        for a, x, y in drawn
    )
    assert is_right or said(batch, "in doubt"), (seed, found, drawn, batch.notices)
    return is_right


def test_any_way_of_storing_a_mask_gives_the_drawn_objects_or_names_the_doubt(tmp_path):
    assert np.mean([check_drawn_mask(seed, tmp_path) for seed in range(200)]) > 0.97


def test_a_tight_crop_may_lose_one_corner():
    crop = LEAF[11:35, 14:60]
    assert list(areas(read(255 * ~crop)).values()) == about([crop.sum()])


def test_a_white_page_with_a_scale_bar_or_a_frame():
    page = np.uint8(255) * ~LEAF
    page[54:57, 5:35] = 128
    assert list(areas(read(page)).values()) == about([LEAF.sum(), 90])
    batch = read(np.pad(page, 1))
    assert list(areas(batch).values()) == about([LEAF.sum(), 90])
    assert said(batch, "255 (white) as the background")
    margin = np.pad(np.dstack([page] * 3 + [255 + 0 * page]), [(9, 9), (9, 9), (0, 0)])
    assert list(areas(read(margin)).values()) == about([LEAF.sum(), 90])


@pytest.mark.parametrize("suffix", ["png", "jpg"])
@pytest.mark.parametrize("page", [0, 255])
def test_drawn_lines_are_part_of_their_object(tmp_path, page, suffix):
    pixels = np.dstack([np.where(LEAF, 255 - page, page)] * 3).astype("u1")
    pixels[LEAF & ~oval(45, 28, 30, 16)] = 0, 255, 255
    pixels[LEAF & (abs(X - 45) <= 1)] = 0, 0, 255
    Image.fromarray(pixels).save(tmp_path / f"a.{suffix}", quality=92)
    assert areas(read(tmp_path / f"a.{suffix}", kind="mask")) == about({"1": LEAF.sum()})


def test_the_background_can_be_set():
    half = np.uint8(255) * (X > 30)
    assert said(read(half), "in doubt")
    for background, area in ((255, 31 * 60), ("white", 31 * 60), ("black", 59 * 60), (0, 59 * 60)):
        assert areas(read(half, background=background)) == about({"1": area})
    with pytest.raises(TorchrothError, match="no pixel has background=7"):
        read(half, background=7)
    with pytest.raises(TorchrothError, match=r"^background=grey"):
        read(half, background="grey")


@pytest.mark.parametrize(
    "values",
    [
        (0, 10, 20, 30),
        (np.nan, 4, 5, 6),
        (-1, 0, 1, 2),
        (255, 0, 1, 2),
        (1, 2, 3, 9),
        (0, -32768, -5, 7),
        (0, 0.5, 1.5, 2),
        (0, 1, 2**40, 3),
    ],
)
def test_labels_keep_their_values(values):
    expected = {str(value): area for value, area in zip(values[1:], AREAS)}
    assert areas(read(np.array(values)[LABELS])) == about(expected)


def test_a_lone_label_a_mosaic_and_unlabelled_pixels():
    assert list(areas(read(7 * LEAF))) == ["7"]
    assert len(read(1 + X // 30 + 3 * (Y // 20), kind="labels")) == 9
    for mark in (-1, np.nan):
        for outside in ((X > 80) & (Y > 50), ~oval(44, 30, 45, 32) & (LABELS == 0)):
            assert areas(read(np.where(outside, mark, LABELS))) == about(dict(zip("123", AREAS)))


def test_a_cutout_is_its_opaque_part():
    photo = np.random.default_rng(0).integers(0, 256, (60, 90, 3))
    batch = read(np.dstack([photo, 255 * LEAF]).astype("u1"))
    assert areas(batch) == about({"1": LEAF.sum()}) and said(batch, "cut-out")


@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_layers_of_masks_are_objects(count):
    layers = np.dstack([oval(20 + 9 * n, 30, 8 + n, 12) for n in range(count)])
    batch = read(layers)
    assert list(areas(batch).values()) == about(layers.sum(axis=(0, 1)).tolist())
    assert [cloud.attributes["layer"] for cloud in batch.clouds] == list(range(count))
    assert list(areas(read(np.dstack([LEAF] * 3)))) == ["1"]
    assert len(read(np.dstack([np.roll(LABELS, n, axis=1) for n in range(3)]))) == 9


@pytest.mark.parametrize("delimiter", ["\t", ","])
def test_a_picture_saved_as_text(tmp_path, delimiter):
    np.savetxt(tmp_path / "a.txt", LABELS, "%d", delimiter)
    assert areas(read(tmp_path / "a.txt")) == about(dict(zip("123", AREAS)))


@pytest.mark.parametrize("blur", [0.5, 1, 3])
def test_contours_are_those_of_marching_squares(blur):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(50, 70)), blur)
    labels = measure.label(field > 0.1 * field.std(), connectivity=2)
    for cloud, region in zip(trace_objects(labels, ""), measure.regionprops(labels), strict=True):
        filled = ndimage.binary_fill_holes(labels == region.label)
        assert bool(cloud.problem) == (filled.sum() < 5)
        if not cloud.problem:
            (ring,) = measure.find_contours(np.pad(filled, 1), 0.5, fully_connected="high")
            assert np.array_equal(cloud.points, polygon_cloud("", [ring[:, ::-1] - 1]).points)
            assert (HOLE in cloud.flags) == (filled.sum() > region.area)


def test_a_large_picture_is_judged_where_its_objects_are(monkeypatch):
    monkeypatch.setattr(patches, "_MOST_JUDGED", 3000)
    margin = ((200, 0), (0, 0))
    assert list(areas(read(np.pad(LABELS, margin))).values()) == about(AREAS)
    photograph = np.pad(LABELS + np.random.default_rng(0).normal(0, 0.1, LABELS.shape), margin)
    assert not patches.is_segmented(photograph)
