"""The forms in which a fit evaluates and grows curves, against the functions that users import."""

import pytest
import torch

from torchroth import geometry
from torchroth.geometry.series import fourier_basis, grid_sums, on_grid
from torchroth.model.cascade import Cascade
from torchroth.process import presets


def normal(*size):
    return torch.randn(size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("count", [5, 32])
def test_the_grid_its_adjoint_and_the_basis_are_those_of_fourier_curve(count):
    pairs = normal(3, 9, 2)
    curves = torch.view_as_complex(pairs)
    t = torch.arange(count).double() * (2 * torch.pi / count)
    for derivative in (0, 1):
        expected = torch.view_as_complex(geometry.fourier_curve(pairs, t, derivative))
        torch.testing.assert_close(on_grid(curves, count, derivative), expected)
    torch.testing.assert_close(curves @ fourier_basis(4, t).T, on_grid(curves, count))
    torch.testing.assert_close(grid_sums(expected, 4), expected @ fourier_basis(4, t).conj())


def test_a_fit_grows_the_levels_that_the_shape_process_does():
    process = presets.moon(dtype=torch.float64)
    noise = normal(2, process.noise_size)
    levels = Cascade(process.degrees).grow([d.flatten(-2) for d in process.deformations(noise)])
    found = [torch.view_as_real(level.control) for level in levels]
    torch.testing.assert_close(found, process.levels(noise))
