import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import draw
from skimage import measure as regions

from torchroth.analysis.bands import interval, mean_outline, normal_offsets, trace
from torchroth.analysis.measures import measure, solidity
from torchroth.legacy.relabelling import Similarity, procrustes

BEAN = torch.tensor([0.3 + 0.2j, 1, 0.25j, 0.2, 0.05, 0.05j, 0], dtype=torch.complex128)


def test_measures_agree_with_scikit_image():
    polygon = trace(BEAN, 2000).numpy() * 300 + 500 * (1 + 1j)
    mask = draw.polygon2mask((1100, 1100), np.column_stack([polygon.imag, polygon.real]))
    [theirs], ours = (
        regions.regionprops(mask.astype(int)),
        {k: v[0] for k, v in measure(BEAN[None]).items()},
    )
    for name, power in (
        ("area", 2),
        ("axis_major_length", 1),
        ("axis_minor_length", 1),
        ("eccentricity", 0),
    ):
        assert ours[name] * 300**power == pytest.approx(theirs[name], rel=2e-3)
    assert [ours["centroid_y"] * 300 + 500, ours["centroid_x"] * 300 + 500] == pytest.approx(
        theirs.centroid, abs=0.1
    )
    assert ours["perimeter"] * 300 == pytest.approx(
        np.abs(polygon - np.roll(polygon, 1)).sum(), rel=1e-4
    )
    assert solidity(trace(BEAN[None]))[0] == pytest.approx(theirs.solidity, abs=5e-3)


def test_bands_see_where_curves_lie_and_not_how_t_runs():
    generator = torch.Generator().manual_seed(0)
    radius = 1 + 0.01 * torch.randn(2000, generator=generator).double()
    phase = 0.15 * torch.randn(2000, generator=generator).double().clamp(-2.5, 2.5)
    circles = torch.stack([0 * radius, torch.polar(radius, phase), 0 * radius], -1)
    outline, start = mean_outline(trace(circles))
    low, high = interval(normal_offsets(trace(circles), outline, start))
    assert outline.abs().numpy() == pytest.approx(1, abs=2e-3)
    assert (high - low).numpy() == pytest.approx(2 * 1.96 * 0.01, rel=0.06)


@given(st.floats(0.2, 5), st.floats(-3, 3), st.floats(-3, 3))
def test_procrustes_undoes_a_similarity_and_a_change_of_start(scale, rotation, phase):
    factor = torch.tensor(scale * np.exp(1j * rotation))
    moved = Similarity(factor, torch.tensor(phase), torch.tensor(2 - 1j))(BEAN)
    assert (procrustes(moved, BEAN)(moved) - BEAN).abs().max() < 0.01
