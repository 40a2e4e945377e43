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
        signed: Whether the boundary has an inside and an outside. A ridge has not.
    """

    planes: Tensor
    stride: int
    signed: bool = True

    def across(self, points: Tensor, normals: Tensor, blend: Tensor | None = None) -> Tensor:
        """The evidence at `points` as a vector in the frame of the outward unit `normals`.

        Its length is the boundary's strength. It is real and positive where the boundary is of
        the right type and lies square to the normal. `blend` is a matrix that smooths precise
        samples along the last dimension first.
        """
        values = sample(
            self.planes, points / self.stride, "bilinear" if blend is None else "bicubic"
        )
        if blend is not None:
            values = values @ blend
        vectors = _vectors(values) * normals.conj()
        return vectors if self.signed else vectors * vectors.real.sign()


def quiet_spread(plane: Tensor) -> Tensor:
    """The standard deviation of zero-mean noise, read from the quietest quarter of a plane."""
    sizes = plane.flatten()[:: plane.numel() // 20_000 | 1].abs().sort().values
    return sizes[len(sizes) // 4] / 0.3186  # the lower quartile of |N(0, 1)|


def _vectors(values: Tensor) -> Tensor:
    if len(values) == 2:
        return torch.complex(values[0], values[1])
    mean, stretch, shear = values
    strength = (mean + torch.hypot(stretch, shear)).clamp(min=0)
    direction = torch.atan2(shear, stretch) / 2
    return torch.complex(strength * direction.cos(), strength * direction.sin())
