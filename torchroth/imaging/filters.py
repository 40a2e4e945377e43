"""Gaussian derivatives of a picture, and the boundary evidence that they give.

Throughout `torchroth.imaging` a point or a vector is the complex number `x + iy`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

TINY = 1e-12


def gaussian(picture: Tensor, sigma: float, order: tuple[int, int] = (0, 0)) -> Tensor:
    """Blur `(rows, columns)` and differentiate `order` times in (x, y), per `sigma` pixels."""
    reach = math.ceil(4 * sigma)
    u = torch.arange(-reach, reach + 1, dtype=picture.dtype, device=picture.device) / sigma
    bell = torch.softmax(-0.5 * u**2, 0)
    kernels = (bell, u * bell, (u**2 - (u**2 * bell).sum()) * bell)
    rows, columns = picture.shape
    padded = functional.pad(picture[None], (reach,) * 4, mode="replicate")[0]
    # Sums of shifted copies: several times faster on a CPU than a one-channel convolution.
    across = padded.new_zeros(rows + 2 * reach, columns)
    for shift, weight in enumerate(kernels[order[0]]):
        across.addcmul_(padded[:, shift : shift + columns], weight)
    result = torch.zeros_like(picture)
    for shift, weight in enumerate(kernels[order[1]]):
        result.addcmul_(across[shift : shift + rows], weight)
    return result


def sample(planes: Tensor, points: Tensor, mode: str = "bilinear") -> Tensor:
    """Interpolate `(C, rows, columns)` at complex `points`; the border's values continue."""
    rows, columns = planes.shape[-2:]
    scale = planes.new_tensor([2 / max(columns - 1, 1), 2 / max(rows - 1, 1)])
    grid = torch.view_as_real(points).reshape(1, 1, -1, 2) * scale - 1
    values = functional.grid_sample(planes[None], grid, mode, "border", align_corners=True)
    return values.reshape(len(planes), *points.shape)


@dataclass(frozen=True)
class Field:
    """The evidence for one type of boundary at one scale.

    Attributes:
        planes: The signed gradient (2 planes) or Hessian (3 planes), every `stride` pixels.
    """

    planes: Tensor
    stride: int

    def across(self, points: Tensor, normals: Tensor, mode: str = "bilinear") -> Tensor:
        """The evidence at `points` as a vector in the frame of the outward unit `normals`.

        Its length is the boundary's strength. It is real and positive where the boundary is of
        the right type and lies square to the normal.
        """
        values = sample(self.planes, points / self.stride, mode)
        vectors = _vectors(values) * normals.conj()
        if len(values) == 2:
            return vectors
        return vectors * vectors.real.sign()  # a ridge looks the same from both sides

    def noise(self) -> Tensor:
        """The standard deviation of the evidence in the quieter parts of the picture."""
        plane = self.planes[0].flatten()
        plane = plane[:: max(1, len(plane) // 20_000) | 1].abs().sort().values
        ridge_gain = 1 if len(self.planes) == 2 else math.sqrt(1.5)
        return plane[len(plane) // 4] / 0.3186 * ridge_gain  # the lower quartile of |N(0, 1)|


def _vectors(values: Tensor) -> Tensor:
    if len(values) == 2:
        return torch.complex(values[0], values[1])
    mean, stretch, shear = values
    strength = (mean + torch.hypot(stretch, shear)).clamp(min=0)
    direction = torch.atan2(shear, stretch) / 2
    return torch.complex(strength * direction.cos(), strength * direction.sin())


class ScaleSpace:
    """A picture's fields at scales `finest * sqrt(2) ** level`, each built when first used."""

    def __init__(self, picture: Tensor, finest: float, growth: float) -> None:
        """`growth` is the blur that suits an object, as a share of its radius."""
        self.picture, self.finest, self.growth = picture, finest, growth
        self._halvings = [picture]
        self._planes: dict[tuple[int, bool], Field] = {}

    def sigma(self, level: int) -> float:
        return self.finest * 2 ** (level / 2)

    def levels(self, radii: Tensor) -> Tensor:
        """The level that suits objects of these radii."""
        return (2 * (radii * self.growth / self.finest).clamp(min=1).log2()).round().long()

    def holds(self, points: Tensor, margin: float = 0.0) -> Tensor:
        """Whether points lie at least `margin` inside the outermost pixel centres."""
        rows, columns = self.picture.shape
        x, y = points.real, points.imag
        return (
            (x >= margin) & (y >= margin) & (x <= columns - 1 - margin) & (y <= rows - 1 - margin)
        )

    def derivatives(self, sigma: float, *orders: tuple[int, int]) -> tuple[Tensor, int]:
        """Derivatives at any scale, and their stride: wide blurs are taken on a smaller copy."""
        halvings = max(0, math.floor(math.log2(sigma / 1.4)))
        while len(self._halvings) <= halvings:
            self._halvings.append(gaussian(self._halvings[-1], 1.0)[::2, ::2])
        stride = 2**halvings
        remaining = math.sqrt(sigma**2 - (stride**2 - 1) / 3) / stride
        small, gain = self._halvings[halvings], sigma / stride / remaining
        planes = [gaussian(small, remaining, order) * gain ** sum(order) for order in orders]
        return torch.stack(planes), stride

    def field(self, boundary: str, level: int) -> Field:
        key = (level, boundary.endswith("ridge"))
        if key not in self._planes:
            if key[1]:
                (xx, yy, xy), stride = self.derivatives(self.sigma(level), (2, 0), (0, 2), (1, 1))
                planes = torch.stack([(xx + yy) / 2, (xx - yy) / 2, xy])
            else:
                planes, stride = self.derivatives(self.sigma(level), (1, 0), (0, 1))
            self._planes[key] = Field(planes, stride)
        field = self._planes[key]
        return field if boundary in ("rising", "dark_ridge") else Field(-field.planes, field.stride)

    def across(
        self, boundary: str, levels: Tensor, points: Tensor, normals: Tensor, mode: str = "bilinear"
    ) -> Tensor:
        """`Field.across`, with one level for each index of the first dimension."""
        evidence = torch.empty_like(points)
        for level in levels.unique().tolist():
            rows = levels == level
            facing = normals[rows] if len(normals) > 1 else normals
            evidence[rows] = self.field(boundary, level).across(points[rows], facing, mode)
        return evidence

    def noise(self, boundary: str, levels: Tensor) -> Tensor:
        distinct, index = levels.unique(return_inverse=True)
        return torch.stack([self.field(boundary, k).noise() for k in distinct.tolist()])[index]
