import numpy as np
import pytest
import torch
from outlines import ring
from scipy import special

from torchroth.analysis.regions import region_band, uncrossed_band
from torchroth.geometry.polygons import outward

CIRCLE = torch.exp(-2j * torch.pi * torch.arange(200).double() / 200)
ROWS = torch.arange(200)


def test_a_band_does_not_depend_on_where_each_draw_starts():
    radii = 1 + 0.1 * torch.from_numpy(special.ndtri((np.arange(400) + 0.5) / 400))
    polygons = torch.stack([r * CIRCLE.roll(7 * i) for i, r in enumerate(radii)])
    low, high = region_band(polygons, CIRCLE, ROWS)
    np.testing.assert_allclose(low, -0.196, atol=0.005)
    np.testing.assert_allclose(high, 0.196, atol=0.005)


def test_a_band_stops_at_the_middle_of_a_part_that_may_be_absent():
    polygons = torch.stack([CIRCLE, CIRCLE + 5] * 20)
    low, high = region_band(polygons, CIRCLE, ROWS)
    np.testing.assert_allclose(low, -1, atol=0.03)
    assert float(high[0]) == pytest.approx(5)
    assert float(high[100]) == pytest.approx(0, abs=1e-4)


def test_a_wide_band_is_cut_before_it_crosses_itself():
    bean = CIRCLE * (1 + 0.4 * (CIRCLE**3).real)
    wide = torch.ones(200).double()
    assert not ring((bean - wide * outward(bean)).numpy()).is_simple
    for end in uncrossed_band(bean, -wide, wide):
        assert ring((bean + end * outward(bean)).numpy()).is_simple
    narrow = uncrossed_band(bean, -wide / 50, wide / 50)
    assert torch.equal(torch.stack(narrow), torch.stack([-wide, wide]) / 50)
