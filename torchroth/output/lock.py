"""One run at a time in a result folder."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchroth._util.files import remove_unfinished
from torchroth.errors import TorchrothError

LOCK = ".torchroth.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder, which is made if need be. Blocks may be nested.

    The system frees the lock of a process that dies, and the next run clears what that one left.
    """
    _check_writable(folder)
    lock = FileLock(folder.resolve() / LOCK, timeout=0, is_singleton=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(lock)
        except Timeout:
            raise TorchrothError(
                f"{folder} is in use by another run. Choose another output folder, or wait for "
                "that run to end."
            ) from None
        except (OSError, NotImplementedError):
            pass  # some cluster file systems have no locks, and must still take results
        if lock.lock_counter <= 1:
            stack.callback(_remove, folder / LOCK)
            remove_unfinished(folder)
        yield


def _check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise TorchrothError(f"{nearest} is a file, and results need a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise TorchrothError(f"{nearest}: there is no permission to write in this folder.")


def _remove(path: Path) -> None:
    with suppress(OSError):  # Windows refuses, and removes the file itself on release
        path.unlink()
