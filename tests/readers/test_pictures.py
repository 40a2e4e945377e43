import imagecodecs
import numpy as np
import pandas as pd
import pytest
import shapely
import tifffile
from PIL import Image
from scipy import ndimage

from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers.contours import BORDER
from torchroth.readers.polygons import HOLE, PIECES
from torchroth.readers.read import read

Y, X = np.mgrid[:48, :64]
LABELS = (3 * (np.hypot(X - 15, Y - 20) < 9) + 7 * (np.hypot(X - 45, Y - 25) < 12)).astype(np.uint8)
NOISE = np.random.default_rng(0).integers(0, 65536, (2, 3, 48, 64), dtype=np.uint16)
PHOTO = (NOISE[0, 0] >> 12).astype(np.uint8) + np.uint8(100) * (LABELS > 0)


@pytest.fixture
def searches(monkeypatch):
    """Records what is handed to the boundary search, in its place."""
    calls = []

    def extract(picture, *, name, centres, labels, **others):
        calls.append(dict(picture=picture, centres=centres, labels=labels))
        clouds = tuple(Cloud(key, np.eye(2), image=name) for key in centres or ["1"])
        return PointBatch(clouds, {name: picture})

    monkeypatch.setattr("torchroth.imaging.extract.extract", extract)
    return calls


def save(path, array):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(array).save(path)
    return path


def palette_image(labels):
    image = Image.fromarray(labels).convert("P")
    image.putpalette([0, 0, 0] + [200, 10, 10] * 7)
    return image


@pytest.mark.parametrize(
    ("image", "names"),
    [
        (Image.fromarray(LABELS), ["3", "7"]),
        (Image.fromarray(LABELS * np.uint16(1000)), ["3000", "7000"]),
        (palette_image(LABELS), ["3", "7"]),
        (Image.fromarray(LABELS > 0), ["1", "2"]),
        (Image.fromarray(np.uint8(255) * (LABELS == 0)), ["1", "2"]),
        (Image.fromarray(np.uint8(255) * np.dstack([LABELS == 7, LABELS == 3, X < 0])), ["1", "2"]),
    ],
    ids=["8-bit", "16-bit", "palette", "1-bit", "black on white", "colours"],
)
def test_masks_and_labels_are_traced_between_pixels(tmp_path, image, names):
    image.save(tmp_path / "a.png")
    batch = read(tmp_path / "a.png")
    assert [cloud.name for cloud in batch.clouds] == names and list(batch.images) == ["a"]
    for cloud, value, centre in zip(batch.clouds, (3, 7), ([15, 20], [45, 25])):
        region = shapely.Polygon(cloud.points)
        assert cloud.complete and cloud.pixel_centred and cloud.image == "a"
        assert region.area == pytest.approx(np.sum(value == LABELS), rel=0.01)
        np.testing.assert_allclose(region.centroid.coords[0], centre, atol=0.05)


def test_holes_pieces_borders_and_specks():
    labels = LABELS.copy()
    labels[20, 15], labels[40:42, 5:7], labels[:6, 28:34], labels[45, 60] = 0, 7, 8, 9
    batch = read(labels)
    assert [cloud.flags for cloud in batch.clouds] == [(HOLE,), (PIECES,), (BORDER,), ()]
    assert "only 1" in batch.clouds[3].problem
    assert (
        "shape 3: has a hole" in batch.notices[1] and "shape 7: is in several" in batch.notices[2]
    )


def test_labels_that_are_mostly_specks_are_still_labels():
    labels, count = ndimage.label((LABELS > 0) | (NOISE[0, 0] < 3000))
    clouds = read(labels).clouds
    assert len(clouds) == count > 50 and sum(cloud.complete for cloud in clouds) == 2


def test_photographs_are_told_from_masks_unless_overridden(searches):
    blurred = ndimage.gaussian_filter(200.0 * (LABELS > 0), 1)
    photos = [
        PHOTO,
        PHOTO * (LABELS > 0),
        blurred,
        blurred.round(),
        PHOTO.repeat(4, 0).repeat(4, 1),
    ]
    for photo in photos:
        read(photo)
    read(LABELS, kind="image")
    assert len(searches) == 6
    assert len(read(PHOTO, kind="mask")) == 2 and len(searches) == 6


@pytest.mark.parametrize(
    "options", [{"compression": "lzw"}, {"byteorder": ">"}, {"bigtiff": True}, {"tile": (16, 16)}]
)
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_tiff_pixels_arrive_unchanged(tmp_path, searches, options, dtype):
    tifffile.imwrite(tmp_path / "a.tif", NOISE[:, 0].astype(dtype), **options)
    assert "has 2 pages" in read(tmp_path / "a.tif").notices[0]
    read(tmp_path / "a.tif", page=1)
    np.testing.assert_array_equal([call["picture"] for call in searches], NOISE[:, 0])


def test_channels_and_pages(tmp_path, searches):
    stack, colour = tmp_path / "stack.tif", tmp_path / "colour.png"
    tifffile.imwrite(stack, NOISE, imagej=True, metadata={"axes": "TCYX"})
    colour.write_bytes(imagecodecs.png_encode(np.dstack(NOISE[0])))
    read(stack, page=1, channel=2)
    read(colour, channel="green")
    read(colour)
    for call, expected in zip(searches, (NOISE[1, 2], NOISE[0, 1], NOISE[0].mean(0)), strict=True):
        np.testing.assert_allclose(call["picture"], expected)
    with pytest.raises(TorchrothError, match="no channel=3; it has 3"):
        read(stack, channel=3)


def test_a_folder_of_photographs_with_centres(tmp_path, searches):
    save(tmp_path / "a.png", PHOTO)
    save(tmp_path / "b.jpg", PHOTO)
    save(tmp_path / "blank.png", 0 * PHOTO)
    clicks = tmp_path / "clicks.csv"
    clicks.write_text("image,shape,x,y,group\na.png,1,15,20,u\nb,1,45,25,v\nb,2,?,1,v\nc,1,1,1,v\n")
    batch = read(tmp_path, centres=clicks, pixel_size=0.5)
    assert [(c.name, c.group, c.image) for c in batch.clouds] == [
        ("a/1", "u", "a"),
        ("b/1", "v", "b"),
        ("b/2", "v", "b"),
    ]
    assert [call["centres"] for call in searches] == [{"1": (15, 20)}, {"1": (45, 25)}]
    assert "line 4" in batch.clouds[2].problem and batch.clouds[0].pixel_size == (0.5, 0.5)
    assert "is blank" in batch.notices[0] and "no picture was found for c" in batch.notices[1]
    with pytest.raises(TorchrothError, match="`image` column"):
        read(tmp_path, centres=[[15, 20]])


@pytest.mark.parametrize(
    "centres", [[[15, 20]], (15, 20), {1: (15, 20)}, pd.DataFrame({"x": [15], "y": [20]})]
)
def test_centres_in_memory(searches, centres):
    read(PHOTO, centres=centres)
    assert searches[0]["centres"] == {"1": (15, 20)}
    with pytest.raises(TorchrothError, match="no input was read as one"):
        read(np.eye(2), centres=centres)


def test_rough_labels_are_paired_by_name(tmp_path, searches):
    for name, labels in (("a", LABELS), ("b", 2 * LABELS)):
        save(tmp_path / f"{name}_image.png", PHOTO)
        save(tmp_path / f"{name}_labels.png", labels)
    read(tmp_path, labels=tmp_path / "*_labels.png")
    read(PHOTO, labels=LABELS)
    np.testing.assert_array_equal([c["labels"] for c in searches], [LABELS, 2 * LABELS, LABELS])
    with pytest.raises(TorchrothError, match=r"\(40, 64\), but"):
        read(PHOTO, labels=LABELS[:40])


def test_a_photograph_is_searched_for_real():
    clouds = read(PHOTO, centres={"left": (15, 20), "right": (45, 25)}).clouds
    assert [cloud.name for cloud in clouds] == ["left", "right"]
    assert np.hypot(*(clouds[1].points - [45, 25]).T).mean() == pytest.approx(12, abs=1)
