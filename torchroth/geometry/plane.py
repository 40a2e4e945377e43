"""Arithmetic on `(..., 2)` vectors, in real dtypes so that it compiles and survives autocast."""

import torch
from torch import Tensor


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype`, or float32 in place of a half-precision type, which cannot hold an angle."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, shielded from autocast and TF32, whose few bits move an outline by pixels."""
    device = left.device.type
    if device == "cuda" and left.dtype == right.dtype == torch.float32:
        # TF32's switch is global and acts again on the way back, but neither touches doubles.
        return (left.double() @ right.double()).float()
    if device != "meta" and torch.is_autocast_enabled(device):
        with torch.autocast(device, enabled=False):
            return left @ right
    return left @ right


def quarter_turn(vectors: Tensor) -> Tensor:
    """Turn anticlockwise by a right angle: a clockwise curve's tangent becomes its normal."""
    return torch.stack([-vectors[..., 1], vectors[..., 0]], -1)


def multiply(vectors: Tensor, factors: Tensor) -> Tensor:
    """The product as complex numbers: a rotation, where a factor has length one."""
    return vectors * factors[..., :1] + quarter_turn(vectors) * factors[..., 1:]


def conjugate(vectors: Tensor) -> Tensor:
    """Reflect in the x axis: as a factor of length one, the opposite rotation."""
    return torch.stack([vectors[..., 0], -vectors[..., 1]], -1)


def direction(angles: Tensor) -> Tensor:
    """The unit vectors at these angles from the x axis."""
    return torch.stack([angles.cos(), angles.sin()], -1)


def cross(first: Tensor, second: Tensor) -> Tensor:
    """Positive where `second` lies anticlockwise of `first`."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def length(vectors: Tensor) -> Tensor:
    """Euclidean length, with a gradient of zero at the zero vector."""
    return torch.linalg.vector_norm(vectors, dim=-1)


def divide(numerator: Tensor, denominator: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """The quotient, or `otherwise` where the denominator vanishes, with finite gradients."""
    usable = denominator.abs() > torch.finfo(working_dtype(denominator.dtype)).tiny ** 0.5
    # NaN is let through, so that a broken input does not pass for a degenerate curve.
    usable = usable | denominator.isnan()
    return torch.where(usable, numerator / torch.where(usable, denominator, 1), otherwise)


def unit(vectors: Tensor) -> Tensor:
    """Scale to length one. The zero vector becomes `(1, 0)`."""
    along_x = torch.eye(2, dtype=vectors.dtype, device=vectors.device)[0]
    return divide(vectors, length(vectors)[..., None], along_x)
