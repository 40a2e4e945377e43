"""A gap in a contour of pixels, and the straight sides that are none."""

import numpy as np
import pytest
from skimage.draw import line

from torchroth import read
from torchroth.inference.init.polygons import traced_polygons
from torchroth.inference.init.standardise import standardise

T = np.linspace(0, 2 * np.pi, 90, endpoint=False)
POINT = (18 + 5 * np.sin(T)) * np.cos(T) + 70j * np.sin(T)


def on_pixels(corners):
    """A row for each pixel along a polygon."""
    ends = np.column_stack([corners.real, corners.imag]).round().astype(int)
    lines = [line(*start, *end) for start, end in zip(ends, np.roll(ends, -1, axis=0))]
    return np.concatenate([(x + 1j * y)[:-1] for x, y in lines])


def compressed(z):
    steps = np.roll(z, -1) - z
    return z[np.abs(np.angle(steps / np.roll(steps, 1))) > 1e-9]


def cut(z, degrees):
    height = (z * np.exp(1j * np.radians(degrees))).imag
    is_kept = height < height.min() + 0.6 * np.ptp(height) + 1e-6
    start = np.flatnonzero(is_kept & ~np.roll(is_kept, 1))[0]
    return np.roll(z, -start)[: np.roll(is_kept, -start).argmin()]


def xy(z):
    return np.column_stack([z.real, z.imag])


def gap_ends(source):
    (cloud,) = read(source).clouds
    standard = standardise(cloud)
    (polygon,) = traced_polygons(cloud, standard)
    ends = polygon.vertices[polygon.missing | np.roll(polygon.missing, 1)]
    return np.sort((standard.centre + standard.size * ends).round(6))


@pytest.mark.parametrize("degrees", [0, 90, 45, -45, 8])
@pytest.mark.parametrize("pixel", [1, 0.25])
@pytest.mark.parametrize("is_closed", [False, True])
def test_a_cut_is_one_gap_in_any_direction(degrees, pixel, is_closed):
    arc = pixel * cut(on_pixels(POINT), degrees)
    for start in (0, 1, 40):
        for step in (1, -1):
            rows = np.roll(arc, start)[::step]
            rows = np.append(rows, rows[:1]) if is_closed else rows
            np.testing.assert_allclose(gap_ends(xy(rows)), np.sort(arc[[0, -1]]))


def test_a_shape_split_lengthwise_is_still_a_trace():
    arc = cut(POINT, 90)
    np.testing.assert_allclose(gap_ends(xy(arc)), np.sort(arc[[0, -1]].round(6)))


@pytest.mark.parametrize("degrees", [0, 90, 45])
def test_a_flat_side_is_no_gap_whether_its_run_is_listed_or_joined(degrees):
    flat = on_pixels(cut(on_pixels(POINT), degrees))
    joined = compressed(flat)
    assert np.abs(np.roll(joined, -1) - joined).max() > 30
    assert len(gap_ends(xy(flat))) == 0
    assert len(gap_ends(xy(joined))) == 0


def test_a_tilted_cut_of_a_compressed_contour_is_a_gap():
    arc = cut(compressed(on_pixels(POINT.real * 3 + 1j * POINT.imag)), 20)
    np.testing.assert_allclose(gap_ends(xy(np.append(arc, arc[0]))), np.sort(arc[[0, -1]]))


def test_a_small_cut_in_imagejs_coordinates_is_a_gap(tmp_path):
    whole = on_pixels(POINT)
    arc = np.roll(whole, -whole.imag.argmax())
    arc = arc[arc.imag < 62]
    np.savetxt(tmp_path / "cut.txt", xy(arc), "%d", "\t")
    np.savetxt(tmp_path / "whole.txt", xy(whole), "%d", "\t")
    np.testing.assert_allclose(gap_ends(tmp_path / "cut.txt"), np.sort(arc[[0, -1]]))
    assert read(tmp_path / "whole.txt").clouds[0].complete
