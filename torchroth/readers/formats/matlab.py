"""MATLAB's .mat files of versions 5 to 7: the outlines and pictures among their variables."""

import io
import math
import struct
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.errors import TorchrothError
from torchroth.readers import arrays
from torchroth.readers.storage import inflate

MATLAB_START = b"MATLAB "
_HEADER_BYTES = 128
# The types of elements and the classes of arrays, from MathWorks' "MAT-File Format".
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_CELL, _STRUCT, _TEXT, _NUMBERS = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800
_DEEPEST = 8


def load_mat(data: bytes, where: str, notices: list[str]) -> dict[str, np.ndarray]:
    """Arrays by name. Members of cell and struct arrays are counted from 1, as in `B/2`."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise TorchrothError(
            f"{where}: is a MATLAB file of version 7.3, which is not read. Save it with -v7."
        )
    with decoding(where, "a MATLAB file of version 5 to 7"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        checked, others = _checked(data, where)
        variables = loadmat(io.BytesIO(checked), simplify_cells=True)
        variables = {name: each for name, each in variables.items() if not name.startswith("__")}
        leaves = dict(_leaves(variables, ""))
    found = {name: leaf for name, leaf in leaves.items() if _holds_shapes(leaf)}
    skipped = [name for name in leaves if name not in found] + ["objects or sparse arrays"] * others
    if not found:
        held = f" It has {listing(skipped)}." if skipped else ""
        raise TorchrothError(f"{where}: is a MATLAB file with no outline or picture.{held}")
    if skipped:
        notices.append(f"{where}: skipped {listing(skipped)}, which are no outlines or pictures.")
    if not all(map(arrays.is_picture, found.values())):
        notices.append(
            f"{where}: the first coordinate was taken as x. bwboundaries gives rows first, so its "
            "outlines are mirrored."
        )
    return {name: _pages_first(array) for name, array in found.items()}


def _checked(data: bytes, where: str) -> tuple[bytes, bool]:
    """The file with only its plain variables, unpacked, and whether it has others.

    SciPy trusts each element's type and size, and crashes the process on a wrong one.
    """
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise ValueError("its header is damaged, or is that of version 4")
    parts = [data[:_HEADER_BYTES]]
    size = 0
    has_others = False
    for kind, body in _elements(memoryview(data)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            ((kind, body),) = _elements(memoryview(inflate(body, where, size)), order)
        size += len(body)
        if kind != _MATRIX:
            raise ValueError("a variable is damaged")
        if _is_plain(body, order, where):
            parts += [struct.pack(f"{order}2I", kind, len(body)), bytes(body)]
        else:
            has_others = True
    return b"".join(parts), has_others


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, position)
        start = position + 8
        position = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes share their tag's eight
            position = start
            start -= 4
            size, kind = divmod(kind, 2**16)
        if start + size > min(position, len(data)):
            raise ValueError("it is damaged or cut short")
        yield kind, data[start : start + size]


def _is_plain(matrix: memoryview, order: str, where: str, depth: int = 0) -> bool:
    """Whether an array holds only numbers, text, cells and structs. Raises if it is damaged."""
    if not len(matrix):
        return depth > 0
    elements = list(_elements(matrix, order))
    (flags,) = struct.unpack_from(f"{order}I", elements[0][1])
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCT, _TEXT, *_NUMBERS) or depth > _DEEPEST:
        return False
    shape = np.frombuffer(elements[1][1], f"{order}u4").tolist()
    count = math.prod(shape)
    plain = {_CELL: 3, _STRUCT: 5, _TEXT: 4}.get(kind, 5 if flags & _COMPLEX else 4)
    members = 0
    if kind in (_CELL, _STRUCT):
        limits.check_limit(count, limits.MAX_SHAPES, "members", where)
        members = count
    if kind == _STRUCT:
        (name_length,) = struct.unpack(f"{order}I", elements[3][1])
        members *= len(elements[4][1]) // name_length
    kinds = [each for each, _ in elements]
    is_whole = len(kinds) == plain + members and len(elements[0][1]) == 8 and len(shape) > 1
    is_whole &= kind == _STRUCT or count <= len(matrix)
    if not (is_whole and set(kinds[:plain]) <= {*_PLAIN_TYPES} and set(kinds[plain:]) <= {_MATRIX}):
        raise ValueError("a variable is damaged")
    return all(_is_plain(body, order, where, depth + 1) for _, body in elements[plain:])


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    value = vars(value) if hasattr(value, "_fieldnames") else value
    if isinstance(value, dict):
        fields = {key: each for key, each in value.items() if key != "_fieldnames"}
        axes = [next((key for key in fields if key.lower() == axis), "") for axis in "xy"]
        x, y = (np.asarray(fields.get(axis), dtype=object) for axis in axes)
        if x.shape == y.shape and x.ndim and all(np.isscalar(each) for each in x.flat[:1]):
            yield name or "xy", np.stack([fields.pop(axis) for axis in axes], axis=1)
        for key, each in fields.items():
            yield from _leaves(each, f"{name}/{key}" if name else key)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        members = value if isinstance(value, list) else value.ravel(order="F")
        for number, each in enumerate(members, 1):
            yield from _leaves(each, f"{name}/{number}")
    else:
        yield name, value


def _holds_shapes(value: Any) -> bool:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc" or value.size < 3:
        return False
    if value.dtype.kind == "c":
        return value.ndim == 1
    return arrays.is_picture(value) or (2 in value.shape and value.size >= 6 and value.ndim < 4)


def _pages_first(array: np.ndarray) -> np.ndarray:
    """MATLAB's stacks are `(rows, columns, pages)`."""
    is_stack = array.ndim == 3 and min(array.shape) > 4
    return np.moveaxis(array, -1, 0) if is_stack else array
