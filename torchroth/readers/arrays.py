"""Points and pictures held in arrays, in memory or in .npy and .npz files."""

import io
import math
import re
from pathlib import PurePosixPath
from typing import IO, Any
from zipfile import ZipFile

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.loops import are_separate_loops, outline_share
from torchroth.readers.polygons import polygon_cloud
from torchroth.readers.rows import row_cloud
from torchroth.readers.storage import read_entry
from torchroth.readers.tables.numerals import is_number

_SMALLEST_PICTURE = 5
_FEWEST_SURE = 12  # points
_MOST_JUDGED = 40  # shapes
_CELL = re.compile(r'[^,;\s"]+')


def check_npy(file: IO[bytes], where: str, as_picture: bool) -> None:
    """Refuse from its header an array of too many points."""
    shape, dtype = _header(file, where)
    shape += (2,) * (dtype.kind == "c")
    with decoding(where, "a NumPy array"):
        blank = np.broadcast_to(np.zeros((), bool if dtype.kind == "b" else float), shape)
    if 2 in shape[-2:] and len(shape) < 4 and not (as_picture or is_picture(blank)):
        limits.check_limit(blank.size // 2, limits.MAX_POINTS, "points", where)


def load_npy(data: bytes, where: str) -> np.ndarray:
    shape, dtype = _header(io.BytesIO(data), where)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
        raise TorchrothError(f"{where}: is cut short, too small for its shape {shape}.")
    with decoding(where, "a NumPy array"):
        return np.load(io.BytesIO(data), allow_pickle=False)


def load_npz(archive: ZipFile, where: str, as_pictures: bool) -> dict[str, np.ndarray]:
    found = {}
    with decoding(where, "a NumPy archive"):
        for entry in archive.infolist():
            if PurePosixPath(entry.filename).suffix == ".npy":
                place = f"{where}, {entry.filename}"
                with archive.open(entry) as file:
                    check_npy(file, place, as_pictures)
                found[entry.filename[:-4]] = load_npy(read_entry(archive, entry), place)
    return found


def _header(file: IO[bytes], where: str) -> tuple[tuple[int, ...], np.dtype]:
    with decoding(where, "a NumPy array"):
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise TorchrothError(
            f"{where}: holds pickled objects, which are never loaded because they can run "
            "code. Save plain arrays with numpy.savez, or from Cellpose its masks or outlines."
        )
    return shape, dtype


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


def in_usual_order(array: np.ndarray, where: str, notices: list[str]) -> np.ndarray:
    """Points as `(N, 2)` or `(S, N, 2)`, from the orders of R and MATLAB. A picture is kept.

    Of the two other axes, the points run along that which makes outlines.
    """
    shape = array.shape
    if array.ndim == 2 and shape[0] == 2 != shape[1]:
        notices.append(f"{where}: has shape {shape}, and was read as rows of x and of y.")
        return array.T
    if array.ndim != 3 or 2 not in shape[:2] or (shape[2] == 2 and not shape[0] > shape[1] == 2):
        return array
    axis = 1 if shape[1] == 2 else 0
    shapes_first = np.moveaxis(array, axis, -1)
    shapes_last = shapes_first.swapaxes(0, 1)
    first, last = (outline_share(each[:_MOST_JUDGED]) for each in (shapes_first, shapes_last))
    if axis == 0 and is_picture(array) and (max(first, last) < 0.9 or _has_repeats(array)):
        return array  # two pages
    # A few points may make a loop by chance, and two make no outline at all.
    fewest = min(_FEWEST_SURE if last > 0.5 else 3, len(shapes_first))
    is_last = last > first or (last == first and shapes_first.shape[1] < fewest)
    found = shapes_last if is_last else shapes_first
    notices.append(
        f"{where}: has shape {shape}, and was read as {len(found):,} shapes of {found.shape[1]:,} "
        f"points, with x and y along axis {axis}."
    )
    return found


def _has_repeats(array: np.ndarray) -> bool:
    """Whether neighbours are often equal, as a picture's pixels are."""
    return bool(np.mean((array[:, 1:] == array[:, :-1]).all(axis=0)) > 0.05)


def array_clouds(
    array: np.ndarray, name: str, where: str, kind: str, notices: list[str]
) -> list[Cloud]:
    """Clouds from `(N, 2)` points, an `(S, N, 2)` stack or an `(N, 1, 2)` OpenCV contour."""
    limits.check_limit(array.size // 2, limits.MAX_POINTS, "points", where)
    if array.ndim not in (2, 3) or array.shape[-1] != 2:
        raise TorchrothError(
            f"{where}: an array of shape {array.shape} is neither (N, 2) points, an (S, N, 2) "
            "stack, an (N, 1, 2) contour nor a picture."
        )
    with np.errstate(invalid="ignore", over="ignore"):
        points = array.astype(float)
    if array.ndim == 2:
        if len(parts := _between_gaps(points)) == 1:
            return [_cloud(points, name, kind)]
        notices.append(f"{where}: a new outline starts after each row of NaN.")
        return [_cloud(part, f"{name}-{n}", kind) for n, part in enumerate(parts, 1)]
    if array.shape[1] == 1:
        kind = "points" if kind == "points" else "polygons"
        return [_cloud(points[:, 0], name, kind, on_pixels=array.dtype.kind in "iu")]
    limits.check_limit(len(array), limits.MAX_SHAPES, "shapes", where)
    return [_cloud(each, str(n), kind) for n, each in enumerate(points)]


def _between_gaps(points: np.ndarray) -> list[np.ndarray]:
    """The outlines that rows of NaN part; or all the rows, if those only mark missing points."""
    is_gap = np.isnan(points).all(axis=1)
    starts = np.flatnonzero(is_gap[:-1] & ~is_gap[1:]) + 1
    if not 0 < 3 * len(starts) < len(points):
        return [points]
    parts = [part for part in np.split(points, starts) if not np.isnan(part).all()]
    usable = [p[(np.abs(p) < limits.MAX_COORDINATE).all(axis=1)] for p in parts[:_MOST_JUDGED]]
    return parts if len(parts) > 1 and are_separate_loops(usable, is_in_turn=True) else [points]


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
    if kind == "points":
        return Cloud(name, points[usable], pixel_centred=on_pixels, ordered=False)
    return row_cloud(name, points[usable])
