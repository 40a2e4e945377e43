"""The tensor core: filters, outlines and the cyclic path."""

import itertools

import numpy as np
import pytest
import torch
from scipy import ndimage

from torchroth.geometry.polygons import resample
from torchroth.imaging import outlines
from torchroth.imaging.filters import Field, gaussian
from torchroth.imaging.paths import best_loop
from torchroth.imaging.refine import nearest_neighbour
from torchroth.imaging.scales import ScaleSpace


@pytest.mark.parametrize("order", [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0)])
def test_gaussian_derivatives_match_scipy(order):
    picture = np.random.default_rng(0).normal(size=(20, 30))
    expected = ndimage.gaussian_filter(picture, 1.5, order[::-1], mode="nearest")
    found = gaussian(torch.from_numpy(picture), 1.5, order)
    assert found.dtype == torch.float64
    np.testing.assert_allclose(found, expected * 1.5 ** sum(order), atol=1e-3)


@pytest.mark.parametrize("sigma", [1.0, 3.0, 8.0])
def test_shrunken_copies_keep_an_edge_in_place_and_its_strength(sigma):
    picture = (torch.arange(200) < 100.5).float().expand(60, -1)
    space = ScaleSpace(picture, "falling", sigma, tone=False)
    places = torch.linspace(90, 110, 201) + 30j
    strength = space.field(0).across(places, torch.ones_like(places), torch.eye(201)).real
    centre = (strength**4 * places.real).sum() / (strength**4).sum()
    assert centre == pytest.approx(100.5, abs=0.1)
    assert strength.max() / (space.toned.max() - space.toned.min()) == pytest.approx(0.4, abs=0.05)


def test_best_loop_matches_exhaustive_search():
    generator = torch.Generator().manual_seed(0)
    bonus = torch.rand(20, 6, 4, generator=generator)
    bonus[:, 0, 1] += 10  # a bin that every good loop visits, which makes the run-in exact
    tolls = torch.tensor([[0.2, 0.0, 0.2]])
    found = best_loop(torch.zeros(20, 6, 4, dtype=torch.complex64), bonus, 0 * tolls, tolls)
    loops = torch.tensor(list(itertools.product(range(4), repeat=6)))
    moves = (loops - loops.roll(1, 1)).abs()
    totals = bonus[:, torch.arange(6), loops].sum(-1) - 0.2 * moves.sum(1) - 99 * (moves > 1).sum(1)
    assert torch.equal(found, loops[totals.argmax(1)])


def test_outline_geometry_on_circles():
    ring = outlines.circle(64, torch.zeros(1, dtype=torch.float64))
    shapes = torch.stack([5 * ring, 12 + 5 * ring])
    np.testing.assert_allclose(outlines.radii(shapes), 5, rtol=1e-3)
    np.testing.assert_allclose(outlines.curvature(shapes), 0.2, rtol=1e-3)
    np.testing.assert_allclose(outlines.normals(shapes)[1], ring, atol=1e-9)
    np.testing.assert_allclose(outlines.smooth(shapes, 3), shapes, atol=0.02)
    distance, closing, _ = nearest_neighbour(shapes)
    assert (distance[0, 0], closing[0, 0]) == pytest.approx((2, -1))


@pytest.mark.parametrize("orders", [[(1, 0), (0, 1)], [(2, 0), (0, 2), (1, 1)]])
def test_the_core_stays_on_its_device_and_reads_no_values(orders):
    picture = torch.empty(24, 24, device="meta")
    field = Field(torch.stack([gaussian(picture, 1.0, order) for order in orders]), 1)
    shapes = outlines.smooth(resample(outlines.circle(8, picture).expand(3, -1), 8), 3)
    normals = outlines.normals(shapes)[..., None]
    evidence = field.across(shapes[..., None] + normals * picture[0, :5], normals)
    path = best_loop(evidence, evidence.real, picture[:1, :3], picture[:1, :3])
    assert (path.device.type, path.shape) == ("meta", (3, 8))
    assert nearest_neighbour(shapes)[0].is_meta
