"""A picture checked, and made ready for the filters."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchroth.errors import TorchrothError

SMALLEST_PICTURE = 8


def to_channels(
    picture: np.ndarray, colours: np.ndarray | None, name: str, device: str | torch.device
) -> tuple[np.ndarray, Tensor, list[str]]:
    """The grey picture, its `(C, rows, columns)` channels from 0 to 1, and any notices."""
    picture = np.asarray(picture, float)
    if picture.ndim != 2 or min(picture.shape) < SMALLEST_PICTURE:
        raise TorchrothError(
            f"{name}: a picture needs one channel and at least {SMALLEST_PICTURE} rows and "
            f"columns, but its shape is {picture.shape}."
        )
    values = picture[..., None] if colours is None else np.asarray(colours, float)
    if values.shape[:-1] != picture.shape:
        raise TorchrothError(
            f"{name}: the picture is {picture.shape} but its colours {values.shape}."
        )
    missing, notices = ~(np.isfinite(values).all(-1) & np.isfinite(picture)), []
    if missing.any() and not missing.all():
        nearest = ndimage.distance_transform_edt(missing, None, False, return_indices=True)
        picture, values = picture[tuple(nearest)], values[tuple(nearest)]
        notices = [
            f"{name}: {missing.sum()} pixels are not finite and took their neighbours' values."
        ]
    if missing.all() or not np.ptp(values, axis=(0, 1)).any():
        raise TorchrothError(
            f"{name}: the picture is blank: every pixel has the same value. "
            "Try another channel or page."
        )
    values = values - values.min((0, 1))
    channels = torch.tensor(values / values.max(), dtype=torch.float32).permute(2, 0, 1)
    return picture, channels.contiguous().to(device), notices
