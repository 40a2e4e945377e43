"""Points and pictures held in arrays, in memory or in .npy and .npz files."""

import io
import math
import re
from pathlib import PurePosixPath
from typing import Any
from zipfile import ZipFile

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.polygons import polygon_cloud
from torchroth.readers.storage import read_entry
from torchroth.readers.tables.numerals import is_number

_SMALLEST_PICTURE = 5
_CELL = re.compile(r'[^,;\s"]+')


def load_npy(data: bytes, where: str) -> np.ndarray:
    with decoding(where, "a NumPy array"):
        file = io.BytesIO(data)
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            raise TorchrothError(
                f"{where}: holds pickled objects, which are never loaded because they can run "
                "code. Save plain arrays with numpy.savez, or from Cellpose its masks or outlines."
            )
        if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
            raise TorchrothError(f"{where}: is cut short, too small for its shape {shape}.")
        return np.load(io.BytesIO(data), allow_pickle=False)


def load_npz(archive: ZipFile, where: str) -> dict[str, np.ndarray]:
    with decoding(where, "a NumPy archive"):
        return {
            entry.filename[:-4]: load_npy(read_entry(archive, entry), f"{where}, {entry.filename}")
            for entry in archive.infolist()
            if PurePosixPath(entry.filename).suffix == ".npy"
        }


def as_array(value: Any, where: str) -> np.ndarray:
    """A numeric array from an array, a tensor on any device, or nested lists."""
    with decoding(where, "an array of numbers"):
        if hasattr(value, "detach"):
            value = value.detach().cpu()
            value = (value.double() if value.is_floating_point() else value).numpy()
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value)
        if array.ndim == 4 and 1 in (array.shape[1], array.shape[3]):  # pages of one channel
            array = array[:, 0] if array.shape[1] == 1 else array[..., 0]
        if array.dtype.kind == "c":
            return np.stack([array.real, array.imag], axis=-1)
        return array if array.dtype.kind in "biuf" else array.astype(float)


def is_picture(array: Any) -> bool:
    """Whether this is a `(rows, columns)` array, with or without channels or pages."""
    if not hasattr(array, "dtype"):
        return False
    if array.ndim == 3 and (array.shape[-1] in (1, 3, 4) or "bool" in str(array.dtype)):
        return min(array.shape[:2]) >= _SMALLEST_PICTURE
    return array.ndim in (2, 3) and min(array.shape[-2:]) >= _SMALLEST_PICTURE


def text_picture(text: str, where: str, is_asked_for: bool) -> np.ndarray | None:
    """A picture saved as rows of numbers. Unless it is asked for, it must be made of patches."""
    first = _CELL.findall(text[:1_000_000].lstrip().partition("\n")[0])
    if len(first) < _SMALLEST_PICTURE or not all(is_number(c) or c.lower() == "nan" for c in first):
        return None
    limits.check_limit(len(first) * text.count("\n"), limits.MAX_TABLE_CELLS, "cells", where)
    delimiter = next((each for each in ";," if each in text[:1000]), None)
    try:
        array = np.loadtxt(io.StringIO(text), delimiter=delimiter, quotechar='"', ndmin=2)
    except ValueError:
        return None
    is_flat = np.mean((array[:, 1:] == array[:, :-1]) | np.isnan(array[:, 1:])) > 0.7
    return array if is_picture(array) and (is_asked_for or is_flat) else None


def array_clouds(
    array: np.ndarray, name: str, where: str, kind: str, notices: list[str]
) -> list[Cloud]:
    """Clouds from `(N, 2)` points, an `(S, N, 2)` stack or an `(N, 1, 2)` OpenCV contour."""
    limits.check_limit(array.size // 2, limits.MAX_POINTS, "points", where)
    if array.ndim in (2, 3) and array.shape[-1] != 2 and array.shape[-2] == 2:
        notices.append(f"{where}: has shape {array.shape}, and was read as rows of x and of y.")
        array = array.swapaxes(-1, -2)
    if array.ndim not in (2, 3) or array.shape[-1] != 2:
        raise TorchrothError(
            f"{where}: an array of shape {array.shape} is neither (N, 2) points, an (S, N, 2) "
            "stack, an (N, 1, 2) contour nor a picture."
        )
    with np.errstate(invalid="ignore", over="ignore"):
        points = array.astype(float)
    if array.ndim == 2:
        return [_cloud(points, name, kind)]
    if array.shape[1] == 1:
        kind = "points" if kind == "points" else "polygons"
        return [_cloud(points[:, 0], name, kind, on_pixels=array.dtype.kind in "iu")]
    limits.check_limit(len(array), limits.MAX_SHAPES, "shapes", where)
    return [_cloud(each, str(n), kind) for n, each in enumerate(points)]


def _cloud(points: np.ndarray, name: str, kind: str, on_pixels: bool = False) -> Cloud:
    padding = np.isnan(points).all(axis=1)
    usable = (np.abs(points) < limits.MAX_COORDINATE).all(axis=1)
    if (faulty := ~usable & ~padding).any():
        problem = f"row {faulty.argmax()}: {points[faulty.argmax()].tolist()} is not a finite point"
        return Cloud(name, points[usable], problem=problem)
    if not usable.any():
        return Cloud(name, points[usable], problem="no points")
    if kind == "polygons":
        return polygon_cloud(name, [points[usable]], on_pixels=on_pixels)
    ordered = False if kind == "points" else None
    return Cloud(name, points[usable], pixel_centred=on_pixels, ordered=ordered)
