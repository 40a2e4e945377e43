"""The levels of a fitted curve, as the variance that each gives to the curve's harmonics.

Here and in `inference`, plane vectors are complex numbers, and a curve is its Fourier
coefficients in the order k = 0, -1, 1, -2, 2, ... An *outline* is a curve without k = 0.
"""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth.geometry import harmonic_gains, harmonic_orders

LEAST_GAIN = 0.01
SINGLE_BANDS = 48  # higher harmonics share their variance with their neighbours
BAND_RATIO = 1.1


@cache
def highest_harmonic(degree: int) -> int:
    """The last harmonic that a fitted curve of this degree keeps."""
    return int((harmonic_gains(degree) > LEAST_GAIN).sum()) - 1


def degrees_up_to(degree: int) -> tuple[int, ...]:
    """1, ..., degree / 16, degree / 4, degree: each level reaches twice as far as the last."""
    return (1,) if degree == 1 else (*degrees_up_to(max(degree // 4, 1)), degree)


def gains(degree: int, harmonics: int) -> Tensor:
    """`(2 harmonics + 1,)` how much of each harmonic of the control points reaches the curve."""
    return pad(harmonic_gains(degree), (0, harmonics))[harmonic_orders(harmonics).abs()]


def with_centre(outline: Tensor) -> Tensor:
    """An outline as a curve centred on the origin."""
    return pad(outline, (1, 0))


def resized(curve: Tensor, harmonics: int) -> Tensor:
    """Cut to this many harmonics, or padded with zeros."""
    return pad(curve, (0, 2 * harmonics + 1 - curve.shape[-1]))


class Levels:
    """What the degrees fix (paper, sections 2.3 and 2.5).

    Attributes:
        orders: `(2K + 1,)` the harmonics of a curve.
        band: `(2K + 1,)` the band that each falls in.
        sizes: `(bands,)` the number of harmonics in each.
        spectra: `(levels, bands)` the variance of a harmonic's real part, when a level's
            deformations displace the curve by one in x and in y. The centre has none.
    """

    def __init__(self, degrees: Sequence[int], device: torch.device | str = "cpu") -> None:
        self.degrees = tuple(degrees)
        self.harmonics = highest_harmonic(self.degrees[-1])
        orders = harmonic_orders(self.harmonics).double()
        wide = (orders.abs() / SINGLE_BANDS).log() / math.log(BAND_RATIO) + SINGLE_BANDS
        self.band = orders.abs().where(orders.abs() <= SINGLE_BANDS, wide.ceil()).long()
        self.sizes = self.band.bincount().double()
        squares = torch.stack([gains(n, self.harmonics) ** 2 * (orders != 0) for n in degrees])
        spectra = self.band_sums(squares / squares.sum(-1, keepdim=True)) / self.sizes
        self.orders, self.band = orders.to(device), self.band.to(device)
        self.sizes, self.spectra = self.sizes.to(device), spectra.to(device)

    def __len__(self) -> int:
        return len(self.degrees)

    def band_sums(self, values: Tensor) -> Tensor:
        """`(..., 2K + 1)` to `(..., bands)`."""
        totals = values.new_zeros((*values.shape[:-1], len(self.sizes)))
        return totals.index_add_(-1, self.band, values)

    def each(self, bands: Tensor, harmonics: int | None = None) -> Tensor:
        """`(..., bands)` to the first harmonics."""
        return bands.index_select(-1, self.band[: None if harmonics is None else 2 * harmonics + 1])


@cache
def levels_of(degrees: tuple[int, ...]) -> Levels:
    """On the CPU, and shared."""
    with torch.inference_mode(False):
        return Levels(degrees)
