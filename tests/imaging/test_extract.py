"""Pictures with a known truth, through `extract`."""

import numpy as np
import pytest
import shapely
import torch
from scipy import ndimage
from skimage import data

from torchroth.errors import TorchrothError
from torchroth.experiments.rendered import cell_outlines, render
from torchroth.imaging.extract import CUT, extract
from torchroth.settings import BOUNDARIES, ImageSettings

RING = np.exp(1j * np.linspace(0, 2 * np.pi, 200, endpoint=False))


def draw(truths, width, boundary="falling", blur=1.0, noise=0.03):
    return render(truths, width, np.random.default_rng(0), boundary, blur, noise)


def grid(radius=10, side=2):
    return cell_outlines(np.random.default_rng(1), radius, side)


def clicks(truths):
    return {f"c{i}": (z.mean().real + 0.5, z.mean().imag - 0.5) for i, z in enumerate(truths)}


def polygon(truth):
    return shapely.Polygon(np.c_[truth.real, truth.imag])


def errors(cloud, truth):
    """Signed distances to the true boundary, positive outside."""
    shape = polygon(truth)
    sign = np.where(shapely.contains_xy(shape, *cloud.points.T), -1, 1)
    return sign * shapely.distance(shape.exterior, shapely.points(cloud.points))


def overlap(cloud, truth):
    found, shape = shapely.make_valid(shapely.Polygon(cloud.points)), polygon(truth)
    return found.intersection(shape).area / found.union(shape).area


@pytest.mark.parametrize("boundary", BOUNDARIES[:4])
@pytest.mark.parametrize("clicked", [True, False])
def test_each_boundary_type_is_recognised_and_located(boundary, clicked):
    truths, width = grid()
    picture = draw(truths, width, boundary)
    batch = extract(picture, name="cells", centres=clicks(truths) if clicked else None)
    assert f"boundary type {boundary} " in batch.notices[0]
    assert len(batch) == len(truths)
    for truth in truths:
        cloud = max(batch.clouds, key=lambda cloud: overlap(cloud, truth))
        assert overlap(cloud, truth) > 0.95
        assert abs(errors(cloud, truth).mean()) < 0.08
        assert (cloud.image, cloud.pixel_centred, cloud.flags) == ("cells", True, ())
    np.testing.assert_array_equal(batch.images["cells"], picture)


@pytest.mark.parametrize(("radius", "blur"), [(3, 0.7), (8, 2.0), (60, 1.0)])
def test_blur_does_not_shrink_a_disc_and_normals_are_radial(radius, blur):
    middle = (1.5 * radius + 10) * (1 + 1j)
    truth = middle + radius * RING
    picture = draw([truth], round(2 * middle.real), blur=blur, noise=0.01)
    (cloud,) = extract(picture, name="disc", centres=clicks([truth])).clouds
    assert len(cloud.points) >= 10
    assert abs(errors(cloud, truth).mean()) < 0.08
    turn = (cloud.points @ [1, 1j] - middle) * np.exp(-1j * cloud.angles)
    assert np.abs(np.angle(turn)).max() < 0.1


@pytest.mark.parametrize("noise_blur", [0.0, 1.5])
def test_errors_of_neighbouring_points_are_nearly_independent(noise_blur):
    truths, width = grid(14, 4)
    noise = ndimage.gaussian_filter(
        np.random.default_rng(2).normal(size=(width, width)), noise_blur
    )
    picture = draw(truths, width, blur=1.5, noise=0) + 0.05 * noise / noise.std()
    clouds = extract(picture, name="cells", centres=clicks(truths)).clouds
    residuals = np.concatenate([errors(*pair) for pair in zip(clouds, truths)])
    assert np.corrcoef(residuals[1:], residuals[:-1])[0, 1] < 0.35


@pytest.mark.parametrize("clicked", [True, False])
def test_touching_cells_keep_their_own_edges_and_leave_the_shared_wall_out(clicked):
    truths = [25 + 30j + 14 * RING, 50 + 30j + 14 * RING]
    batch = extract(draw(truths, 76), name="pair", centres=clicks(truths) if clicked else None)
    assert len(batch) == 2
    for cloud, truth in zip(sorted(batch.clouds, key=lambda c: c.points[:, 0].mean()), truths):
        assert np.abs(errors(cloud, truth)).max() < 1
        assert np.abs(cloud.points @ [1, 1j] - (37.5 + 30j)).min() > 3


def test_a_packed_colony_is_read_as_cells_and_not_as_its_bright_gaps():
    middles = [16 + 16j + 21 * (a + (b % 2) / 2 + 0.866j * b) for a in range(3) for b in range(4)]
    truths = [middle + 10 * RING for middle in middles]
    bodies = draw(truths, 86, noise=0)
    halo = (1 - bodies) * ndimage.gaussian_filter(bodies, 2.5)
    batch = extract(halo + 0.01 * draw([], 86, noise=1), name="colony")
    assert len(batch) == len(truths)
    assert min(max(overlap(cloud, z) for cloud in batch.clouds) for z in truths) > 0.75


def test_a_vacuole_and_a_brighter_pillar_are_not_taken_for_the_wall():
    cell, vacuole, pillar = 30 + 35j + 15 * RING, 32 + 33j + 6 * RING, 59 + 35j + 10 * RING
    picture = draw([cell], 76, "bright_ridge") + 0.4 * draw([vacuole], 76, noise=0)
    picture += 3 * draw([pillar], 76, "bright_ridge", noise=0)
    (cloud,) = extract(picture, name="trap", centres=clicks([cell])).clouds
    assert overlap(cloud, cell) > 0.9


def test_a_cell_cut_by_the_border_is_flagged_and_has_no_points_along_it():
    truths = [4 + 25j + 12 * RING, 40 + 25j + 12 * RING]
    cut, whole = extract(draw(truths, 60), name="edge", centres=clicks(truths)).clouds
    assert CUT in cut.flags and not whole.flags
    assert np.abs(errors(cut, truths[0])).max() < 0.6


@pytest.mark.parametrize("clicked", [True, False])
@pytest.mark.parametrize(
    "shape",
    [
        40 * RING.real + 5j * RING.imag,
        30 * RING * (1 + 0.3 * (RING**5).real),
        (30 + 8 * RING.real) * np.exp(1.8j * RING.imag) - 30,
    ],
    ids=["rod", "star", "crescent"],
)
def test_shapes_far_from_round(shape, clicked):
    truth = 55 + 55j + shape
    batch = extract(draw([truth], 110), name="odd", centres={"a": (55, 55)} if clicked else None)
    assert len(batch) == 1
    assert overlap(batch.clouds[0], truth) > 0.9


def test_rough_labels_are_refined_and_keep_their_numbers():
    truths, width = grid()
    rows, columns = np.indices((width, width))
    labels = sum(
        value * shapely.contains_xy(polygon(truth + 1.5).buffer(1.5), columns, rows)
        for value, truth in zip((3, 7, 20, 10**9), truths)
    )
    clouds = extract(draw(truths, width, "rising"), name="cells", labels=labels).clouds
    assert [cloud.name for cloud in clouds] == ["3", "7", "20", "1000000000"]
    assert min(overlap(*pair) for pair in zip(clouds, truths)) > 0.95


def test_clicks_on_nothing_get_a_reason_and_spare_the_rest():
    truth = 20 + 20j + 10 * RING
    centres = {"empty": (65.0, 65.0), "cell": (20.0, 20.0), "away": (500.0, 3.0)}
    empty, cell, away = extract(draw([truth], 90), name="one", centres=centres).clouds
    assert "no falling boundary" in empty.problem
    assert "outside the picture" in away.problem
    assert cell.problem is None and overlap(cell, truth) > 0.95


def test_every_coin_is_found():
    batch = extract(data.coins(), name="coins")
    areas = [shapely.Polygon(cloud.points).area for cloud in batch.clouds]
    assert [cloud.name for cloud in batch.clouds] == [str(n) for n in range(1, 25)]
    assert min(areas) > 900 and max(areas) < 3400


def test_units_of_brightness_and_missing_pixels_do_not_matter():
    truths, width = grid()
    picture = draw(truths, width)
    rescaled = 4000 * picture + 1e6
    rescaled[0, 0] = np.nan
    first, second = (extract(p, name="a", centres=clicks(truths)) for p in (picture, rescaled))
    assert "not finite" in second.notices[0]
    np.testing.assert_allclose(first.clouds[3].points, second.clouds[3].points, atol=0.02)


def test_settings_are_obeyed():
    outer, inner, faint = 40 + 40j + 30 * RING, 40 + 40j + 7 * RING, 100 + 100j + 14 * RING
    picture = draw([outer], 125) + draw([inner], 125) + 0.4 * draw([faint], 125)
    for radius, truth in ((5, inner), (30, outer)):
        settings = ImageSettings("falling", smoothing=1.5, radius=radius)
        batch = extract(picture, name="a", centres=clicks([outer]), settings=settings)
        assert overlap(batch.clouds[0], truth) > 0.8
        assert "as set; smoothing 1.5 px" in batch.notices[0]
    counts = [
        len(extract(picture, name="a", settings=ImageSettings(threshold=t))) for t in (0.1, 0.9)
    ]
    assert counts == [2, 1]


NOISE = np.random.default_rng(0).normal(size=(80, 80))


@pytest.mark.parametrize(
    ("picture", "given", "message"),
    [
        (np.ones((20, 20)), {}, "blank.*channel"),
        (np.full((20, 20), np.nan), {}, "blank"),
        (NOISE, {}, "no object was found.*image.radius"),
        (np.indices((40, 40))[0] > 20, {}, "no object was found"),
        (NOISE, {"centres": {"a": (40, 40)}}, "no object has a visible boundary"),
        (NOISE, {"centres": {"a": (400, 40)}}, "no centre lies in the picture"),
        (NOISE, {"labels": np.zeros((80, 80), int)}, "holds no object"),
        (NOISE, {"labels": np.ones((8, 80), int)}, r"labels \(8, 80\)"),
        (NOISE, {"labels": np.ones((80, 80), int), "centres": {"a": (4, 4)}}, "not both"),
        (NOISE[:3], {}, "at least 8 rows"),
    ],
)
def test_unusable_input_is_explained(picture, given, message):
    with pytest.raises(TorchrothError, match=f"^a.tif: .*{message}"):
        extract(picture, name="a.tif", **given)


@pytest.mark.parametrize(
    "setting", [{"boundary": "edge"}, {"threshold": 2}, {"smoothing": "wide"}, {"radius": np.nan}]
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(TorchrothError, match=f"image.{next(iter(setting))} is"):
        ImageSettings(**setting)


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_finds_the_same_cells():
    truths, width = grid()
    batch = extract(draw(truths, width), name="cells", centres=clicks(truths), device="cuda")
    assert min(overlap(*pair) for pair in zip(batch.clouds, truths)) > 0.95
