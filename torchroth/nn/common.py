"""What the layers share: their precision, the reduction of a loss, and checks of settings."""

import math
from typing import Literal

import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.geometry.plane import working_dtype

Reduction = Literal["mean", "sum", "none"]


def widen(values: Tensor) -> Tensor:
    """Layers compute in float32 at least: in bfloat16, pixel 200 has no fractional part."""
    return values.to(working_dtype(values.dtype))


def narrow(result: Tensor, like: Tensor) -> Tensor:
    """Return to the input's dtype, except under autocast, where the result keeps its precision."""
    device = like.device.type
    if not like.is_floating_point() or (device != "meta" and torch.is_autocast_enabled(device)):
        return result
    return result.to(like.dtype)


def reduce(losses: Tensor, reduction: Reduction) -> Tensor:
    if reduction == "none":
        return losses
    return losses.mean() if reduction == "mean" else losses.sum()


def checked_reduction(reduction: Reduction) -> Reduction:
    if reduction not in ("mean", "sum", "none"):
        raise TorchrothError(f"reduction is 'mean', 'sum' or 'none', not {reduction!r}.")
    return reduction


def require_positive(**settings: float) -> None:
    for name, value in settings.items():
        if not 0 < value < math.inf:
            raise TorchrothError(f"{name} must be positive and finite, not {value}.")


def require_points(name: str, points: Tensor, least: int = 0) -> None:
    if points.ndim < 2 or points.shape[-1] != 2 or points.shape[-2] < least:
        raise TorchrothError(
            f"{name} must be (*batch, N, 2){f' with N >= {least}' if least else ''}, "
            f"not {tuple(points.shape)}."
        )
