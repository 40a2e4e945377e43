"""Checksums for posterior.nc, since HDF5 keeps none of its arrays and texts.

The *seal* follows the end of the HDF5 data, where other readers ignore it, and covers every byte.
It is checked first, because HDF5 can hang on a damaged file. A program that edits or repacks the
file drops the seal, and the checksums of the *contents* then show whether the result is the same.
"""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from torchroth.errors import TorchrothError

_MARK = b"torchroth crc32 "
_SEAL_BYTES = len(_MARK) + 8
_CHUNK_BYTES = 2**22


def seal(path: Path) -> None:
    with path.open("r+b") as file:
        file.write(_seal_of(file, path.stat().st_size))


def check_seal(path: Path) -> bool:
    """Whether the file has a seal. Refuses one that does not match."""
    size = max(path.stat().st_size - _SEAL_BYTES, 0)
    with path.open("rb") as file:
        file.seek(size)
        stored = file.read()
        if not stored.startswith(_MARK):
            return False
        file.seek(0)
        if _seal_of(file, size) != stored:
            raise damaged(path, "its bytes do not match their checksum")
    return True


def content_checksums(groups: Mapping[str, xr.Dataset]) -> dict[str, int]:
    """One for each variable and attribute, by its path in the file."""
    found = {}
    for group, data in groups.items():
        prefix = group.strip("/")
        attributes = {f"{prefix}:{key}": value for key, value in data.attrs.items()}
        for name, variable in data.variables.items():
            found[f"{prefix}/{name}"] = _of_array(variable)
            attributes |= {f"{prefix}/{name}:{key}": value for key, value in variable.attrs.items()}
        found |= {path: _of_json(np.ravel(value).tolist()) for path, value in attributes.items()}
    return found


def check_contents(path: Path, groups: Mapping[str, xr.Dataset], stored: Mapping[str, int]) -> None:
    """What another program has added to the file is not judged."""
    found = content_checksums(groups)
    for name, checksum in stored.items():
        if found.get(name) != checksum:
            raise damaged(path, f"{name!r} does not match its checksum")


def damaged(path: Path, cause: str) -> TorchrothError:
    return TorchrothError(
        f"{path}: cannot be read as a result, since it is damaged or was altered: {cause}. "
        "Restore a copy, or fit again."
    )


def _seal_of(file: BinaryIO, size: int) -> bytes:
    checksum = 0
    for start in range(0, size, _CHUNK_BYTES):
        checksum = zlib.crc32(file.read(min(_CHUNK_BYTES, size - start)), checksum)
    return _MARK + b"%08x" % checksum


def _of_array(variable: xr.Variable) -> int:
    values = variable.values
    if values.dtype.kind not in "biufc":
        return _of_json([variable.dims, values.tolist()])
    dtype = values.dtype.newbyteorder("<")
    checksum = _of_json([variable.dims, values.shape, dtype.str])
    # In pieces, as a view of a large run's draws would otherwise be copied whole.
    pieces = np.nditer(
        values,
        ["external_loop", "buffered", "zerosize_ok"],
        op_dtypes=[dtype],
        order="C",
        buffersize=_CHUNK_BYTES // dtype.itemsize,
    )
    for piece in pieces:
        checksum = zlib.crc32(np.ascontiguousarray(piece).data, checksum)
    return checksum


def _of_json(value: Any) -> int:
    return zlib.crc32(json.dumps(value).encode())
