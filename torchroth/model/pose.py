"""From a population's frame to a shape's own, and back."""

import torch
from torch import Tensor

from torchroth._util.linalg import turn


def pose_factors(pose: Tensor, orders: Tensor) -> Tensor:
    """What `(..., 3)` log scale, rotation and phase multiply each harmonic by."""
    log_scale, rotation, phase = pose[..., None].unbind(-2)
    return log_scale.exp() * turn(rotation + orders * phase)


def reflect(outline: Tensor, mirrored: Tensor) -> Tensor:
    """The mirror image where asked, run backwards so that it stays clockwise."""
    return torch.complex(
        outline.real, outline.imag * (1 - 2 * mirrored[..., None].to(outline.real.dtype))
    )


def place(outline: Tensor, factors: Tensor, mirrored: Tensor) -> Tensor:
    return reflect(outline, mirrored) * factors


def align(outline: Tensor, factors: Tensor, mirrored: Tensor) -> Tensor:
    return reflect(outline / factors, mirrored)
