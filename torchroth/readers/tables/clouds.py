"""Clouds from a table with a row for each point."""

from collections import Counter
from dataclasses import replace

import numpy as np

from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.readers.breaks import as_remainder, walks_round, with_breaks
from torchroth.readers.options import GROUPED, ReadOptions
from torchroth.readers.polygons import looks_traced, polygon_cloud
from torchroth.readers.rows import row_cloud
from torchroth.readers.tables import columns, headings, napari
from torchroth.readers.tables.grid import Cells, divide
from torchroth.readers.tables.marks import marked_rows
from torchroth.readers.tables.merged import carry_names_down
from torchroth.readers.tables.numerals import MISSING, decimal_mark, parse_numbers
from torchroth.readers.tables.shapes import rows_by_shape
from torchroth.readers.tables.table import Table, find_table
from torchroth.readers.tables.wide import in_one_system, lengthen
from torchroth.readers.tracings import join_tracings


def read_samples(grid: Cells, name: str, options: ReadOptions, notices: list[str]) -> list[Cloud]:
    """A cloud for each shape in the table; with no shape column, one that is called `name`."""
    options = in_one_system(grid, options)
    grid = lengthen(grid, options, notices)
    if grid.wide and options.columns:
        options = replace(
            options, columns={k: v for k, v in options.columns.items() if k != "shape"}
        )
    table = find_table(grid, options, notices)
    grid, faults = table.grid, table.faults()
    if grid.wide:  # a row was a whole shape, so the column cannot mark a part of one
        table.roles.pop("missing", None)
    is_marked = marked_rows(table, faults)
    carry_names_down(table, notices)
    groups, tracers = table.role("group"), table.role("tracer")
    angles, is_kept = _angles(table, options, notices), np.ones(len(grid), bool)
    is_kept[list(faults)] = False
    if missing := [grid.place(row) for row, reason in faults.items() if not reason]:
        notices.append(f"{grid.where}: skipped {listing(missing)}, where x and y are missing.")
    known = set(() if groups is None else groups)
    spellings = Counter(map(str.casefold, known))
    if alike := sorted(group for group in known if spellings[group.casefold()] > 1):
        notices.append(f"{grid.where}: groups {listing(alike)} differ only in letter case.")
    types = napari.type_column(table) if options.kind != "points" else None
    for column in table.possible_shape_columns() if types is not None else ():
        table.roles.setdefault("shape", column)
    shapes = rows_by_shape(table, name, options, notices)
    kinds = None if types is None else table.labels(types)
    if kinds is not None and options.kind != "polygons":
        shapes = napari.keep_areas(shapes, kinds, grid.where, notices)
    is_imagej = options.kind == "auto" and not faults and _is_imagej_xy(table, shapes, notices)
    are_vertices = bool(table.header) and headings.names_vertices(table.header[table.roles["x"]])

    def from_rows(shape: str, rows: np.ndarray) -> Cloud:
        if kinds is not None:
            return napari.drawn_cloud(shape, kinds[rows[0]], table.points[rows])
        if is_imagej or options.kind == "polygons":
            return replace(polygon_cloud(shape, [table.points[rows]]), y_down=is_imagej)
        if options.kind == "auto" and angles is None and tracers is None:
            return row_cloud(shape, table.points[rows], are_vertices)
        ordered = False if options.kind == "points" else None
        given = None if angles is None else angles[rows]
        return Cloud(shape, table.points[rows], angles=given, ordered=ordered)

    def from_tracings(shape: str, tracings: list[np.ndarray]) -> list[Cloud]:
        """Marked rows stay as breaks only if every tracing will be fitted as an outline."""
        whole = [from_rows(shape, rows) for rows in tracings]
        marks = [is_marked[rows] for rows in tracings]
        if not any(each.any() for each in marks):
            return whole
        if all(walks_round(*pair, is_drawn=tracers is not None) for pair in zip(whole, marks)):
            return list(map(with_breaks, whole, (table.points[rows] for rows in tracings), marks))
        return [
            as_remainder(from_rows(shape, rows[~marked]), int(marked.sum()))
            for rows, marked in zip(tracings, marks)
        ]

    clouds = []
    tilted = columns.tilted(table, shapes, notices)
    carried = columns.carried(table, shapes, options, notices)
    columns.mention_other_pairs(table, list(carried[0]) if carried else [], notices)
    for (shape, rows), attributes in zip(shapes.items(), carried):
        kept = rows[is_kept[rows]]
        own = () if groups is None else groups[kept if len(kept) else rows].tolist()
        labels = list(filter(None, dict.fromkeys(own)))
        problem = next(filter(None, (faults[row] for row in rows[~is_kept[rows]])), None)
        if not shape:
            problem = f"{grid.place(rows[0])}: the shape's name is empty"
        elif len(labels) > 1 and not problem:
            problem = f"{grid.place(rows[0])}: its rows are in groups {listing(labels)}"
        elif not len(kept):
            problem = problem or f"{grid.place(rows[0])}: every x and y is missing"
        if problem:
            cloud = Cloud(shape or "(unnamed)", table.points[kept], problem=problem)
        elif tracers is not None and any(tracers[kept]):
            tracings = divide(kept, tracers)
            drawn = from_tracings(shape, list(tracings.values()))
            cloud = join_tracings({who or "(unnamed)": c for who, c in zip(tracings, drawn)})
        else:
            (cloud,) = from_tracings(shape, [kept])
        flags = cloud.flags + (columns.TILTED,) * (shape in tilted)
        group = labels[0] if labels else None
        if "group" in (options.columns or ()):
            attributes[GROUPED] = None
        clouds.append(replace(cloud, group=group, flags=flags, attributes=attributes))
    return clouds


def _is_imagej_xy(table: Table, shapes: dict[str, np.ndarray], notices: list[str]) -> bool:
    grid = table.grid
    if (
        table.header
        or grid.delimiter in (" ", None)
        or not grid.where.lower().endswith(".txt")
        or (grid.widths != 2).any()
        or not all(looks_traced(table.points[rows]) for rows in shapes.values())
    ):
        return False
    notices.append(
        f"{grid.where}: was read as ImageJ XY coordinates, the corners of a polygon. "
        "kind=points takes the rows as noisy points instead."
    )
    return True


def _angles(table: Table, options: ReadOptions, notices: list[str]) -> np.ndarray | None:
    if "angle" not in table.roles:
        return None
    where, cells = table.grid.where, table.cells("angle").tolist()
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
