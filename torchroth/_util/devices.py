"""Choosing where to run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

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


@contextmanager
def reproducible(device: torch.device) -> Iterator[None]:
    """The numbers must not depend on the caller's default dtype either."""
    usual = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with _deterministic(device):
            yield
    finally:
        torch.set_default_dtype(usual)


@contextmanager
def _deterministic(device: torch.device) -> Iterator[None]:
    """On CUDA, `scatter_add` and `cumsum` add in no fixed order unless told to. The CPU's do."""
    if device.type != "cuda" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False, warn_only=warn_only)
