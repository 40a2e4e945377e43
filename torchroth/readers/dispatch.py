"""Tell which format an item is in, by its content, and call that format's reader."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np

from torchroth._util.text import decoding
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers import arrays, storage
from torchroth.readers.formats.cellpose import is_cellpose, read_cellpose
from torchroth.readers.formats.geojson import read_geojson
from torchroth.readers.formats.imagej import read_roi, read_roi_set
from torchroth.readers.formats.tps import TPS_START, read_tps
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures import PICTURE_STARTS, Picture, load_picture, picture_from_array
from torchroth.readers.sources import PICTURE_SUFFIXES, Item, find_files, is_path, list_members
from torchroth.readers.tables.cells import (
    Cells,
    grid_from_frame,
    grid_from_text,
    grid_from_workbook,
)
from torchroth.readers.tables.clouds import read_samples
from torchroth.readers.tables.headings import names_coordinates

# Shapes, a picture that is still to be searched, or further items.
Content = PointBatch | Picture | list[Item]

_OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"')


def load(item: Item, options: ReadOptions, notices: list[str]) -> Content:
    if isinstance(item.value, PointBatch):
        return item.value
    if not is_path(item.value):
        return _load_object(item.value, item, options, notices)
    files = find_files(item.value, notices)
    if len(files) > 1:
        return files
    return _load_file(files[0].value, item, options, notices)


def load_grid(source: Any, where: str, options: ReadOptions, notices: list[str]) -> Cells:
    """The cells of a table in a file or a data frame."""
    if not is_path(source):
        return grid_from_frame(source, where)
    if storage.read_start(source).startswith(b"PK\x03\x04"):
        return grid_from_workbook(source, options, notices)
    return grid_from_text(storage.read_text(source, options.encoding, notices), where, options)


def as_frame(value: Any, where: str, options: ReadOptions) -> Any:
    """A data frame if the value is one, a record array, or a dict with columns x and y."""
    if hasattr(value, "itertuples"):
        return value
    if isinstance(value, Mapping):
        if not names_coordinates([str(key) for key in value], options.columns):
            return None
        if any(getattr(column, "ndim", 1) > 1 for column in value.values()):
            return None
        value = dict(value)
    elif hasattr(value, "columns") and hasattr(value, "to_dicts"):  # Polars
        value = value.to_dicts()
    elif not (isinstance(value, np.ndarray) and value.dtype.names):
        return None
    import pandas as pd

    with decoding(where, "a table"):
        return pd.DataFrame(value)


def _load_file(path: Path, item: Item, options: ReadOptions, notices: list[str]) -> Content:
    start, suffix, where = storage.read_start(path), path.suffix.lower(), item.where
    if start.startswith(PICTURE_STARTS) or suffix in PICTURE_SUFFIXES:
        return load_picture(path, options, notices)
    if start.startswith(b"Iout") or suffix == ".roi":
        return _on_screen(read_roi(path, _name(item)))
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        array = arrays.load_npy(storage.read_bytes(path), where)
        return _load_object(array, item, options, notices)
    if start.startswith(b"PK\x03\x04") or suffix in (".zip", ".npz"):
        return _load_archive(path, item, options, notices)
    if start.startswith(_OLD_EXCEL_START):
        raise TorchrothError(
            f"{where}: is an old or password-protected Excel file. Save it as xlsx or CSV."
        )
    text = storage.read_text(path, options.encoding, notices)
    if suffix in (".geojson", ".json") or _JSON_START.match(text):
        return _on_screen(read_geojson(text, where, notices))
    if suffix == ".tps" or TPS_START.search(text[:2000]):
        return _batch(read_tps(text, where, options, notices))
    if not options.columns and is_cellpose(text, path.name):
        return _batch(read_cellpose(text, where))
    grid = grid_from_text(text, where, options)
    return _batch(read_samples(grid, _name(item), options, notices))


def _load_archive(path: Path, item: Item, options: ReadOptions, notices: list[str]) -> Content:
    archive = storage.open_zip(path)
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        grid = grid_from_workbook(path, options, notices)
        return _batch(read_samples(grid, _name(item), options, notices))
    if any(name.endswith(".npy") for name in names):
        return _load_object(arrays.load_npz(archive, item.where), item, options, notices)
    return _on_screen(read_roi_set(archive, item.where, notices))


def _load_object(value: Any, item: Item, options: ReadOptions, notices: list[str]) -> Content:
    where = item.where
    if isinstance(value, Cloud):
        return _batch([value])
    if (frame := as_frame(value, where, options)) is not None:
        return _batch(read_samples(grid_from_frame(frame, where), _name(item), options, notices))
    if isinstance(value, bytes) or not isinstance(value, Iterable):
        raise TorchrothError(
            f"{where}: {type(value).__name__} is not a path, array, list, dict or data frame."
        )
    if isinstance(value, Mapping):
        return list_members(value, where)
    is_ragged = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    if is_ragged or not hasattr(value, "dtype"):
        value = list(value)
        if not _holds_numbers(value):
            return list_members(value, where)
    array = arrays.as_array(value, where)
    is_picture = arrays.is_picture(array) and options.kind == "auto"
    if is_picture or options.kind in ("mask", "labels", "image"):
        return picture_from_array(array, where, options, notices)
    return _batch(arrays.array_clouds(array, _name(item), where, options.kind, notices))


def _holds_numbers(members: list[Any]) -> bool:
    """Whether a list is one array, spelled as numbers or rows of numbers, not a list of arrays."""
    first: Any = members[0] if members else None
    if isinstance(first, list | tuple):
        return bool(first) and isinstance(first[0], Number)
    if getattr(first, "ndim", None) == 1:
        return len(first) > 0 and "complex" not in str(first.dtype)
    return isinstance(first, Number)


def _name(item: Item) -> str:
    """What to call a shape that has no name of its own."""
    return item.label.rpartition("/")[2] if is_path(item.value) else item.label


def _batch(clouds: list[Cloud]) -> PointBatch:
    return PointBatch(tuple(clouds))


def _on_screen(clouds: list[Cloud]) -> PointBatch:
    return _batch([replace(cloud, y_down=True) for cloud in clouds])
