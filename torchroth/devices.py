"""Choosing where to run."""

import torch

from torchroth.errors import TorchrothError


def resolve_device(name: str | torch.device) -> torch.device:
    """ "auto" takes CUDA where there is one."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise TorchrothError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}.")
    found = torch.cuda.device_count()
    if device.type == "cuda" and (device.index or 0) >= found:
        build = "" if torch.version.cuda else " (this build of torch has no CUDA)"
        raise TorchrothError(
            f"device={name}, but {found} CUDA devices were found{build}. Try device=cpu."
        )
    return device
