"""Running out of memory, holding on to it, and giving it back."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def memory_errors() -> Iterator[None]:
    """Torch reports that a device is full as a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError) or "can't allocate memory" in str(error):
            raise MemoryError(str(error)) from error
        raise


def release_freed_memory() -> None:
    """glibc keeps what one stage's small arrays held, though the next stage's large ones cannot
    use it."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def keep_temporaries_mapped() -> None:
    """glibc returns freed arrays to the system, and each sweep would fault them in again, unless
    it has seen a larger one freed. This one is never touched."""
    torch.empty(30_000_000, dtype=torch.uint8)
