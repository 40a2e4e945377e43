"""Pages, series and calibration."""

import numpy as np
import pytest
import shapely
import tifffile
from PIL import Image

from torchroth.errors import TorchrothError
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures import load_picture
from torchroth.readers.read import read


def frames(count):
    """Label 5 starts at column 2 + frame. Label 9 is only in frame 0."""
    stack = np.zeros((count, 20, 30), "u2")
    for frame in range(count):
        stack[frame, 2:9, 2 + frame : 9 + frame] = 5
    stack[0, 11:18, 5:12] = 9
    return stack


def frame_of(cloud):
    return round(shapely.Polygon(cloud.points).centroid.x - 5)


LAYOUTS = {
    "as colours": dict(photometric="rgb", planarconfig="separate"),
    "plain": dict(photometric="minisblack", metadata=None),
    "imagej": dict(imagej=True, metadata={"axes": "TYX"}),
    "imagej past 4 GB": dict(imagej=True, truncate=True, byteorder=">", metadata={"axes": "TYX"}),
    "ome": dict(ome=True, photometric="minisblack", metadata={"axes": "ZYX"}),
}


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_frame_can_be_read(tmp_path, layout, count):
    tifffile.imwrite(path := tmp_path / "a.tif", frames(count), **LAYOUTS[layout])
    first = read(path)
    assert [cloud.name for cloud in first.clouds] == ["5", "9"]
    assert any(f"has {count} pages" in notice for notice in first.notices)
    assert [(c.name, frame_of(c)) for c in read(path, page=2).clouds] == [("5", 2)]
    movie = read(path, page="all")
    assert [cloud.name for cloud in movie.clouds][:4] == ["0/5", "0/9", "1/5", "2/5"]
    last = movie.clouds[-1]
    assert last.attributes == {"image": f"a/{count - 1}", "frame": count - 1, "label": 5}
    assert frame_of(last) == count - 1
    assert last.image in movie.images and len(movie.images) == count


def test_a_blank_frame_is_skipped():
    stack = frames(5)
    stack[1] = 0
    batch = read(stack, page="all")
    assert [cloud.attributes["frame"] for cloud in batch.clouds] == [0, 0, 2, 3, 4]
    assert any("page 1: was skipped" in notice for notice in batch.notices)


def test_series_with_channels_and_their_own_calibration(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as tiff:
        for number, (size, unit) in enumerate([(0.5, "µm"), (250, "nm")]):
            metadata = {"axes": "CYX"}
            for axis in "XY":
                metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": unit}
            tiff.write(frames(5)[1 + 2 * number :][:2], metadata=metadata)
    notices = " ".join(read(path).notices)
    assert "has 2 series" in notices and "0.5 by 0.5 µm" in notices
    clouds = read(path, page="all", channel=1, pixel_size="file").clouds
    assert [(c.attributes["series"], frame_of(c)) for c in clouds] == [(0, 2), (1, 4)]
    assert [cloud.pixel_size[0] for cloud in clouds] == pytest.approx([0.5, 0.25])


def test_ome_opens_no_other_file(tmp_path):
    tifffile.imwrite(tmp_path / "b.ome.tif", frames(3)[2], metadata={"axes": "YX"})
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as other:
        uuid = other.ome_metadata.split('UUID="')[1].split('"')[0]
        link = f'PlaneCount="1"><UUID FileName="b.ome.tif">{uuid}</UUID></TiffData>'
        xml = other.ome_metadata.replace(uuid, "urn:uuid:0").replace('PlaneCount="1"/>', link)
    tifffile.imwrite(tmp_path / "a.tif", frames(3)[1], description=xml, metadata=None)
    assert link in xml and frame_of(read(tmp_path / "a.tif").clouds[0]) == 1


@pytest.mark.parametrize("unit", ["um", "micron", "\\u00B5m"])
def test_imagej_calibration(tmp_path, unit):
    options = dict(imagej=True, resolution=(5, 2), metadata={"unit": unit})
    tifffile.imwrite(path := tmp_path / "a.tif", frames(1)[0], **options)
    batch = read(path)
    assert "0.2 by 0.5 µm" in batch.notices[0] and batch.clouds[0].pixel_size == (1, 1)
    assert read(path, pixel_size="file").clouds[0].pixel_size == (0.2, 0.5)


def test_a_scan_states_its_scale_and_other_input_does_not(tmp_path):
    Image.fromarray(frames(1)[0]).save(tmp_path / "a.png", dpi=(254, 254))
    assert read(tmp_path / "a.png", pixel_size="file").clouds[0].pixel_size == pytest.approx(
        (0.1, 0.1)
    )
    for source in (frames(1)[0], np.eye(3, 2)):
        with pytest.raises(TorchrothError, match="states no"):
            read(source, pixel_size="file")


def test_a_photograph_keeps_its_colours_upright(tmp_path):
    photo = np.random.default_rng(0).integers(0, 256, (20, 30, 3), dtype="u1")
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(photo)).save(tmp_path / "a.png", exif=exif)
    planes = dict(photometric="rgb", planarconfig="separate", metadata=None)
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(photo, -1, 0), **planes)
    for name in ("a.png", "a.tif"):
        picture = load_picture(tmp_path / name, ReadOptions(), [])
        np.testing.assert_array_equal(picture.colours, photo)
        np.testing.assert_allclose(picture.grey, photo.mean(axis=-1))


@pytest.mark.parametrize("axis", [1, 3])
def test_a_networks_stack_with_one_channel(axis):
    batch = read(np.expand_dims(frames(3), axis), page="all")
    assert [cloud.name for cloud in batch.clouds] == ["0/5", "0/9", "1/5", "2/5"]


def test_a_stack_that_is_cut_short_gets_a_notice_and_logs_nothing(tmp_path, caplog):
    for frame in frames(5):
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True, metadata=None)
    data = (tmp_path / "a.tif").read_bytes()
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        end = tiff.pages[3].offset
    (tmp_path / "a.tif").write_bytes(data[:end])
    batch = read(tmp_path / "a.tif", page="all")
    assert len(batch.images) == 3 and not caplog.records
    assert any("may be damaged" in notice for notice in batch.notices)
