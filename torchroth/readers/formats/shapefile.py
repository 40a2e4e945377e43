"""Esri shapefiles: polygons in .shp, with their fields in the .dbf beside it."""

import codecs
import io
import struct
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any
from zipfile import ZipFile

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.formats.degrees import mention_degrees
from torchroth.readers.options import ReadOptions
from torchroth.readers.polygons import polygon_cloud
from torchroth.readers.storage import read_bytes, read_entry
from torchroth.readers.tables.records import describe_records

SHAPEFILE_START = b"\0\0\x27\x0a"
_POLYGONS = (5, 15, 25)  # plain, with z, and with a measure
_HEADER_BYTES = 100


def read_shapefile(path: Path, where: str, options: ReadOptions, notices: list[str]) -> list[Cloud]:
    def part(suffix: str) -> bytes:
        files = (path.with_suffix(each) for each in (suffix, suffix.upper()))
        return next((read_bytes(file) for file in files if file.is_file()), b"")

    return _read(read_bytes(path), part, where, options, notices)


def read_zipped_shapefile(
    archive: ZipFile, where: str, options: ReadOptions, notices: list[str]
) -> list[Cloud]:
    entries = {
        entry.filename.lower(): entry
        for entry in archive.infolist()
        if not PurePosixPath(entry.filename).name.startswith("._")
    }
    stems = [name[:-4] for name in entries if name.endswith(".shp")]
    if len(stems) != 1:
        raise TorchrothError(f"{where}: holds {len(stems)} shapefiles. Unzip it and give one.")

    def part(suffix: str) -> bytes:
        with decoding(where, "a zip archive"):
            entry = entries.get(stems[0] + suffix)
            return read_entry(archive, entry) if entry else b""

    return _read(part(".shp"), part, where, options, notices)


def _read(
    data: bytes, part: Callable[[str], bytes], where: str, options: ReadOptions, notices: list[str]
) -> list[Cloud]:
    import shapefile

    limits.check_limit(len(data) // 16, limits.MAX_POINTS, "points", where)
    # pyshp is given bytes, since it would fetch a name that looks like a link.
    with decoding(where, "a shapefile"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        count = _count_records(data, where)
        shapes = list(islice(shapefile.Reader(shp=io.BytesIO(data)).iterShapes(), count))
        header: list[str] = []
        rows: list[Any] = [[] for _ in shapes]
        if fields := part(".dbf"):
            encoding = options.encoding or _encoding(part(".cpg"), fields)
            table = shapefile.Reader(dbf=io.BytesIO(fields), encoding=encoding)
            header = [field[0] for field in table.fields[1:]]
            rows = [_cells(table.record(number)) for number in range(len(shapes))]
        kept = [(shape, row) for shape, row in zip(shapes, rows) if row is not None]
    clouds, skipped = [], []
    blanks = describe_records(header, [row for _, row in kept], where, options)
    for (shape, _), blank in zip(kept, blanks):
        if shape.shapeType not in _POLYGONS:
            skipped.append(blank.name)
            continue
        points = np.array([point[:2] for point in shape.points], dtype=float).reshape(-1, 2)
        cloud = polygon_cloud(blank.name, np.split(points, list(shape.parts)[1:]))
        clouds.append(replace(cloud, group=blank.group, attributes=blank.attributes))
    if skipped:
        notices.append(f"{where}: skipped {listing(skipped)}, which are not polygons.")
    system = part(".prj").lstrip().partition(b"[")[0]  # such as GEOGCS or PROJCS
    mention_degrees(system.decode(errors="replace"), clouds, where, notices)
    return clouds


def _count_records(data: bytes, where: str) -> int:
    """Check the stated lengths, which pyshp trusts."""
    if not data.startswith(SHAPEFILE_START) or 2 * int.from_bytes(data[24:28]) > len(data):
        raise ValueError("its header is damaged, or it is cut short")
    position, count = _HEADER_BYTES, 0
    while position < 2 * int.from_bytes(data[24:28]):
        size, count = 2 * int.from_bytes(data[position + 4 : position + 8]), count + 1
        limits.check_limit(count, limits.MAX_SHAPES, "shapes", where)
        is_whole = size >= 4 and position + 8 + size <= len(data)
        if is_whole and struct.unpack_from("<i", data, position + 8)[0] in _POLYGONS:
            parts, points = struct.unpack_from("<2I", data, position + 44)
            is_whole = 44 + 4 * parts + 16 * points <= size
        if not is_whole:
            raise ValueError(f"record {count} is damaged")
        position += 8 + size
    return count


def _encoding(declared: bytes, fields: bytes) -> str:
    name = declared.decode("ascii", "ignore").strip().removeprefix("ANSI ")
    try:
        return codecs.lookup(f"cp{name}" if name.isdecimal() else name).name
    except (LookupError, ValueError):
        records = fields[int.from_bytes(fields[8:10], "little") :]
        return "latin-1" if "\ufffd" in records.decode(errors="replace") else "utf-8"


def _cells(record: Any) -> Any:
    """None for a record that is marked as deleted."""
    return None if record is None else ["" if v is None else str(v).strip() for v in record]
