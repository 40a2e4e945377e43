"""Well-known text, and well-known binary in hexadecimal."""

import re
import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import shapely

from torchroth import limits
from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.readers.formats.degrees import mention_degrees
from torchroth.readers.formats.geojson import rings
from torchroth.readers.polygons import polygon_cloud, unusable

_KEYWORD = (
    r"(SRID=\d+;)?((MULTI)?(POLYGON|POINT|LINESTRING)|GEOMETRYCOLLECTION|CURVEPOLYGON)"
    r"\s{0,9}(ZM?|M)?\s{0,9}(\(|EMPTY)"
)
WKT_START = re.compile(rf'\s*"?{_KEYWORD}', re.IGNORECASE)
WKT_POLYGON = re.compile(r"POLYGON\s{0,9}(ZM?|M)?\s{0,9}\(\s*\(", re.IGNORECASE)
_NEW_LINE = re.compile(rf'^[ \t]*"?{_KEYWORD}', re.IGNORECASE | re.MULTILINE)
_SRID = re.compile(r"^SRID=(\d+);", re.IGNORECASE)
# The byte order, then the type of a polygon or multipolygon, with or without z or an SRID.
_WKB_POLYGON = re.compile(
    "(01(0[36]00|e[be]03)00[028a]0|00[028a]000(000[36]|03e[be]))[0-9a-f]{100}", re.IGNORECASE
)
_WKB = re.compile("0[01][0-9a-f]{16}", re.IGNORECASE)
_POLYGON, _MULTIPOLYGON = 3, 6
_DEEPEST = 20  # GEOS parses by recursion, and would crash on thousands of levels
Outline = TypeVar("Outline")


def is_geometry(cell: str) -> bool:
    return bool(WKT_START.match(cell) or _WKB_POLYGON.match(cell))


def is_polygon(cell: str) -> bool:
    return bool((WKT_START.match(cell) and WKT_POLYGON.search(cell)) or _WKB_POLYGON.match(cell))


def point_count(cell: str) -> int:
    """Roughly, and without parsing."""
    return len(cell) // 32 if _WKB.match(cell) else cell.count(",")


def read_wkt(text: str, where: str, notices: list[str]) -> list[Cloud]:
    """Shapes are numbered from 1. A geometry starts a line, and may run over several.

    The members of a collection that is the whole text are each a shape.
    """
    limits.check_limit(text.count(","), limits.MAX_POINTS, "points", where)
    starts = [0]
    for found in _NEW_LINE.finditer(text):
        before = text[max(starts[-1], found.start() - 200) : found.start()].rstrip()
        if before and not before.endswith((",", "(")):  # else it is a member of a collection
            starts.append(found.start())
    parts = [text[a:b].strip().strip('";') for a, b in zip(starts, [*starts[1:], len(text)])]
    parts = _members(parts[0]) if len(parts) == 1 else parts
    limits.check_limit(len(parts), limits.MAX_SHAPES, "shapes", where)
    blanks = [Cloud(str(number), np.empty((0, 2))) for number in range(1, len(parts) + 1)]
    places = [f"geometry {each.name}" for each in blanks]
    return geometry_clouds(parts, blanks, places, where, notices)


def geometry_clouds(
    texts: Sequence[str], blanks: list[Cloud], places: list[str], where: str, notices: list[str]
) -> list[Cloud]:
    clouds = outline_clouds(texts, _rings, blanks, places, where, notices)
    system = _SRID.match(texts[0])
    mention_degrees(system[1] if system else "", clouds, where, notices)
    return clouds


def outline_clouds(
    outlines: Iterable[Outline],
    rings_of: Callable[[Outline], list[np.ndarray]],
    blanks: list[Cloud],
    places: list[str],
    where: str,
    notices: list[str],
) -> list[Cloud]:
    """Each blank cloud with its outline, or with the ValueError of `rings_of` as its problem."""
    clouds = []
    skipped = []
    for outline, blank, place in zip(outlines, blanks, places):
        try:
            found = rings_of(outline)
        except ValueError as error:
            cloud = unusable(blank.name, f"{place}: {error}")
        else:
            if not found:
                skipped.append(blank.name)
                continue
            cloud = polygon_cloud(blank.name, found)
        clouds.append(replace(cloud, group=blank.group, attributes=blank.attributes))
    if skipped:
        notices.append(f"{where}: skipped {listing(skipped)}, which enclose no area.")
    return clouds


def _members(text: str) -> list[str]:
    system = _SRID.match(text)
    prefix = system[0] if system else ""
    if not text.removeprefix(prefix).upper().startswith("GEOMETRYCOLLECTION"):
        return [text]
    try:
        members = shapely.get_parts(_geometry(text))
    except ValueError:
        return [text]  # its fault becomes the shape's problem
    return [prefix + each for each in shapely.to_wkt(members, rounding_precision=-1)] or [text]


def _geometry(text: str) -> shapely.Geometry:
    text = text.replace("\xa0", " ")
    is_binary = bool(_WKB.match(text))
    try:
        if is_binary:
            _check_binary(bytes.fromhex(text))
        else:
            brackets = np.frombuffer(re.sub(r"[^()]+", "", text).encode(), np.uint8)
            if np.where(brackets == ord("("), 1, -1).cumsum().max(initial=0) > _DEEPEST:
                raise ValueError("it is nested too deeply")
        with np.errstate(all="ignore"):
            return shapely.from_wkb(text) if is_binary else shapely.from_wkt(_SRID.sub("", text))
    except (shapely.errors.ShapelyError, ValueError, NotImplementedError, struct.error) as error:
        cause = str(error).strip()[:100]
        raise ValueError(f"not a {'WKB' if is_binary else 'WKT'} polygon ({cause})") from None


def _check_binary(data: bytes) -> None:
    """Refuse a geometry that could nest: any collection but a multipolygon of plain polygons."""
    kind, order, _, position = _binary_header(data, 0)
    if kind <= _POLYGON:
        return
    if kind != _MULTIPOLYGON:
        raise ValueError(f"its type is {kind}")
    (polygons,) = struct.unpack_from(order, data, position)
    position += 4
    for _ in range(polygons):
        kind, order, point_bytes, position = _binary_header(data, position)
        if kind != _POLYGON:
            raise ValueError(f"the type of a part is {kind}")
        (ring_count,) = struct.unpack_from(order, data, position)
        position += 4
        for _ in range(ring_count):
            position += 4 + point_bytes * struct.unpack_from(order, data, position)[0]


def _binary_header(data: bytes, position: int) -> tuple[int, str, int, int]:
    """The type, the format of a count, the bytes of a point, and where the body starts."""
    order = {b"\0": ">I", b"\1": "<I"}.get(data[position : position + 1])
    if order is None:
        raise ValueError("it is damaged or cut short")
    (code,) = struct.unpack_from(order, data, position + 1)
    # ISO adds 1000 for z and 2000 for m. PostGIS has a bit for each, and one for an SRID.
    thousands, kind = divmod(code & 0xFFFF, 1000)
    has_z = code >> 31 or thousands in (1, 3)
    has_m = code >> 30 & 1 or thousands in (2, 3)
    return kind, order, 8 * (2 + has_z + has_m), position + 5 + 4 * (code >> 29 & 1)


def _rings(text: str) -> list[np.ndarray]:
    geometry = _geometry(text)
    try:
        return [] if geometry.is_empty else rings(shapely.geometry.mapping(geometry))
    except (KeyError, AttributeError, NotImplementedError):
        raise ValueError(f"not a WKT polygon ({geometry.geom_type})") from None
