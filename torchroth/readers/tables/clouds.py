"""Clouds from a table with a row for each point."""

import unicodedata
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from torchroth import limits
from torchroth._util.text import listing, quoted
from torchroth.data.batch import Cloud
from torchroth.readers.options import ReadOptions
from torchroth.readers.polygons import looks_traced, polygon_cloud
from torchroth.readers.tables import headings
from torchroth.readers.tables.cells import Cells
from torchroth.readers.tables.numerals import MISSING, decimal_mark, parse_numbers
from torchroth.readers.tables.table import Table, find_table
from torchroth.readers.tracings import join_tracings


def read_samples(grid: Cells, name: str, options: ReadOptions, notices: list[str]) -> list[Cloud]:
    """A cloud for each shape in the table; with no shape column, one that is called `name`."""
    table = find_table(grid, options, notices)
    faults, groups = table.faults(), _one_spelling(table.cells("group"))
    angles = _angles(table, options, notices)
    if missing := [table.grid.place(row) for row, reason in faults.items() if not reason]:
        notices.append(f"{grid.where}: skipped {listing(missing)}, where x and y are missing.")
    spellings = Counter(map(str.casefold, set(groups)))
    if alike := sorted(group for group in set(groups) if spellings[group.casefold()] > 1):
        notices.append(f"{grid.where}: groups {listing(alike)} differ only in letter case.")
    shapes, tracers = _rows_by_shape(table, name, notices), _one_spelling(table.cells("tracer"))
    is_imagej = options.kind == "auto" and _is_imagej_xy(table, notices)

    def from_rows(shape: str, rows: list[int]) -> Cloud:
        if is_imagej or options.kind == "polygons":
            return replace(polygon_cloud(shape, [table.points[rows]]), y_down=is_imagej)
        ordered = False if options.kind == "points" else None
        given = None if angles is None else angles[rows]
        return Cloud(shape, table.points[rows], angles=given, ordered=ordered)

    clouds = []
    for shape, rows in shapes.items():
        kept = [row for row in rows if row not in faults]
        labels = list(dict.fromkeys(groups[row] for row in kept or rows if groups[row]))
        problem = next((faults[row] for row in rows if faults.get(row)), None)
        if not shape:
            problem = f"{table.grid.place(rows[0])}: the shape's name is empty"
        elif len(labels) > 1 and not problem:
            problem = f"{table.grid.place(rows[0])}: its rows are in groups {listing(labels)}"
        elif not kept:
            problem = problem or f"{table.grid.place(rows[0])}: every x and y is missing"
        shape = shape or "(unnamed)"
        if problem:
            cloud = Cloud(shape, table.points[kept], problem=problem)
        elif any(tracers[row] for row in kept):
            tracings = defaultdict(list)
            for row in kept:
                tracings[tracers[row] or "(unnamed)"].append(row)
            cloud = join_tracings({who: from_rows(shape, own) for who, own in tracings.items()})
        else:
            cloud = from_rows(shape, kept)
        clouds.append(replace(cloud, group=labels[0] if labels else None))
    return clouds


def _one_spelling(cells: list[str]) -> list[str]:
    """Cells that differ invisibly, in their spaces or how accents are coded, become the first."""
    first: dict[str, str] = {}
    spelling = {
        cell: first.setdefault(" ".join(unicodedata.normalize("NFC", cell).split()), cell)
        for cell in dict.fromkeys(cells)
    }
    return [spelling[cell] for cell in cells]


def _is_imagej_xy(table: Table, notices: list[str]) -> bool:
    grid = table.grid
    if (
        table.header
        or grid.delimiter in (" ", None)
        or not grid.where.lower().endswith(".txt")
        or any(len(row) != 2 for row in grid.rows)
        or table.faults()
        or not looks_traced(table.points)
    ):
        return False
    notices.append(
        f"{grid.where}: was read as ImageJ XY coordinates, the corners of a polygon. "
        "kind=points takes the rows as noisy points instead."
    )
    return True


def _rows_by_shape(table: Table, default: str, notices: list[str]) -> dict[str, list[int]]:
    where = table.grid.where
    if "shape" not in table.roles:
        _adopt_shape_column(table, notices)
    names = _one_spelling(table.cells("shape"))
    if not any(names):
        return {default: list(range(len(names)))}
    names = [name[2:-1] if name[:2] == '="' and name[-1] == '"' else name for name in names]
    given = [name for name in names if name]
    if names[0] and len(set(given)) == len(given) <= len(names) / 3:
        notices.append(f"{where}: each shape's name was carried down over the empty cells below.")
        for row in range(1, len(names)):
            names[row] = names[row] or names[row - 1]
    for role in ("image", "group"):
        if role not in table.roles:
            continue
        pairs = list(zip(_one_spelling(table.cells(role)), names))
        sizes = Counter(pairs)
        if len(sizes) > len(set(names)) and min(sizes.values()) >= 3 and all(map(all, sizes)):
            notices.append(f"{where}: names recur from {role} to {role}, so became {role}/shape.")
            names = ["/".join(pair) for pair in pairs]
    rows = defaultdict(list)
    for row, name in enumerate(names):
        rows[name].append(row)
    limits.check_limit(len(rows), limits.MAX_SHAPES, "shapes", where)
    return rows


def _adopt_shape_column(table: Table, notices: list[str]) -> None:
    """Let a heading such as `specimen` or `id` name the shapes, if its values recur."""
    variety = {}
    for column in headings.possible_shape_columns(table.header):
        cells = table.column(column)
        if all(cells) and 1 < len(set(cells)) <= len(cells) / 3:
            variety[column] = len(set(cells))
    if variety:
        column = table.roles["shape"] = max(variety, key=variety.__getitem__)
        notices.append(
            f"{table.grid.where}: column {quoted(table.header[column])} names the shapes. "
            "`columns` chooses another."
        )


def _angles(table: Table, options: ReadOptions, notices: list[str]) -> np.ndarray | None:
    if "angle" not in table.roles:
        return None
    where, cells = table.grid.where, table.cells("angle")
    # Whole-number coordinates say nothing of the mark, and no angle is in the thousands.
    chosen = options.decimal or ("," if any("," in cell for cell in cells) else ".")
    angles = parse_numbers(cells, decimal_mark(cells, chosen, where))
    angles[~np.isfinite(angles)] = np.nan
    unread = [n for n in np.flatnonzero(np.isnan(angles)) if cells[n].casefold() not in MISSING]
    if unread:
        places = listing([table.grid.place(int(row)) for row in unread])
        notices.append(f"{where}: the angle is not a number on {places}, and was left out there.")
    heading = table.header[table.roles["angle"]].casefold() if table.header else ""
    if "deg" in heading or "\xb0" in heading:
        return np.radians(angles)
    if np.sum(np.abs(angles) > 4 * np.pi) > np.isfinite(angles).sum() / 2:
        notices.append(
            f"{where}: the angles are too large for radians and were not used. "
            "If they are degrees, head the column 'angle (deg)'."
        )
        return None
    return angles if np.isfinite(angles).any() else None
