"""Tables with a whole outline in each row: as WKT, hexadecimal WKB or lists of numbers."""

import re

import numpy as np

from torchroth import limits
from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.readers.formats import wkt
from torchroth.readers.options import ReadOptions
from torchroth.readers.tables import copies, headings
from torchroth.readers.tables.grid import Cells
from torchroth.readers.tables.records import describe_records

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_LIST = re.compile(r"[-+\d.eEc\s,;()\[\]]+")
_GROUP_END = re.compile(r"[;)\]]")
_REMARK = re.compile(r"[\[(]?([^\W\d]{0,8}|-)[\])]?")  # nothing, or a unit
_FEWEST_CORNERS = 3


def outline_columns(grid: Cells, options: ReadOptions) -> list[int]:
    """The column of outlines, or those of lists of x and of y; none if a row is a point."""
    top = grid.top(headings.HEADER_SEARCH_ROWS)
    cells = [pair for row in top for pair in enumerate(row[:1000])]
    lists = list(
        dict.fromkeys(column for column, cell in cells if _is_list(cell, 2 * _FEWEST_CORNERS))
    )
    header = next((row for row in top if headings.names_coordinates(row, options.columns)), None)
    axes = [headings.columns_for(axis, header, options.columns)[0] for axis in "xy" if header]
    if axes and {*axes} <= {column for column, cell in cells if _is_list(cell, _FEWEST_CORNERS)}:
        return axes
    if "x" in (options.columns or ()):
        return []
    geometries = [column for column, cell in cells if wkt.is_polygon(cell)]
    return geometries[:1] or (lists if len(lists) == 1 and not axes else [])


def read_outline_table(
    grid: Cells, columns: list[int], options: ReadOptions, notices: list[str]
) -> list[Cloud]:
    """A row for each shape, whose other cells give its name, group and attributes."""
    cells = grid.column(columns[0])
    first = next(
        n for n, c in enumerate(cells) if wkt.is_geometry(c) or _is_list(c, _FEWEST_CORNERS)
    )
    is_wkt = wkt.is_geometry(cells[first])
    # Titles are narrower than the table, and rows between the header and this one are faulty.
    start = next((n + 1 for n in range(first) if grid.widths[n] >= grid.widths[first]), first)
    header = grid.row(start - 1) if start else []
    body = grid.below(start - 1) if start else grid
    body = _without_remarks(body, columns[0], notices)
    if planes := copies.plane_columns(header):
        keys = (body.column(n) for n in columns + copies.time_columns(header))
        outlines = ("\n".join(cells).replace("\xa0", " ") for cells in zip(*keys))
        places = zip(*(body.column(n) for n in planes))
        body = body.select(np.array(copies.first_copies(outlines, places, grid.where, notices)))
    limits.check_limit(len(body), limits.MAX_SHAPES, "shapes", grid.where)
    texts = [body.column(column).tolist() for column in columns]
    limits.check_limit(sum(map(wkt.point_count, texts[0])), limits.MAX_POINTS, "points", grid.where)
    others = ["" if n in columns else heading for n, heading in enumerate(header)]
    blanks = describe_records(others, body.top(len(body)), grid.where, options)
    rows = [body.place(n) for n in range(len(body))]
    if is_wkt:
        return wkt.geometry_clouds(texts[0], blanks, rows, grid.where, notices)
    return wkt.outline_clouds(zip(*texts), _listed_rings, blanks, rows, grid.where, notices)


def _without_remarks(body: Cells, column: int, notices: list[str]) -> Cells:
    """A row of units under the header, or a total or footer at the end, is no shape."""
    cells = body.column(column)
    remarks = [row for row in sorted({0, len(body) - 1}) if _REMARK.fullmatch(cells[row])]
    if not remarks or len(remarks) == len(body):
        return body
    places = listing([body.place(row) for row in remarks])
    notices.append(f"{body.where}: skipped {places}, which hold no outline.")
    return body.select(np.delete(np.arange(len(body)), remarks))


def _is_list(cell: str, fewest: int) -> bool:
    """Spaces or commas alone may only group the digits of one number."""
    is_marked = (
        cell.startswith(("[", "(", "c(")) or ";" in cell or (" " in cell and cell.count(",") > 1)
    )
    return bool(is_marked and _LIST.fullmatch(cell) and len(_NUMBER.findall(cell[:1000])) >= fewest)


def _listed_rings(cells: tuple[str, ...]) -> list[np.ndarray]:
    """As in `[1 2; 3 4]`, `[(1, 2), (3, 4)]`, `1,2 3,4`, or `c(1, 3)` and then `c(2, 4)`."""
    text = ";".join(cells)
    if not text.strip("[]();"):
        return []
    if not _LIST.fullmatch(text):
        raise ValueError("not a list of numbers")
    groups = [found for part in _GROUP_END.split(text) if (found := _NUMBER.findall(part))]
    sizes = {len(group) for group in groups}
    if len(groups) == 1 and len(cells) == 1 and not len(groups[0]) % 2:
        return [np.array(groups, dtype=float).reshape(-1, 2)]
    if len(groups) == 2 and len(sizes) == 1:
        return [np.array(groups, dtype=float).T]
    if sizes == {2}:
        return [np.array(groups, dtype=float)]
    raise ValueError("not pairs of x and y")
