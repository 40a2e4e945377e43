"""Find the header and the columns in a grid of cells."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from torchroth._util.text import listing, quoted
from torchroth.errors import TorchrothError
from torchroth.limits import MAX_COORDINATE
from torchroth.readers.labels import spelt_alike
from torchroth.readers.options import ROLES, ReadOptions
from torchroth.readers.tables import headings
from torchroth.readers.tables.grid import Cells
from torchroth.readers.tables.numerals import MISSING, is_number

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
    is_point: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    carried_down: set[int] = field(default_factory=set)  # columns whose blanks repeat what is above

    def cells(self, role: str) -> np.ndarray:
        """The column with this role, or blanks if there is none."""
        return (
            self.grid.column(self.roles[role])
            if role in self.roles
            else np.full(len(self.grid), "", object)
        )

    def labels(self, column: int) -> np.ndarray:
        """A column in which cells that differ invisibly, in spaces or accents, are spelt alike."""
        texts, index = self.grid.distinct(column)
        alike = spelt_alike(texts)
        if column in self.carried_down:
            is_given = np.array([bool(text) for text in texts])[index]
            index = index[is_given][is_given.cumsum() - 1]
        return np.array(alike, object)[index]

    def role(self, role: str) -> np.ndarray | None:
        """The labels with this role, if there are any."""
        labels = self.labels(self.roles[role]) if role in self.roles else None
        return labels if labels is not None and any(labels) else None

    def possible_shape_columns(self) -> list[int]:
        columns = headings.possible_shape_columns(self.header)
        return [column for column in columns if column != self.roles.get("missing")]

    def usable_points(self, rows: np.ndarray) -> np.ndarray:
        return self.points[rows[self.is_point[rows]]]

    def faults(self) -> dict[int, str]:
        """Why each row that gives no point fails; an empty reason if it is marked as missing."""
        grid, faults = self.grid, {}
        rows = np.flatnonzero(~self.is_point)
        pairs = zip(*(grid.select(rows).column(self.roles[axis]) for axis in "xy"))
        for row, pair in zip(rows.tolist(), pairs):
            axis = int(abs(self.points[row, 0]) < MAX_COORDINATE)
            cause = f"is {quoted(pair[axis])}, not a usable number" if pair[axis] else "is empty"
            missing = all(cell.casefold() in MISSING for cell in pair)
            faults[row] = "" if missing else f"{grid.place(row)}: {'xy'[axis]} {cause}"
        if grid.delimiter in (",", " "):
            width = len(self.header) or _usual_width(grid.widths)
            for row in np.flatnonzero(grid.widths > width).tolist():
                faults[row] = (
                    f"{grid.place(row)}: {grid.widths[row]} cells in a table of {width} "
                    f"columns; a name or number with {grid.delimiter!r} in it needs quotes"
                )
        return faults


def find_table(grid: Cells, options: ReadOptions, notices: list[str]) -> Table:
    if not grid:
        raise TorchrothError(f"{grid.where}: holds no rows.")
    top = grid.top(headings.HEADER_SEARCH_ROWS)
    width = _usual_width(grid.widths[: len(top)])
    numeric = (n for n, row in enumerate(top) if sum(map(is_number, row[:1000])) >= 2)
    first_data = next((n for n in numeric if len(top[n]) >= width), len(top))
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
    axes = [table.roles["x"], table.roles["y"]]
    table.mark = table.grid.mark(axes, options.decimal)
    table.points = np.stack([table.grid.numbers(axis, table.mark) for axis in axes], axis=1)
    table.is_point = (np.abs(table.points) < MAX_COORDINATE).all(axis=1)
    _drop_remarks(table, notices)
    if not table.grid:
        raise TorchrothError(f"{grid.where}: has a header but no rows of points.")
    return table


def _usual_width(widths: np.ndarray) -> int:
    return Counter(widths[:10_000].tolist()).most_common(1)[0][0]


def _with_header(grid: Cells, start: int, options: ReadOptions) -> Table:
    header, body = grid.row(start), grid.below(start)
    if (body.widths == len(header) + 1).all() and headings.counts_rows(body.column(0).tolist()):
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
    if start >= min(len(grid), headings.HEADER_SEARCH_ROWS):
        raise TorchrothError(
            f"{grid.where}: no x and y columns, and no rows with two numbers; "
            f"{grid.place(0)} is {quoted((grid.delimiter or ' ').join(grid.row(0)))}."
        )
    width = _usual_width(grid.widths[start:])
    above = grid.row(start - 1) if start else []
    if empty := [cell for cell in above if headings.plain(cell) in ("geometry", "geom", "wkt")]:
        raise TorchrothError(f"{grid.where}: column {quoted(empty[0])} starts with no polygon.")
    if len(above) == width and any(map(is_number, above)):
        start -= 1  # a first row with a bad number, not a title
    elif len(above) == width and not all(_PLACEHOLDER.fullmatch(headings.plain(c)) for c in above):
        raise TorchrothError(
            f"{grid.where}, {grid.place(start - 1)}: no x and y columns among "
            f"{listing(above, 12)}. {_NAME_COLUMNS}"
        )
    if _is_pandas_header(grid.top(start + 20)[start:]):
        notices.append(f"{grid.where}: {grid.place(start)} numbers the columns and was skipped.")
        start += 1
    elif grid.row(start) == ["0", "1"]:
        notices.append(
            f"{grid.where}: {grid.place(start)} was read as the point (0, 1). If it is a header, "
            "change it to x and y."
        )
    table = Table(grid.select(slice(start, None)), [], {})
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
    some = table.grid.select(slice(100_000))
    guess = headings.guess_roles([[*some.column(n)] for n in range(width)]) if width < 10 else None
    if guess is None and start:
        raise TorchrothError(
            f"{grid.where}: no x and y columns; {grid.place(0)} is "
            f"{quoted((grid.delimiter or ' ').join(grid.row(0)))}. A table needs a row for each "
            "point, or a column of outlines as WKT or as lists of x and y."
        )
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
    grid, doubtful = table.grid, np.flatnonzero(~table.is_point)
    texts, index = grid.distinct(0)
    is_summary = np.array([text.casefold().rstrip(":") in _SUMMARIES for text in texts], bool)
    totals = np.flatnonzero(is_summary[index])
    uses = Counter(table.cells("shape") if len(totals) or len(doubtful) else ())
    remarks = {row for row in totals.tolist() if uses[texts[index[row]]] < 2}
    rest = replace(table, grid=grid.select(doubtful))
    for row, x, y, name in zip(doubtful.tolist(), *map(rest.cells, ("x", "y", "shape"))):
        if is_number(x) or is_number(y) or (name and uses[name] > 1):
            continue
        if row in (0, len(grid) - 1) or texts[index[row]].startswith("#") or not (x and y):
            remarks.add(row)
    if remarks:
        places = listing([grid.place(row) for row in sorted(remarks)])
        notices.append(f"{grid.where}: skipped {places}, which hold no point.")
        kept = np.delete(np.arange(len(grid)), list(remarks))
        table.grid, table.points = grid.select(kept), table.points[kept]
        table.is_point = table.is_point[kept]
