"""Names that are typed on their first row only, as a spreadsheet's merged cells are."""

import numpy as np

from torchroth._util.text import listing, quoted
from torchroth.readers.loops import are_separate_loops
from torchroth.readers.tables import headings
from torchroth.readers.tables.table import Table

_FEWEST_ROWS = 3  # a name
_MOST_JUDGED = 40  # shapes


def carry_names_down(table: Table, notices: list[str]) -> None:
    """Mark the columns whose blanks repeat the name above.

    Any other value, such as a dose, may be missing for the next shape, and is not carried on.
    """
    roles = table.roles
    naming = [roles["shape"]] if "shape" in roles else table.possible_shape_columns()
    grouping = [roles[role] for role in ("group", "image") if role in roles]
    grouping += headings.identifying_columns(table.header)
    unnamed: dict[int, int] = {}
    taken = {roles.get(role) for role in ("x", "y", "missing")}
    for column in sorted({*range(len(table.header)), *naming} - taken):
        if table.grid.row(0)[column : column + 1] in ([], [""]):
            continue
        texts, index = table.grid.distinct(column)
        rows = np.flatnonzero(np.array([bool(text) for text in texts])[index])
        if len(rows) > len(index) / _FEWEST_ROWS:
            continue
        is_once = len(rows) == len(texts) - 1
        if column == roles.get("shape"):
            is_name = is_once or bool(np.diff(rows).min() >= _FEWEST_ROWS)
        elif column in grouping and column not in naming:
            is_name = is_once and len(rows) > 1
        else:
            is_name = column in naming and _start_loops(table, rows)
        if is_name:
            table.carried_down.add(column)
        elif not naming and _start_loops(table, rows):
            unnamed[column] = len(rows)
    # With no heading to go by, the names are what is typed for the most outlines.
    table.carried_down |= {n for n, count in unnamed.items() if count == max(unnamed.values())}
    if table.carried_down:
        columns = sorted(table.carried_down)
        names = listing([quoted(table.header[n]) if table.header else n for n in columns])
        notices.append(
            f"{table.grid.where}: each name in column {names} was carried down over the empty "
            "cells below."
        )


def _start_loops(table: Table, rows: np.ndarray) -> bool:
    parts = np.split(np.arange(len(table.points)), rows[1 : _MOST_JUDGED + 1])[:_MOST_JUDGED]
    return len(parts) > 1 and are_separate_loops(list(map(table.usable_points, parts)), True)
