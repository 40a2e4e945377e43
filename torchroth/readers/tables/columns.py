"""A table's other columns: carried with each shape, or named where leaving them out matters."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from torchroth._util.text import listing, quoted
from torchroth.errors import TorchrothError
from torchroth.readers.options import ReadOptions
from torchroth.readers.tables import headings
from torchroth.readers.tables.numerals import MISSING
from torchroth.readers.tables.records import Attributes, as_attributes
from torchroth.readers.tables.table import Table
from torchroth.readers.tables.wide import axis_pairs

TILTED = "its z varies, so only its shadow on x and y is measured"


def carried(
    table: Table, shapes: dict[str, np.ndarray], options: ReadOptions, notices: list[str]
) -> list[Attributes]:
    """Each shape's value in every column that holds one value a shape."""
    taken = {table.roles.get(role) for role in ("x", "y", "angle", "tracer", "group", "missing")}
    if "shape" in table.roles:  # needed for a join only where names are made of several columns
        own = table.labels(table.roles["shape"])
        if all(
            own[rows[0]] in (name, "") or own[rows[0]][:1] == "=" for name, rows in shapes.items()
        ):
            taken.add(table.roles["shape"])
    design = filter(None, (options.group, options.replicate, *options.covariates))
    needed = {n for name in design for n in headings.columns_named(name, table.header)}
    columns = []
    for column, heading in enumerate(table.header):
        if column in taken - needed or not heading:
            continue
        cells = table.labels(column)
        found = [_distinct(cells, rows) for rows in shapes.values()]
        mixed = [name for name, values in zip(shapes, found) if len(values) > 1]
        is_replicate = headings.plain(heading) == "replicate"
        if not mixed:
            columns.append(("replicate" if is_replicate else heading, [v[0] for v in found]))
        elif column in needed:
            raise TorchrothError(
                f"{table.grid.where}: column {quoted(heading)} must hold one value a shape, but "
                f"varies within shape {mixed[0]}: {listing(next(v for v in found if v[1:]))}. If "
                "it tells shapes apart, list it in columns.shape=[...]."
            )
        elif is_replicate or len(mixed) < len(shapes) / 2:
            notices.append(
                f"{table.grid.where}: column {quoted(heading)} was not carried to the results, as "
                f"it varies within shape {listing(mixed)}."
            )
    return as_attributes(columns, len(shapes), table.mark)


def tilted(table: Table, shapes: dict[str, np.ndarray], notices: list[str]) -> set[str]:
    """The shapes that do not lie in one plane of z."""
    names: set[str] = set()
    for column in set(headings.depth_columns(table.header)) - set(table.roles.values()):
        depth = table.grid.numbers(column, table.mark)
        depth[~np.isfinite(depth)] = np.nan
        varied = []
        for name, rows in shapes.items():
            known, points = depth[rows][~np.isnan(depth[rows])], table.usable_points(rows)
            if (
                len(known)
                and len(points)
                and known.max() / 2 - known.min() / 2 > 1e-6 * np.ptp(points)
            ):
                varied.append(name)
        if varied:
            notices.append(
                f"{table.grid.where}: column {quoted(table.header[column])} was dropped, though z "
                f"varies within shape {listing(varied)}. Measures are of the shadow on x and y."
            )
        names.update(varied)
    return names


def mention_other_pairs(table: Table, kept: Sequence[str], notices: list[str]) -> None:
    unread = [
        table.header[column]
        for _, *pair in axis_pairs(table.header)
        for column in pair
        if table.roles["x"] not in pair and table.header[column] not in kept
    ]
    if unread:
        notices.append(
            f"{table.grid.where}: columns {listing(unread, 6)} were left out. `columns` chooses "
            "which are x and y."
        )


def _distinct(cells: np.ndarray, rows: np.ndarray) -> list[str]:
    """A shape's first few values. One may be typed on a shape's first row alone."""
    values = list(dict.fromkeys(cells[rows].tolist()))
    given = (value for value in values if value.casefold() not in MISSING)
    return list(islice(given, 3)) or [max(values)]
