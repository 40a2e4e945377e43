"""Kinds of picture in which the strongest edge is not the objects', and what the user can add."""

import numpy as np
import pytest
import shapely
import torch
from scipy import ndimage, spatial
from skimage import segmentation
from torch.utils._python_dispatch import TorchDispatchMode

from torchroth.errors import TorchrothError
from torchroth.experiments.rendered import cell_outlines, render
from torchroth.imaging.examples import Examples, learn
from torchroth.imaging.extract import extract
from torchroth.imaging.kinds import other_kinds
from torchroth.inference.setup.planning import make_plan
from torchroth.settings import Model

RING = np.exp(1j * np.linspace(0, 2 * np.pi, 200, endpoint=False))


def draw(truths, width, boundary="falling", blur=1.0, noise=0.03):
    return render(truths, width, np.random.default_rng(0), boundary, blur, noise)


def corners(truth):
    return np.c_[truth.real, truth.imag]


def overlaps(batch, truths):
    """Each true outline's IoU with the cloud that suits it best."""
    found = shapely.make_valid([shapely.Polygon(cloud.points) for cloud in batch.clouds])[:, None]
    true = np.array([shapely.Polygon(corners(truth)) for truth in truths])
    shared = shapely.area(shapely.intersection(found, true))
    return (shared / (shapely.area(found) + shapely.area(true) - shared)).max(0)


def label_image(truths, width):
    rows, columns = np.indices((width, width))
    each = (shapely.contains_xy(shapely.Polygon(corners(z)), columns, rows) for z in truths)
    return sum(number * inside for number, inside in enumerate(each, 1))


def test_cells_that_share_their_walls_fill_the_picture():
    rng = np.random.default_rng(0)
    rows, columns = np.mgrid[-1:8, -1:7]
    seeds = np.c_[(15 * columns + 7.5 * (rows % 2)).ravel(), 13 * rows.ravel()]
    seeds = seeds + rng.normal(0, 1, seeds.shape)
    cells = spatial.KDTree(seeds).query(np.moveaxis(np.indices((80, 80))[::-1], 0, -1))[1]
    walls = ndimage.gaussian_filter(1.0 * segmentation.find_boundaries(cells), 1)
    batch = extract(rng.normal(-walls, 0.05), name="tissue")
    assert "dark_ridge" in batch.notices[0]
    whole = {cell for cell, seed in enumerate(seeds) if ((seed > 8) & (seed < 71)).all()}
    areas = {}
    for cloud in batch.clouds:
        x, y = cloud.points.mean(0).round().astype(int)
        areas[cells[y, x]] = shapely.Polygon(cloud.points).area
    assert len(areas) == len(batch)
    for cell in whole:
        assert areas[cell] == pytest.approx((cells == cell).sum(), rel=0.2)


@pytest.mark.parametrize("clicked", [True, False])
def test_rods_side_by_side_are_not_one_colony(clicked):
    rod = shapely.LineString([(0, -22), (0, 22)]).buffer(5).exterior.coords @ np.array([1, 1j])
    middles = [50 + 50j + (11.5 * k + 3j * (k % 2)) * np.exp(0.4j) for k in range(-2, 3)]
    truths = [middle + rod * np.exp(0.4j) for middle in middles]
    centres = {str(k): (z.real, z.imag) for k, z in enumerate(middles)} if clicked else None
    batch = extract(draw(truths, 100, "rising", blur=1.3), name="rods", centres=centres)
    assert len(batch) == 5 and overlaps(batch, truths).min() > 0.7  # blur widens the gaps


def test_a_bright_scale_bar_does_not_outvote_faint_dark_particles():
    truths, width = cell_outlines(np.random.default_rng(1), 6, 4)
    picture = np.pad(draw(truths, width, "rising", noise=0.1), ((0, 20), (0, 0)), "symmetric")
    picture[-20:] = np.random.default_rng(2).normal(0, 0.1, (20, width))
    picture[-14:-7, 30:80] = 4
    batch = extract(picture, name="particles")
    assert len(batch) == 16 and overlaps(batch, truths).min() > 0.8


def test_a_stain_that_grey_hides_is_found_in_colour():
    truths, width = cell_outlines(np.random.default_rng(1), 9, 2)
    rng = np.random.default_rng(2)
    shading = 3 * ndimage.gaussian_filter(rng.normal(size=(width, width)), 3)
    colours = draw(truths, width, noise=0)[..., None] * [-0.5, 0, 0.5] + shading[..., None]
    colours = rng.normal(colours, 0.02)
    batch = extract(colours.mean(-1), name="stain", colours=colours)
    assert len(batch) == 4 and overlaps(batch, truths).min() > 0.9
    assert "channels weighted" in batch.notices[0]


def test_confidence_falls_for_an_object_unlike_the_rest_and_doubt_is_voiced():
    truths, width = cell_outlines(np.random.default_rng(1), 9, 3)
    picture = draw(truths[1:], width) + 0.3 * draw([truths[0].mean() + 5 * RING], width, noise=0)
    centres = {str(k): (z.mean().real, z.mean().imag) for k, z in enumerate(truths)}
    batch = extract(picture, name="cells", centres=centres)
    odd, *usual = (cloud.attributes["confidence"] for cloud in batch.clouds)
    assert 1 - odd > 10 * (1 - min(usual)) and min(usual) > 0.9
    assert all(cloud.ordered for cloud in batch.clouds) and len(batch.notices) == 1

    clouds = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(width, width)), 2)
    notice = extract(clouds, name="texture", centres=centres).notices[-1]
    assert "doubtful" in notice and "`examples`" in notice and "segmenter" in notice


def test_grains_of_any_brightness_have_a_mixed_boundary():
    rng = np.random.default_rng(0)
    seeds = 24 * np.indices((5, 5)).reshape(2, -1).T + rng.normal(12, 2, (25, 2))
    grains = spatial.KDTree(seeds).query(np.moveaxis(np.indices((120, 120))[::-1], 0, -1))[1]
    tones = np.add.outer(2 * np.arange(5), np.arange(5)).ravel() % 5
    picture = rng.normal(ndimage.gaussian_filter(1.0 * tones[grains], 1), 0.05)
    batch = extract(picture, name="grains", centres=dict(zip(map(str, range(25)), seeds)))
    assert "boundary type mixed" in batch.notices[0]
    for grain in (6, 7, 8, 11, 12, 13):
        area = shapely.Polygon(batch.clouds[grain].points).area
        assert area == pytest.approx((grains == grain).sum(), rel=0.15)


def test_spines_are_not_taken_for_objects():
    star = 26 * RING * np.exp(0.28 * (RING**9).real)
    truths = [45 + 45j + star, 125 + 50j + 1j * star, 80 + 125j - star]
    batch = extract(draw(truths, 170), name="stars")
    assert len(batch) == 3 and overlaps(batch, truths).min() > 0.8
    assert "so few objects" in batch.notices[-1]


def test_only_a_gap_that_the_examples_avoid_makes_another_kind():
    rng = np.random.default_rng(0)
    one, floors = rng.normal(size=(60, 1)), np.array([0.1])
    two, likely = np.r_[one[:30], one[30:] - 9], np.ones(60, bool)
    assert not other_kinds(one, likely, np.sort(one, 0)[28:33], floors).any()
    assert not other_kinds(two, likely, two[27:32], floors).any()
    assert not other_kinds(two, likely, two[:1], floors).any()
    np.testing.assert_array_equal(other_kinds(two, likely, two[:5], floors), np.arange(60) >= 30)


def test_no_median_is_taken_along_a_dimension():
    """On CUDA its indices are not deterministic, which torch warns of."""
    truths, width = cell_outlines(np.random.default_rng(1), 9, 2)
    called = set()

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            called.add(str(func))
            return func(*args, **(kwargs or {}))

    with Record():
        extract(draw(truths, width), name="cells", labels=label_image(truths, width))
    assert called and not called & {"aten.median.dim", "aten.nanmedian.dim"}


def two_kinds(seed):
    """Four faint rimmed cells among twelve strong dark discs."""
    truths, width = cell_outlines(np.random.default_rng(seed), 8, 4)
    wanted = truths[::5]
    others = [z for k, z in enumerate(truths) if k % 5]
    picture = 0.5 * draw(wanted, width, "bright_ridge") + draw(others, width, "rising", noise=0)
    return picture, wanted


def test_examples_pick_the_rarer_kind_in_another_picture_and_set_the_margin():
    picture, wanted = two_kinds(1)
    drawn = [("a", corners(z + (z - z.mean()) / abs(z - z.mean()))) for z in wanted]
    look = learn([Examples("first", picture, drawn)])
    assert look.look.boundary == "bright_ridge" and look.margin == pytest.approx(1, abs=0.2)
    picture, wanted = two_kinds(2)
    batch = extract(picture, name="second", examples=look)
    grown = [z + (z - z.mean()) / abs(z - z.mean()) for z in wanted]
    assert len(batch) == 4 and overlaps(batch, grown).min() > 0.9
    with pytest.raises(TorchrothError, match="third: has 3 channels, but the examples"):
        extract(picture, name="third", colours=np.stack([picture] * 3, -1), examples=look)


@pytest.mark.parametrize(
    ("outline", "message"),
    [(400 + 9 * RING, "example a lies outside"), (20 + 20j + 0.1 * RING, "example a is too thin")],
)
def test_a_useless_example_is_named(outline, message):
    with pytest.raises(TorchrothError, match=f"^first: the {message}"):
        learn([Examples("first", draw([20 + 20j + 9 * RING], 40), [("a", corners(outline))])])


def test_good_masks_stay_and_a_stray_one_among_them_moves():
    truths, width = cell_outlines(np.random.default_rng(1), 14, 3)
    stray = truths[0].mean() + 1.3 * (truths[0] - truths[0].mean())
    picture = draw(truths[:-1], width, noise=0.1)  # the last mask has nothing under it
    batch = extract(picture, name="cells", labels=label_image([stray, *truths[1:]], width))
    assert [cloud.attributes["moved"] > 0 for cloud in batch.clouds] == [True] + [False] * 8
    assert overlaps(batch, truths).min() > 0.9


@pytest.mark.parametrize(("radius", "degree"), [(4, 16), (12, 32)])
def test_a_population_has_no_more_harmonics_than_its_objects_have_points(radius, degree):
    truths, width = cell_outlines(np.random.default_rng(0), radius, 3)
    centres = {str(i): (z.mean().real, z.mean().imag) for i, z in enumerate(truths)}
    batch = extract(draw(truths, width), name="cells", centres=centres)
    assert make_plan(batch, Model(), torch.device("cpu")).frame.degrees[-1] == degree
