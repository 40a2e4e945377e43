"""Find the header and the columns in a grid of cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchroth._util.text import listing, quoted
from torchroth.errors import TorchrothError
from torchroth.limits import MAX_COORDINATE
from torchroth.readers.options import ROLES, ReadOptions
from torchroth.readers.tables import headings
from torchroth.readers.tables.cells import Cells
from torchroth.readers.tables.numerals import MISSING, decimal_mark, is_number, parse_numbers

_PLACEHOLDER = re.compile(r"(v|var|col|column|field)\d+|")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_NAME_COLUMNS = "Head them x and y, or name them, as in columns={x:0,y:1} (counted from 0)."


@dataclass
class Table:
    """The data rows of a grid, and the column that plays each role."""

    grid: Cells
    header: list[str]
    roles: dict[str, int]
    mark: str = "."
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))

    def column(self, number: int) -> list[str]:
        return [row[number] if number < len(row) else "" for row in self.grid.rows]

    def cells(self, role: str) -> list[str]:
        """The column with this role, or blanks if there is none."""
        return self.column(self.roles[role]) if role in self.roles else [""] * len(self.grid.rows)

    def labels(self, number: int | None) -> list[str]:
        """A column in which cells that differ invisibly, in spaces or accents, are spelt alike."""
        cells = [""] * len(self.grid.rows) if number is None else self.column(number)
        first: dict[str, str] = {}
        spelling = {
            cell: first.setdefault(" ".join(unicodedata.normalize("NFC", cell).split()), cell)
            for cell in dict.fromkeys(cells)
        }
        return [spelling[cell] for cell in cells]

    def usable_points(self, rows: Sequence[int]) -> np.ndarray:
        points = self.points[rows]
        return points[(np.abs(points) < MAX_COORDINATE).all(axis=1)]

    def faults(self) -> dict[int, str]:
        """Why each row that gives no point fails; an empty reason if it is marked as missing."""
        faults = {}
        unusable = ~(np.abs(self.points) < MAX_COORDINATE)
        cells = self.cells("x"), self.cells("y")
        for row in np.flatnonzero(unusable.any(axis=1)).tolist():
            axis = int(unusable[row].argmax())
            value = cells[axis][row]
            cause = f"is {quoted(value)}, not a usable number" if value else "is empty"
            missing = all(column[row].casefold() in MISSING for column in cells)
            faults[row] = "" if missing else f"{self.grid.place(row)}: {'xy'[axis]} {cause}"
        if self.grid.delimiter in (",", " "):
            width = len(self.header) or _usual_width(self.grid.rows)
            for row, values in enumerate(self.grid.rows):
                if len(values) > width:
                    faults[row] = (
                        f"{self.grid.place(row)}: {len(values)} cells in a table of {width} "
                        f"columns; a name or number with {self.grid.delimiter!r} in it needs quotes"
                    )
        return faults


def find_table(grid: Cells, options: ReadOptions, notices: list[str]) -> Table:
    if not grid.rows:
        raise TorchrothError(f"{grid.where}: holds no rows.")
    top = grid.rows[: headings.HEADER_SEARCH_ROWS]
    first_data = next((n for n in range(len(top)) if _starts_data(top, n)), len(top))
    headers = [n for n, row in enumerate(top) if headings.names_coordinates(row, options.columns)]
    if headers:
        # A title may mention x and y too, so the header is the last one above the data.
        start = max((n for n in headers if n <= first_data), default=headers[0])
        if first_data < start and top[first_data + 1 : start][3:]:
            notices.append(
                f"{grid.where}: all above the header on {grid.place(start)} was skipped."
            )
        table = _with_header(grid, start, options)
    else:
        table = _without_header(grid, first_data, options, notices)
    _drop_remarks(table, notices)
    if not table.grid.rows:
        raise TorchrothError(f"{grid.where}: has a header but no rows of points.")
    x, y = table.cells("x"), table.cells("y")
    table.mark = decimal_mark(x + y, options.decimal, grid.where, grid.delimiter)
    table.points = np.stack([parse_numbers(axis, table.mark) for axis in (x, y)], axis=1)
    return table


def _starts_data(rows: list[list[str]], index: int) -> bool:
    return sum(map(is_number, rows[index][:1000])) >= 2 and len(rows[index]) >= _usual_width(rows)


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _select(grid: Cells, indices: range | list[int]) -> Cells:
    rows, numbers = [grid.rows[n] for n in indices], [grid.numbers[n] for n in indices]
    return replace(grid, rows=rows, numbers=numbers)


def _with_header(grid: Cells, start: int, options: ReadOptions) -> Table:
    header = grid.rows[start]
    body = _select(grid, [n for n in range(start + 1, len(grid.rows)) if grid.rows[n] != header])
    is_wider = all(len(row) == len(header) + 1 for row in body.rows)
    if is_wider and headings.counts_rows([row[0] for row in body.rows]):
        header = ["", *header]  # R and pandas print row numbers with no heading
    roles = {}
    for role in ROLES:
        found = headings.columns_for(role, header, options.columns)
        is_listed = isinstance((options.columns or {}).get(role), list | tuple)
        if len(found) > 1 and role != "image" and not is_listed:
            raise TorchrothError(
                f"{grid.where}, {grid.place(start)}: columns {listing(found)} (counted from 0) "
                f"could each be {role}. Choose one, as in columns={{{role}:{found[0]}}}."
            )
        if found:
            roles[role] = found[0]
        elif options.columns and role in options.columns:
            raise TorchrothError(
                f"{grid.where}: no column {options.columns[role]} among {listing(header, 12)}."
            )
    return Table(body, header, roles)


def _without_header(grid: Cells, start: int, options: ReadOptions, notices: list[str]) -> Table:
    if start >= min(len(grid.rows), headings.HEADER_SEARCH_ROWS):
        raise TorchrothError(
            f"{grid.where}: no x and y columns, and no rows with two numbers; "
            f"{grid.place(0)} is {quoted((grid.delimiter or ' ').join(grid.rows[0]))}."
        )
    width = _usual_width(grid.rows[start:])
    above = grid.rows[start - 1] if start else []
    if len(above) == width and any(map(is_number, above)):
        start -= 1  # a first row with a bad number, not a title
    elif len(above) == width and not all(_PLACEHOLDER.fullmatch(headings.plain(c)) for c in above):
        raise TorchrothError(
            f"{grid.where}, {grid.place(start - 1)}: no x and y columns among "
            f"{listing(above, 12)}. {_NAME_COLUMNS}"
        )
    if _is_pandas_header(grid.rows[start : start + 20]):
        notices.append(f"{grid.where}: {grid.place(start)} numbers the columns and was skipped.")
        start += 1
    elif grid.rows[start] == ["0", "1"]:
        notices.append(
            f"{grid.where}: {grid.place(start)} was read as the point (0, 1). If it is a header, "
            "change it to x and y."
        )
    table = Table(_select(grid, range(start, len(grid.rows))), [], {})
    if options.columns:
        found = {k: headings.columns_for(k, [""] * width, options.columns) for k in options.columns}
        roles = {role: columns[0] for role, columns in found.items() if columns}
        if len(roles) < len(options.columns) or not {"x", "y"} <= set(roles):
            raise TorchrothError(
                f"{grid.where}: has no header, so `columns` must give x, y and any others as "
                f"numbers from 0 to {width - 1}."
            )
        table.roles = roles
        return table
    guess = headings.guess_roles([table.column(n) for n in range(width)]) if width < 10 else None
    if guess is None:
        raise TorchrothError(
            f"{grid.where}: has no header, and it is unclear which of its {width} columns are "
            f"the coordinates. {_NAME_COLUMNS}"
        )
    table.roles = guess
    if width > 2:
        taken = listing([f"{role}:{number}" for role, number in guess.items()])
        notices.append(f"{grid.where}: has no header, and was read as columns={{{taken}}}.")
    return table


def _is_pandas_header(rows: list[list[str]]) -> bool:
    """Whether the first row is 0, 1, ... above numbers that are written otherwise."""
    first = [cell for cell in rows[0] if cell]
    fractional = [any("." in cell or "," in cell for cell in row) for row in rows[1:]]
    counting = first == [str(n) for n in range(len(first))]
    return counting and len(fractional) > 5 and (all(fractional) or not rows[0][0])


def _drop_remarks(table: Table, notices: list[str]) -> None:
    """Leave out comments, a row of units under the header, totals and footers."""
    grid, x, y = table.grid, table.cells("x"), table.cells("y")
    names = table.cells("shape")
    uses = Counter(names)
    remarks = []
    for index, row in enumerate(grid.rows):
        if row[0].casefold().rstrip(":") in _SUMMARIES and uses[row[0]] < 2:
            remarks.append(index)
            continue
        if x[index][-1:].isdigit() and y[index][-1:].isdigit() and is_number(x[index]):
            continue
        if is_number(x[index]) or is_number(y[index]) or (names[index] and uses[names[index]] > 1):
            continue
        if (
            index in (0, len(grid.rows) - 1)
            or row[0].startswith("#")
            or not (x[index] and y[index])
        ):
            remarks.append(index)
    if remarks:
        places = listing([grid.place(index) for index in remarks])
        notices.append(f"{grid.where}: skipped {places}, which hold no point.")
        table.grid = _select(grid, sorted(set(range(len(grid.rows))) - set(remarks)))
