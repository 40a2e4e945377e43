"""Where a job keeps its checkpoint, so that the same command finds it again."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from torchroth.data.batch import PointBatch
from torchroth.fitting import fit
from torchroth.inference.runtime.checkpoint_files import CheckpointError, discard
from torchroth.inference.runtime.processes import launched
from torchroth.result import Result

NAME = "checkpoint.npz"
UNFINISHED = Path("outputs", "unfinished")


@contextmanager
def checkpoint_for(output: Path, run: str | None) -> Iterator[Path]:
    """A path whose checkpoint is removed if the block, which writes the results, succeeds.

    Give `run`, a name for what is fitted, where `output` will have another name next time.
    """
    with ExitStack() as stack:
        path = output / NAME
        if run is not None:
            lock = UNFINISHED / f"{run}.lock"
            # If the same job is running already, this one keeps to its own folder.
            with suppress(OSError, NotImplementedError):
                held = FileLock(lock, timeout=0)
                held.acquire()
                stack.callback(_tidy, lock)
                stack.callback(held.release)
                path = lock.with_suffix(".npz")
        yield path
        discard(path)


def _tidy(lock: Path) -> None:
    with suppress(OSError):
        lock.unlink(missing_ok=True)
        lock.parent.rmdir()


def fit_or_resume(batch: PointBatch, path: Path, overwrite: bool, **arguments: Any) -> Result:
    """With `overwrite`, a checkpoint that cannot be resumed is replaced."""
    arguments |= {"checkpoint": path, "distributed": True}
    with _showing_log():
        try:
            return fit(batch, **arguments)
        except CheckpointError:
            if not overwrite:
                raise
        if launched()[0] == 0:
            discard(path)
        return fit(batch, **arguments)


@contextmanager
def _showing_log() -> Iterator[None]:
    logger, handler = logging.getLogger("torchroth"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("torchroth: %(message)s"))
    level, propagate = logger.level, logger.propagate
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
