"""Well-known text: geometries one after another, or in a column of a table."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from torchroth import limits
from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.readers.formats.geojson import rings
from torchroth.readers.options import ReadOptions
from torchroth.readers.polygons import polygon_cloud, unusable
from torchroth.readers.tables.grid import Cells
from torchroth.readers.tables.records import describe_records

_KEYWORD = (
    r"(SRID=\d+;)?((MULTI)?(POLYGON|POINT|LINESTRING)|GEOMETRYCOLLECTION|CURVEPOLYGON)"
    r"\s{0,9}(ZM?|M)?\s{0,9}(\(|EMPTY)"
)
WKT_START = re.compile(rf'\s*"?{_KEYWORD}', re.IGNORECASE)
WKT_POLYGON = re.compile(r"POLYGON\s{0,9}(ZM?|M)?\s{0,9}\(\s*\(", re.IGNORECASE)
_NEW_LINE = re.compile(rf'^[ \t]*"?{_KEYWORD}', re.IGNORECASE | re.MULTILINE)
_DEEPEST = 20  # GEOS parses by recursion, and would crash on thousands of levels


def read_wkt(text: str, where: str, notices: list[str]) -> list[Cloud]:
    """Shapes are numbered from 1. A geometry starts a line, and may run over several."""
    limits.check_limit(text.count(","), limits.MAX_POINTS, "points", where)
    starts = [0]
    for found in _NEW_LINE.finditer(text):
        before = text[max(starts[-1], found.start() - 200) : found.start()].rstrip()
        if before and not before.endswith((",", "(")):  # else it is a member of a collection
            starts.append(found.start())
    limits.check_limit(len(starts), limits.MAX_SHAPES, "shapes", where)
    parts = [text[a:b].strip().strip('";') for a, b in zip(starts, [*starts[1:], len(text)])]
    blanks = [Cloud(str(number), np.empty((0, 2))) for number in range(1, len(parts) + 1)]
    return _clouds(parts, blanks, [f"geometry {each.name}" for each in blanks], where, notices)


def wkt_column(grid: Cells) -> int | None:
    """The first column that has a polygon among its first rows."""
    cells = (pair for row in grid.top(200) for pair in enumerate(row[:1000]))
    return next(
        (n for n, cell in cells if WKT_START.match(cell) and WKT_POLYGON.search(cell)), None
    )


def read_wkt_table(
    grid: Cells, column: int, options: ReadOptions, notices: list[str]
) -> list[Cloud]:
    """A row for each shape, whose other cells give its name, group and attributes."""
    first = next(n for n, cell in enumerate(grid.column(column)) if WKT_START.match(cell))
    # Titles are narrower than the table, and rows between the header and this one are faulty.
    start = next((n + 1 for n in range(first) if grid.widths[n] >= grid.widths[first]), first)
    header = grid.row(start - 1) if start else []
    body = grid.below(start - 1) if start else grid
    cells = body.column(column).tolist()
    limits.check_limit(sum(c.count(",") for c in cells), limits.MAX_POINTS, "points", grid.where)
    others = ["" if n == column else heading for n, heading in enumerate(header)]
    blanks = describe_records(others, body.top(len(body)), grid.where, options)
    return _clouds(cells, blanks, [body.place(n) for n in range(len(body))], grid.where, notices)


def _clouds(
    texts: Sequence[str], blanks: list[Cloud], places: list[str], where: str, notices: list[str]
) -> list[Cloud]:
    clouds, skipped = [], []
    for text, blank, place in zip(texts, blanks, places):
        try:
            found = _rings(text)
        except (shapely.errors.ShapelyError, ValueError, KeyError, NotImplementedError) as error:
            cloud = unusable(blank.name, f"{place}: not a WKT polygon ({str(error).strip()[:100]})")
        else:
            if not found:
                skipped.append(blank.name)
                continue
            cloud = polygon_cloud(blank.name, found)
        clouds.append(replace(cloud, group=blank.group, attributes=blank.attributes))
    if skipped:
        notices.append(f"{where}: skipped {listing(skipped)}, which enclose no area.")
    return clouds


def _rings(text: str) -> list[np.ndarray]:
    brackets = np.frombuffer(re.sub(r"[^()]+", "", text).encode(), np.uint8)
    if np.where(brackets == ord("("), 1, -1).cumsum().max(initial=0) > _DEEPEST:
        raise ValueError("it is nested too deeply")
    with np.errstate(all="ignore"):
        geometry = shapely.from_wkt(re.sub(r"(?i)^SRID=\d+;", "", text))
    return [] if geometry.is_empty else rings(shapely.geometry.mapping(geometry))
