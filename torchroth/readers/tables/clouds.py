"""Clouds from a table with a row for each point."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.readers.options import ReadOptions
from torchroth.readers.polygons import looks_traced, polygon_cloud
from torchroth.readers.tables import columns, headings, napari
from torchroth.readers.tables.cells import Cells
from torchroth.readers.tables.numerals import MISSING, decimal_mark, parse_numbers
from torchroth.readers.tables.shapes import rows_by_shape
from torchroth.readers.tables.table import Table, find_table
from torchroth.readers.tables.wide import lengthen
from torchroth.readers.tracings import join_tracings


def read_samples(grid: Cells, name: str, options: ReadOptions, notices: list[str]) -> list[Cloud]:
    """A cloud for each shape in the table; with no shape column, one that is called `name`."""
    grid = lengthen(grid, options, notices)
    if grid.wide and options.columns:
        options = replace(
            options, columns={k: v for k, v in options.columns.items() if k != "shape"}
        )
    table = find_table(grid, options, notices)
    faults, groups = table.faults(), table.labels(table.roles.get("group"))
    angles, tracers = _angles(table, options, notices), table.labels(table.roles.get("tracer"))
    if missing := [table.grid.place(row) for row, reason in faults.items() if not reason]:
        notices.append(f"{grid.where}: skipped {listing(missing)}, where x and y are missing.")
    spellings = Counter(map(str.casefold, set(groups)))
    if alike := sorted(group for group in set(groups) if spellings[group.casefold()] > 1):
        notices.append(f"{grid.where}: groups {listing(alike)} differ only in letter case.")
    types = napari.type_column(table) if options.kind != "points" else None
    for column in headings.possible_shape_columns(table.header) if types is not None else ():
        table.roles.setdefault("shape", column)
    shapes, kinds = rows_by_shape(table, name, options, notices), table.labels(types)
    if types is not None and options.kind != "polygons":
        shapes = napari.keep_areas(shapes, kinds, grid.where, notices)
    is_imagej = options.kind == "auto" and _is_imagej_xy(table, shapes, notices)

    def from_rows(shape: str, rows: list[int]) -> Cloud:
        if types is not None:
            return napari.drawn_cloud(shape, kinds[rows[0]], table.points[rows])
        if is_imagej or options.kind == "polygons":
            return replace(polygon_cloud(shape, [table.points[rows]]), y_down=is_imagej)
        ordered = False if options.kind == "points" else None
        given = None if angles is None else angles[rows]
        return Cloud(shape, table.points[rows], angles=given, ordered=ordered)

    clouds = []
    tilted, carried = (
        columns.tilted(table, shapes, notices),
        columns.carried(table, shapes, options, notices),
    )
    columns.mention_other_pairs(table, list(carried[0]) if carried else [], notices)
    for (shape, rows), attributes in zip(shapes.items(), carried):
        kept = [row for row in rows if row not in faults]
        labels = list(dict.fromkeys(groups[row] for row in kept or rows if groups[row]))
        problem = next((faults[row] for row in rows if faults.get(row)), None)
        if not shape:
            problem = f"{table.grid.place(rows[0])}: the shape's name is empty"
        elif len(labels) > 1 and not problem:
            problem = f"{table.grid.place(rows[0])}: its rows are in groups {listing(labels)}"
        elif not kept:
            problem = problem or f"{table.grid.place(rows[0])}: every x and y is missing"
        if problem:
            cloud = Cloud(shape or "(unnamed)", table.points[kept], problem=problem)
        elif any(tracers[row] for row in kept):
            tracings = defaultdict(list)
            for row in kept:
                tracings[tracers[row] or "(unnamed)"].append(row)
            cloud = join_tracings({who: from_rows(shape, own) for who, own in tracings.items()})
        else:
            cloud = from_rows(shape, kept)
        flags = cloud.flags + (columns.TILTED,) * (shape in tilted)
        group = labels[0] if labels else None
        clouds.append(replace(cloud, group=group, flags=flags, attributes=attributes))
    return clouds


def _is_imagej_xy(table: Table, shapes: dict[str, list[int]], notices: list[str]) -> bool:
    grid = table.grid
    if (
        table.header
        or grid.delimiter in (" ", None)
        or not grid.where.lower().endswith(".txt")
        or any(len(row) != 2 for row in grid.rows)
        or table.faults()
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
