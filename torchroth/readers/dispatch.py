"""Tell which format an item is in, by its content, and call that format's reader."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from torchroth._util.text import decoding
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers import arrays, storage, unread
from torchroth.readers.formats import (
    coco,
    dicom,
    geojson,
    labelme,
    matlab,
    shape,
    shapefile,
    wkt,
    yolo,
)
from torchroth.readers.formats.cellpose import is_cellpose, read_cellpose
from torchroth.readers.formats.degrees import mention_degrees
from torchroth.readers.formats.documents import parse_json
from torchroth.readers.formats.imagej import read_roi, read_roi_set
from torchroth.readers.formats.outline_tables import outline_columns, read_outline_table
from torchroth.readers.formats.svg import read_svg
from torchroth.readers.formats.tps import TPS_START, read_tps
from torchroth.readers.markup import parse_xml, tag
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures.nifti import is_nifti, read_nifti
from torchroth.readers.pictures.pages import PICTURE_STARTS, pictures_from_array, read_pictures
from torchroth.readers.pictures.planes import Picture
from torchroth.readers.sources import PICTURE_SUFFIXES, Item, find_files, is_path, list_members
from torchroth.readers.tables.cells import (
    grid_from_frame,
    grid_from_text,
    grid_from_workbook,
)
from torchroth.readers.tables.clouds import read_samples
from torchroth.readers.tables.copies import without_copies
from torchroth.readers.tables.grid import Cells
from torchroth.readers.tables.headings import names_coordinates
from torchroth.readers.tables.parquet import PARQUET_START, grid_from_parquet

# Shapes, the pages of a picture that are still to be searched, or further items.
Content = PointBatch | Iterator[Picture] | list[Item]

_PICTURE_KINDS = ("mask", "labels", "image")
_XML_START = re.compile(r"\s*<([?!]|[\w:]+[^>]*>\s*<)")
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"')
_JSON_NUMBERS = re.compile(r"\s*(\[\s*){2,4}-?\d")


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
    start = storage.read_start(source)
    if start.startswith(PARQUET_START):
        return grid_from_parquet(source, where)
    if start.startswith(b"PK\x03\x04"):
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
    start = storage.read_start(path)
    name = storage.unzipped_name(path)
    suffix = name.suffix.lower()
    where = item.where
    is_picture = start.startswith(PICTURE_STARTS) or start[8:12] == b"WEBP"
    if is_picture and suffix == ".nef":
        raise TorchrothError(
            f"{where}: is a Nikon raw picture, which is not read. Save it as TIFF."
        )
    if not is_picture or suffix in (".cr2", ".arw", ".dng"):  # these start as TIFF does
        unread.refuse_file(name, start, where)
    if dicom.is_dicom(start) or suffix == ".dcm":  # its preamble may be a TIFF's header
        return _on_screen(dicom.read_dicom(storage.read_bytes(path), where, options, notices))
    if is_picture or suffix in PICTURE_SUFFIXES:
        if storage.is_gzipped(path):
            raise TorchrothError(f"{where}: is a picture in a gzip file. Unpack it first.")
        return read_pictures(path, options, notices)
    if is_nifti(start) or suffix == ".nii":
        return read_nifti(path, options, notices)
    if start.startswith(PARQUET_START) or suffix == ".parquet":
        return _read_grid(grid_from_parquet(path, where), item, options, notices)
    if start.startswith(matlab.MATLAB_START) or suffix == ".mat":
        return _load_matlab(path, item, options, notices)
    if start.startswith(shapefile.SHAPEFILE_START) or suffix == ".shp":
        return _batch(shapefile.read_shapefile(path, where, options, notices))
    if start.startswith(b"Iout") or suffix == ".roi":
        return _on_screen(read_roi(path, _name(item)))
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        with storage.opened(path) as file:
            arrays.check_npy(file, where, options.kind in _PICTURE_KINDS)
        array = arrays.load_npy(storage.read_bytes(path), where)
        return _load_object(array, item, options, notices)
    if start.startswith(b"PK\x03\x04") or suffix in (".zip", ".npz"):
        return _load_archive(path, item, options, notices)
    text = storage.read_text(path, options.encoding, notices)
    try:
        return _load_text(text, name, item, options, notices)
    except TorchrothError:
        unread.refuse_text(text[:2000], where)
        raise


def _load_matlab(path: Path, item: Item, options: ReadOptions, notices: list[str]) -> Content:
    found = matlab.load_mat(storage.read_bytes(path), item.where, notices)
    if len(found) == 1:
        return _load_object(found.popitem()[1], item, options, notices)
    return list_members(found, item.where)


def _load_text(
    text: str, path: Path, item: Item, options: ReadOptions, notices: list[str]
) -> Content:
    suffix = path.suffix.lower()
    where = item.where
    start = text[:2000]
    if suffix in (".geojson", ".json") or _JSON_START.match(text):
        document = parse_json(text, where)
        if _JSON_NUMBERS.match(start) and '"' not in text:  # text in a list would be a path
            return _load_object(document, item, options, notices)
        return _on_screen(_read_json(document, where, notices))
    if suffix in (".svg", ".xml") or _XML_START.match(start):
        if tag(root := parse_xml(text, where)) != "svg":
            raise unread.xml_refusal(tag(root), where)
        return _on_screen(read_svg(root, where, notices))
    if suffix == ".tps" or TPS_START.search(start):
        return _batch(read_tps(text, where, options, notices))
    if suffix == ".chc":
        return _batch(shape.read_chc(text, where))
    if suffix == ".nef" or shape.NEF_START.match(start):
        return _batch(shape.read_nef(text, where, notices))
    if wkt.WKT_START.match(start) or (suffix == ".wkt" and not wkt.WKT_POLYGON.search(text)):
        return _batch(wkt.read_wkt(text, where, notices))
    if set(options.columns or ()) <= {"group"}:
        is_asked_for = options.kind in _PICTURE_KINDS and "_cp_outlines" not in path.name
        if (array := arrays.text_picture(text, where, is_asked_for)) is not None:
            return pictures_from_array(array, where, options, notices)
        if yolo.is_yolo(text):
            return _on_screen(yolo.read_yolo(text, path, where, options, notices))
        if is_cellpose(text, path.name):
            return _batch(read_cellpose(text, where, notices))
    return _read_grid(grid_from_text(text, where, options), item, options, notices)


def _read_json(document: Any, where: str, notices: list[str]) -> list[Cloud]:
    if coco.list_annotations(document):
        return coco.read_coco(document, where, notices)
    if labelme.is_labelme(document):
        return labelme.read_labelme(document, where, notices)
    unread.refuse_json(document, where)
    if features := geojson.list_features(document):
        clouds = geojson.read_geojson(features, where, notices)
        if not geojson.is_on_picture(features):
            mention_degrees(geojson.coordinate_system(document), clouds, where, notices)
        return without_copies(clouds, where, notices)
    raise TorchrothError(f"{where}: is JSON, but holds no GeoJSON, COCO or LabelMe outlines.")


def _read_grid(grid: Cells, item: Item, options: ReadOptions, notices: list[str]) -> PointBatch:
    if columns := outline_columns(grid, options):
        return _batch(read_outline_table(grid, columns, options, notices))
    clouds = read_samples(grid, _name(item), options, notices)
    return _batch(without_copies(clouds, grid.where, notices))


def _load_archive(path: Path, item: Item, options: ReadOptions, notices: list[str]) -> Content:
    archive = storage.open_zip(path)
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        return _read_grid(grid_from_workbook(path, options, notices), item, options, notices)
    if any(name.lower().endswith(".shp") for name in names):
        return _batch(shapefile.read_zipped_shapefile(archive, item.where, options, notices))
    if any(name.endswith(".npy") for name in names):
        return _load_object(
            arrays.load_npz(archive, item.where, options.kind in _PICTURE_KINDS),
            item,
            options,
            notices,
        )
    return _on_screen(
        without_copies(read_roi_set(archive, item.where, notices), item.where, notices)
    )


def _load_object(value: Any, item: Item, options: ReadOptions, notices: list[str]) -> Content:
    where = item.where
    if isinstance(value, Cloud):
        return _batch([value])
    if (frame := as_frame(value, where, options)) is not None:
        return _read_grid(grid_from_frame(frame, where), item, options, notices)
    if isinstance(value, shapely.Geometry):
        clouds = wkt.read_wkt(shapely.to_wkt(value, rounding_precision=-1), where, notices)
        return _batch([replace(clouds[0], name=_name(item))] if len(clouds) == 1 else clouds)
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
    if options.kind not in _PICTURE_KINDS:
        array = arrays.in_usual_order(array, where, notices)
    is_picture = arrays.is_picture(array) and options.kind == "auto"
    if is_picture or options.kind in _PICTURE_KINDS:
        return pictures_from_array(array, where, options, notices)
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
