"""A checkpoint on disk: `NAME.npz`, replaced whole, and `NAME.npz.draws`, only ever added to.

So a save costs the state, the population's draws and the shapes' new draws, however many of those
came before. The first file says which part of the second counts and holds its checksum. It is
written last, so a kill at any moment leaves a pair that agrees.
"""

import glob
import json
import os
import shutil
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchroth._util.files import atomic
from torchroth.errors import TorchrothError

FORMAT = 3


class CheckpointError(TorchrothError):
    """A checkpoint that is damaged, or is another run's."""


class Part(NamedTuple):
    """One process's share. `draws` holds a row of bytes for each draw of its shapes."""

    sweeps: int
    arrays: dict[str, np.ndarray]
    draws: np.ndarray


class CheckpointFiles:
    """Attributes:
    fingerprint: The input's digest and the settings, by the names that users know them by.
    upgrade: Takes an earlier format, its fingerprint and this one, to the first as it would be now.
    header: What `check` found.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        fingerprint: dict[str, Any],
        upgrade: Callable[[int, dict[str, Any], dict[str, Any]], dict[str, Any]] | None = None,
    ) -> None:
        self.path, self.log = Path(path), Path(f"{os.fspath(path)}.draws")
        self.fingerprint = json.loads(json.dumps(fingerprint, default=lambda x: x.item()))
        self.upgrade, self._rows, self._checksum = upgrade, 0, 0
        self.header: dict[str, Any] = {}
        self._start = self._end = 0

    def check(self) -> bool:
        """Whether there is a run to resume. Raises for one that is damaged, or is not this one."""
        if not os.path.exists(self.path):
            return False
        header = self.header = self._open(whole=False)[0]
        saved = header["fingerprint"]
        if header["format"] < FORMAT and self.upgrade:
            saved = self.upgrade(header["format"], saved, self.fingerprint)
        changes = [
            "the input has changed" if key == "input" else f"{key} was {saved.get(key)}, not {now}"
            for key, now in self.fingerprint.items()
            if saved.get(key) != now
        ]
        if changes:
            raise self.refusal(f"it is from another run ({'; '.join(changes)})", "Undo the change")
        return True

    def read(self) -> list[Part]:
        header, arrays = self._open(whole=True)
        rows, widths, start = header["rows"], header["widths"], header.get("start", 0)
        try:
            size = rows * sum(widths)
            log = (
                np.fromfile(self.log, np.uint8, size, offset=start)
                if size
                else np.empty(0, np.uint8)
            )
        except OSError as error:
            raise self.refusal(f"{self.log.name} cannot be read ({error.strerror})") from error
        if len(log) != size or zlib.crc32(log.data) != header["checksum"]:
            raise self.refusal(f"{self.log.name} is damaged or cut short")
        self._rows, self._checksum = rows, header["checksum"]
        self._start, self._end = start, start + size
        parts = [
            Part(header["sweeps"], {}, draws)
            for draws in np.split(log.reshape(rows, sum(widths)), np.cumsum(widths)[:-1], axis=1)
        ]
        for key, array in arrays.items():
            rank, _, name = key.partition("/")
            parts[int(rank)].arrays[name] = array
        return parts

    def write(self, parts: list[Part], afresh: bool) -> None:
        """`parts` hold the draws since the last write that succeeded, or all if `afresh`."""
        fresh = parts[0].draws if len(parts) == 1 else np.hstack([part.draws for part in parts])
        start, rows, checksum = (
            (self._end, 0, 0) if afresh else (self._start, self._rows, self._checksum)
        )
        rows, checksum = rows + len(fresh), zlib.crc32(fresh.ravel().data, checksum)
        # A run of format 2 goes on with the reading and alignment that it had, and must say so.
        earlier = self.header if self.header.get("format") == 2 else {}
        header = {
            "format": earlier.get("format", FORMAT),
            "fingerprint": earlier.get("fingerprint", self.fingerprint),
            "sweeps": parts[0].sweeps,
            "start": start,
            "rows": rows,
            "widths": [part.draws.shape[1] for part in parts],
            "checksum": checksum,
        }
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        for rank, part in enumerate(parts):
            arrays |= {f"{rank}/{name}": array for name, array in part.arrays.items()}
        end = self._end
        self._sweep_up()
        try:
            with atomic(self.path) as temporary, temporary.open("wb") as file:
                if len(fresh):
                    self._append(fresh, end)
                np.savez(file, **arrays)
        except TorchrothError:
            with suppress(OSError):
                os.truncate(self.log, end)  # on a full disk, give the space back
            raise
        self._rows, self._checksum = rows, checksum
        self._start, self._end = start, end + fresh.size

    def refusal(self, reason: str, remedy: str = "Restore a copy") -> CheckpointError:
        return CheckpointError(
            f"{self.path}: this checkpoint cannot be resumed, as {reason}. Nothing was changed. "
            f"{remedy}; or, to start afresh, delete it or choose another output."
        )

    def _sweep_up(self) -> None:
        """Remove what `atomic` left of saves that a kill cut short."""
        for file in self.path.parent.glob(f".writing-*/{glob.escape(self.path.name)}"):
            shutil.rmtree(file.parent, ignore_errors=True)

    def _append(self, rows: np.ndarray, offset: int) -> None:
        with self.log.open("r+b" if offset else "wb") as log:
            log.seek(offset)
            log.write(rows.ravel().data)
            log.flush()
            os.fsync(log.fileno())

    def _open(self, whole: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                header = json.loads(stored["header"].tobytes())
                version = header["format"]
                names = [name for name in stored if whole and name != "header"]
                arrays = {name: stored[name] for name in names}
        except (PermissionError, IsADirectoryError) as error:
            raise self.refusal(f"it cannot be read ({error.strerror})") from error
        except MemoryError:
            raise
        except Exception as error:  # zipfile and numpy have a dozen ways to report damage
            raise self.refusal("it is damaged, or is no checkpoint") from error
        if version not in range(1, FORMAT + 1):
            reason = f"it has format {version} and this torchroth reads up to {FORMAT}"
            raise self.refusal(reason, "Use the version that wrote it")
        return header, arrays


def discard(path: str | os.PathLike[str]) -> None:
    """Remove a checkpoint whose results are safe elsewhere."""
    files = CheckpointFiles(path, {})
    for each in (files.path, files.log):
        each.unlink(missing_ok=True)
