"""Which rows of a table are one shape."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from torchroth import limits
from torchroth._util.text import listing, quoted
from torchroth.readers.loops import are_separate_loops
from torchroth.readers.options import ReadOptions
from torchroth.readers.tables import headings
from torchroth.readers.tables.table import Table

Shapes = dict[tuple[str, ...], list[int]]

_FEWEST_CORNERS = 3
_FEWEST_TO_MENTION = 8
_MOST_JUDGED = 40  # shapes; a column means the same for the rest


def rows_by_shape(
    table: Table, default: str, options: ReadOptions, notices: list[str]
) -> dict[str, list[int]]:
    """Rows that share a name, split by any column, or any break, that parts them into loops."""
    listed = (options.columns or {}).get("shape")
    if is_exact := isinstance(listed, list | tuple) or table.grid.wide:
        chosen = None if table.grid.wide else options.columns
        naming = headings.columns_for("shape", table.header or table.grid.rows[0], chosen)
        keys: Iterable[tuple[str, ...]] = zip(*(table.labels(column) for column in naming))
    else:
        keys = _names(table, notices)
    shapes: Shapes = _divide(range(len(table.points)), list(keys))
    limits.check_limit(len(shapes), limits.MAX_SHAPES, "shapes", table.grid.where)
    if not is_exact:
        shapes = _split_at_breaks(
            table, _split_by_columns(table, shapes, options, notices), default, notices
        )
        limits.check_limit(len(shapes), limits.MAX_SHAPES, "shapes", table.grid.where)
    named: dict[str, list[int]] = {}
    for key, rows in sorted(shapes.items(), key=lambda item: item[1][0]):
        name = "/".join(key) if key else default
        while name in named:  # a/b with c, and a with b/c
            name += "_"
        named[name] = rows
    return named


def _names(table: Table, notices: list[str]) -> list[tuple[str, ...]]:
    if "shape" not in table.roles:
        _adopt_shape_column(table, notices)
    names = table.labels(table.roles.get("shape"))
    if not any(names):
        return [()] * len(names)
    names = [name[2:-1] if name[:2] == '="' and name[-1] == '"' else name for name in names]
    given = [name for name in names if name]
    if names[0] and len(set(given)) == len(given) <= len(names) / 3:
        notices.append(
            f"{table.grid.where}: each shape's name was carried down over the empty cells below."
        )
        for row in range(1, len(names)):
            names[row] = names[row] or names[row - 1]
    return [(name,) for name in names]


def _adopt_shape_column(table: Table, notices: list[str]) -> None:
    """Let a heading such as `specimen` or `id` name the shapes, if its values recur."""
    merit = {}
    for column in headings.possible_shape_columns(table.header):
        cells = table.column(column)
        if (
            all(cells)
            and 1 < len(set(cells)) <= len(cells) / 3
            and not _numbers_points(table, cells)
        ):
            merit[column] = len(set(cells))
    if merit:
        column = table.roles["shape"] = max(merit, key=merit.__getitem__)
        notices.append(
            f"{table.grid.where}: column {quoted(table.header[column])} names the shapes. "
            "`columns` chooses another."
        )


def _divide(rows: Iterable[int], keys: Sequence[Hashable]) -> dict:
    parts = defaultdict(list)
    for row in rows:
        parts[keys[row]].append(row)
    return parts


def _split_by_columns(
    table: Table, shapes: Shapes, options: ReadOptions, notices: list[str]
) -> Shapes:
    where, roles = table.grid.where, table.roles
    sure = [roles[role] for role in ("image", "group") if role in roles]
    sure += headings.identifying_columns(table.header)
    sure += headings.columns_named(options.replicate or "replicate", table.header)
    taken = {roles.get(role) for role in ("shape", "x", "y", "angle", "tracer")}
    columns = [n for n in dict.fromkeys([*sure, *range(len(table.header))]) if n not in taken]
    tracers, unused = table.labels(roles.get("tracer")), []
    for column in columns:
        values = table.labels(column)
        # Tracers of one object may well differ in date or file, but not in group.
        parted = _parted(shapes, values, None if column == roles.get("group") else tracers)
        if _usual_size(parted) < _FEWEST_CORNERS:
            continue
        heading = quoted(table.header[column]) if table.header else str(column)
        if (column in sure and all(values)) or _are_loops(table, parted[:_MOST_JUDGED]):
            notices.append(
                f"{where}: column {heading} splits rows into several shapes, so its value starts "
                "each name. columns.shape=[...] lists the columns that name a shape."
            )
            shapes = {
                (value or "(blank)", *key) if all(key) else key: part
                for key, rows in shapes.items()
                for value, part in (_divide(rows, values) if all(key) else {"": rows}).items()
            }
        else:
            unused.append((heading, values))
    if names := [
        h for h, v in unused if _usual_size(_parted(shapes, v, tracers)) >= _FEWEST_TO_MENTION
    ]:
        notices.append(
            f"{where}: column {listing(names)} varies within a shape, and was not used. If it "
            "tells shapes apart, list it in columns.shape=[...] with any other that does."
        )
    return shapes


def _parted(shapes: Shapes, values: list[str], tracers: list[str] | None) -> list[list[list[int]]]:
    """The parts of each tracing that has several values."""
    tracings = list(shapes.values())
    if tracers and any(tracers):
        tracings = [own for rows in tracings for own in _divide(rows, tracers).values()]
    divided = (list(_divide(rows, values).values()) for rows in tracings)
    return [parts for parts in divided if len(parts) > 1]


def _usual_size(parted: list[list[list[int]]]) -> int:
    """The lower quartile, so that a slip of the pen in one row splits nothing."""
    sizes = sorted(len(part) for parts in parted for part in parts)
    return sizes[(len(sizes) - 1) // 4] if sizes else 0


def _are_loops(table: Table, parted: list[list[list[int]]]) -> bool:
    """Whether most of these shapes fall into several outlines."""
    votes = []
    for parts in parted:
        parts = sorted(parts)[:_MOST_JUDGED]
        is_in_turn = all(first[-1] < second[0] for first, second in pairwise(parts))
        votes.append(are_separate_loops([table.usable_points(part) for part in parts], is_in_turn))
    return bool(np.mean(votes) > 0.5)


def _numbers_points(table: Table, cells: list[str]) -> bool:
    """Whether a column counts the points along outlines, one after another."""
    if not all(map(str.isdecimal, cells)) or max(map(len, cells)) > 9:
        return False
    rises = np.diff([int(cell) for cell in cells]) == 1
    runs = np.split(np.arange(len(cells)), np.flatnonzero(~rises) + 1)
    if len(runs) < 2 or np.mean(rises) < 0.6:
        return False
    parts = [run.tolist() for run in runs[:_MOST_JUDGED]]
    return min(map(len, parts)) >= 5 and _are_loops(table, [parts])


def _split_at_breaks(table: Table, shapes: Shapes, default: str, notices: list[str]) -> Shapes:
    """Split at blank lines, at rows with no point, and where a count of the points starts again."""
    grid, tracers = table.grid, table.labels(table.roles.get("tracer"))
    numbers = np.array(grid.numbers)
    is_point = (np.abs(table.points) < limits.MAX_COORDINATE).all(axis=1)
    breaks = np.append(False, (np.diff(numbers) > np.median(np.diff(numbers[:1000], prepend=0))))
    blank = breaks.copy()
    breaks[1:] |= ~is_point[:-1] & is_point[1:]
    for column in set(range(len(table.header))) - set(table.roles.values()):
        if _numbers_points(table, cells := table.column(column)):
            breaks[1:] |= np.diff([int(cell) for cell in cells]) < 0
    result: Shapes = {}
    used, unused = [], []
    for key, rows in shapes.items():
        starts = np.flatnonzero(breaks[rows[1:]] | (np.diff(rows) > 1)) + 1
        result[key] = rows
        if not len(starts) or 3 * len(starts) >= len(rows) or len({tracers[n] for n in rows}) > 1:
            continue
        parts = [part.tolist() for part in np.split(np.array(rows), starts)]
        if all(key) and _are_loops(table, [parts]):
            del result[key]
            *outer, name = key or (default,)
            result |= {(*outer, f"{name}-{n}"): part for n, part in enumerate(parts, 1)}
            used += [part[0] for part in parts[1:]]
        elif not key:
            unused += [part[0] for part in parts[1:] if blank[part[0]]]
    if used:
        notices.append(
            f"{grid.where}: a new outline starts after a blank line or other break, on "
            f"{listing([grid.place(row) for row in used])}. These were numbered -1, -2, ..."
        )
    if unused:
        notices.append(
            f"{grid.where}: the blank line before {listing([grid.place(row) for row in unused])} "
            "was not taken to part two outlines. A `shape` column would."
        )
    return result
