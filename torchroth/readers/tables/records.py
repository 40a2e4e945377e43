"""What a table says of each shape besides its points: its name, group and attributes."""

import re
from collections.abc import Sequence

import numpy as np

from torchroth import limits
from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.options import GROUPED, ReadOptions
from torchroth.readers.tables import copies, headings
from torchroth.readers.tables.numerals import MISSING, decimal_mark, parse_numbers

Attributes = dict[str, str | float | None]

_CODE = re.compile(r"[-+]?0\d.*|\+.*|.*\d{16}")  # 007 or a barcode, which a number would change
CLASS_HEADINGS = ("class", "classname", "classification", "category")


def typed(cells: Sequence[str], mark: str | None = None) -> list[str | float | None]:
    """One column as numbers, if nothing is lost by that; else as the text that was typed."""
    given = [cell for cell in dict.fromkeys(cells) if cell.casefold() not in MISSING]
    try:
        own = decimal_mark(given, None, "", ";" if mark == "," else None)
    except TorchrothError:
        if mark != ",":  # 1,250 is surely a fraction only beside decimal commas
            return [cell or None for cell in cells]
        own = mark
    if not np.isfinite(numbers := parse_numbers(given, own)).all():
        return [cell or None for cell in cells]
    is_code = any(_CODE.fullmatch(cell) and own not in cell for cell in given)
    if is_code or len(set(numbers.tolist())) < len(given):
        return [cell or None for cell in cells]
    is_whole = all(cell.lstrip("-").isdecimal() for cell in given)
    values = dict(zip(given, map(int if is_whole else float, numbers.tolist())))
    return [values.get(cell) for cell in cells]


def as_attributes(
    columns: Sequence[tuple[str, Sequence[str]]], count: int, mark: str | None = None
) -> list[Attributes]:
    """From each column's heading and its cell for each of `count` shapes."""
    named: dict[str, list[str | float | None]] = {}
    for heading, cells in columns:
        if heading and any(cells):
            while heading in named:
                heading += "_"
            named[heading] = typed(cells, mark)
    return [{heading: values[n] for heading, values in named.items()} for n in range(count)]


def _naming_by_plane(header: list[str], columns: list[list[str]]) -> list[int]:
    """In a table of planes, the column that names cells; and the plane's, if a cell has several.

    MERSCOPE's `ID` only numbers the rows.
    """
    planes = copies.plane_columns(header)
    cells = [n for n, each in enumerate(header) if headings.plain(each) in ("entityid", "cell")]
    for naming in (cells[:1], planes[:1] + cells[:1]) if cells and planes else ():
        if len(set(zip(*(columns[n] for n in naming)))) == len(columns[0]):
            return naming
    return []


def describe_records(
    header: list[str], rows: list[list[str]], where: str, options: ReadOptions
) -> list[Cloud]:
    """A cloud with no points yet for each row of a table that has a row for each shape."""
    limits.check_limit(len(rows), limits.MAX_SHAPES, "shapes", where)
    width = max([len(header), *map(len, rows)])
    header = header + [""] * (width - len(header))
    columns = [[row[n] if n < len(row) else "" for row in rows] for n in range(width)]
    roles = {}
    for role in ("shape", "group"):
        roles[role] = headings.columns_for(role, header, options.columns)
        if not roles[role] and options.columns and role in options.columns:
            raise TorchrothError(
                f"{where}: no column {options.columns[role]} among {listing(header, 12)}."
            )
    unique = (n for n in headings.possible_shape_columns(header) if len({*columns[n]}) == len(rows))
    naming = roles["shape"] or _naming_by_plane(header, columns) or [*unique][:1]
    grouping = roles["group"] or [
        n for n in range(width) if headings.plain(header[n]) in CLASS_HEADINGS
    ]
    # Where several columns make the name, each is needed for a join.
    taken = grouping[:1] + (naming if len(naming) == 1 or roles["shape"] else [])
    others = [(header[n], columns[n]) for n in range(width) if n not in taken]
    mark = {GROUPED: None} if "group" in (options.columns or ()) else {}
    return [
        Cloud(
            "/".join(columns[column][n] for column in naming) or str(n + 1),
            np.empty((0, 2)),
            group=columns[grouping[0]][n] or None if grouping else None,
            attributes=attributes | mark,
        )
        for n, attributes in enumerate(as_attributes(others, len(rows)))
    ]
