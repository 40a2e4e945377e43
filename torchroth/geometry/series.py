"""Fourier series as `(..., 2K + 1)` complex coefficients, which is how a fit holds its curves."""

import torch
from torch import Tensor

from torchroth.geometry.fourier import harmonic_orders, waves


def fourier_basis(harmonics: int, t: Tensor) -> Tensor:
    """`(*batch, T, 2K + 1)` the matrix of `fourier_curve` at `t` `(*batch, T)`: `exp(ikt)`."""
    orders = harmonic_orders(harmonics, t.device)
    table = waves(harmonics, t).mT
    sines = table.index_select(-1, harmonics + orders.abs()) * orders.sign()
    return torch.complex(table.index_select(-1, orders.abs()), sines)


def on_grid(curves: Tensor, count: int, derivative: int = 0) -> Tensor:
    """`fourier_curve` at `count` evenly spaced t from zero, by a fast Fourier transform."""
    orders = harmonic_orders(curves.shape[-1] // 2, curves.device)
    if derivative:
        curves = curves * (1j * orders) ** derivative
    spectrum = curves.new_zeros((*curves.shape[:-1], count))
    if count < len(orders):
        return torch.fft.ifft(spectrum.index_add_(-1, orders % count, curves), norm="forward")
    spectrum[..., : len(orders) // 2 + 1] = curves[..., ::2]
    spectrum[..., count - len(orders) // 2 :] = curves[..., 1::2].flip(-1)
    return torch.fft.ifft(spectrum, norm="forward")


def grid_sums(values: Tensor, harmonics: int) -> Tensor:
    """The adjoint of `on_grid`: for each k, the sum over the nodes of `values exp(-ikt)`."""
    orders = harmonic_orders(harmonics, values.device)
    return torch.fft.fft(values).index_select(-1, orders % values.shape[-1])
