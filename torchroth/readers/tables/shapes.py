"""Which rows of a table are one shape."""

from itertools import islice, pairwise

import numpy as np

from torchroth import limits
from torchroth._util.text import listing, quoted
from torchroth.readers.loops import are_separate_loops, second_lap
from torchroth.readers.options import ReadOptions
from torchroth.readers.tables import headings
from torchroth.readers.tables.grid import divide
from torchroth.readers.tables.table import Table

Shapes = dict[tuple[str, ...], np.ndarray]
Parted = list[list[np.ndarray]]

_FEWEST_CORNERS = 3
_FEWEST_TO_MENTION = 4
_MOST_JUDGED = 40  # shapes; a column means the same for the rest


def rows_by_shape(
    table: Table, default: str, options: ReadOptions, notices: list[str]
) -> dict[str, np.ndarray]:
    """Rows that share a name, split by any column, or any break, that parts them into loops."""
    listed = (options.columns or {}).get("shape")
    if is_exact := isinstance(listed, list | tuple) or table.grid.wide:
        chosen = None if table.grid.wide else options.columns
        naming = headings.columns_for("shape", table.header or table.grid.row(0), chosen)
        names = [table.labels(column) for column in naming]
    else:
        names = _names(table, notices)
    shapes: Shapes = {(): np.arange(len(table.points))}
    for labels in names:
        limits.check_limit(len(set(labels)), limits.MAX_SHAPES, "shapes", table.grid.where)
        shapes = {
            (*key, value): part
            for key, rows in shapes.items()
            for value, part in divide(rows, labels).items()
        }
    if not is_exact:
        shapes = _split_by_columns(table, shapes, options, notices)
        shapes = _split_at_breaks(table, shapes, default, notices)
    limits.check_limit(len(shapes), limits.MAX_SHAPES, "shapes", table.grid.where)
    named: dict[str, np.ndarray] = {}
    for key, rows in sorted(shapes.items(), key=lambda item: item[1][0]):
        name = "/".join(key) if key else default
        while name in named:  # a/b with c, and a with b/c
            name += "_"
        named[name] = rows
    if "tracer" not in table.roles:
        _mention_laps(table, named, notices)
    return named


def _mention_laps(table: Table, shapes: dict[str, np.ndarray], notices: list[str]) -> None:
    """Nothing says that these are two objects rather than one traced twice, so none is split."""
    for name, rows in islice(shapes.items(), _MOST_JUDGED):
        rows = rows[table.is_point[rows]]
        if start := second_lap(table.points[rows]):
            notices.append(
                f"{table.grid.where}: shape {name} closes near {table.grid.place(rows[start])} and "
                "goes on. If those rows are other outlines, a `shape` column must tell them apart."
            )
            return


def _names(table: Table, notices: list[str]) -> list[np.ndarray]:
    """The one column of names, if there is one."""
    if "shape" not in table.roles:
        _adopt_shape_column(table, notices)
    if (names := table.role("shape")) is None:
        return []
    if formulas := {name: name[2:-1] for name in set(names) if name[:2] + name[-1:] == '=""'}:
        names = np.array([formulas.get(name, name) for name in names], object)
    return [names]


def _adopt_shape_column(table: Table, notices: list[str]) -> None:
    """Let a heading such as `specimen` or `id` name the shapes, if its values recur."""
    merit = {}
    for column in table.possible_shape_columns():
        texts, rows = table.grid.distinct(column)
        if column in table.carried_down:
            merit[column] = len(texts) - 1
        elif (
            all(texts) and 1 < len(texts) <= len(rows) / 3 and _point_numbers(table, column) is None
        ):
            merit[column] = len(texts)
    if merit:
        column = table.roles["shape"] = max(merit, key=merit.__getitem__)
        notices.append(
            f"{table.grid.where}: column {quoted(table.header[column])} names the shapes. "
            "`columns` chooses another."
        )


def _split_by_columns(
    table: Table, shapes: Shapes, options: ReadOptions, notices: list[str]
) -> Shapes:
    where, roles = table.grid.where, table.roles
    sure = [roles[role] for role in ("image", "group") if role in roles]
    sure += headings.identifying_columns(table.header)
    sure += headings.columns_named(options.replicate or "replicate", table.header)
    sure += headings.columns_named(options.group, table.header) if options.group else []
    taken = {roles.get(role) for role in ("shape", "x", "y", "angle", "tracer", "missing")}
    columns = [n for n in dict.fromkeys([*sure, *range(len(table.header))]) if n not in taken]
    tracers, unused = table.role("tracer"), {}
    for column in columns:
        values = table.labels(column)
        # Tracers of one object may well differ in date or file, but not in group.
        parted = _parted(shapes, values, None if column == roles.get("group") else tracers)
        if _usual_size(parted) < _FEWEST_CORNERS:
            continue
        heading = quoted(table.header[column]) if table.header else str(column)
        if (column in sure and all(values)) or _are_loops(table, parted):
            notices.append(
                f"{where}: column {heading} splits rows into several shapes, so its value starts "
                "each name. columns.shape=[...] lists the columns that name a shape."
            )
            shapes = {
                (value or "(blank)", *key) if all(key) else key: part
                for key, rows in shapes.items()
                for value, part in (divide(rows, values) if all(key) else {"": rows}).items()
            }
        else:
            unused[heading] = values
    sizes = {name: _usual_size(_parted(shapes, values, tracers)) for name, values in unused.items()}
    if names := [name for name, size in sizes.items() if size >= _FEWEST_TO_MENTION]:
        notices.append(
            f"{where}: column {listing(names)} varies within a shape, and was not used. If it "
            "tells shapes apart, list it in columns.shape=[...] with any other that does."
        )
    return shapes


def _parted(shapes: Shapes, values: np.ndarray, tracers: np.ndarray | None) -> Parted:
    """The parts of the first tracings that have several values."""
    tracings = iter(shapes.values())
    if tracers is not None:
        tracings = (own for rows in shapes.values() for own in divide(rows, tracers).values())
    divided = (list(divide(rows, values).values()) for rows in tracings)
    return list(islice((parts for parts in divided if len(parts) > 1), _MOST_JUDGED))


def _usual_size(parted: Parted) -> int:
    """The lower quartile, so that a slip of the pen in one row splits nothing."""
    sizes = sorted(len(part) for parts in parted for part in parts)
    return sizes[(len(sizes) - 1) // 4] if sizes else 0


def _are_loops(table: Table, parted: Parted) -> bool:
    """Whether most of these shapes fall into several outlines."""
    votes = []
    for parts in (parts[:_MOST_JUDGED] for parts in parted):
        is_in_turn = all(first[-1] < second[0] for first, second in pairwise(parts))
        votes.append(are_separate_loops([table.usable_points(part) for part in parts], is_in_turn))
    return bool(np.mean(votes) > 0.5)


def _point_numbers(table: Table, column: int) -> np.ndarray | None:
    """The column, if it counts the points along outlines, one after another."""
    texts, index = table.grid.distinct(column)
    if not all(text.isdecimal() and len(text) < 10 for text in texts):
        return None
    numbers = np.array(list(map(int, texts)))[index]
    ends = np.flatnonzero(np.diff(numbers) != 1) + 1
    if not 0 < len(ends) <= 0.4 * len(numbers):
        return None
    parts = np.split(np.arange(len(numbers)), ends[:_MOST_JUDGED])[:_MOST_JUDGED]
    return numbers if min(map(len, parts)) >= 5 and _are_loops(table, [parts]) else None


def _split_at_breaks(table: Table, shapes: Shapes, default: str, notices: list[str]) -> Shapes:
    """Split at blank lines, at rows with no point, and where a count of the points starts again."""
    grid, tracers = table.grid, table.role("tracer")
    blank = np.append(False, np.diff(grid.lines) > np.median(np.diff(grid.lines[:1000], prepend=0)))
    breaks = blank.copy()
    breaks[1:] |= ~table.is_point[:-1] & table.is_point[1:]
    for column in set(range(len(table.header))) - set(table.roles.values()):
        if (numbers := _point_numbers(table, column)) is not None:
            breaks[1:] |= np.diff(numbers) < 0
    result: Shapes = {}
    used, unused = [], []
    for key, rows in shapes.items():
        starts = np.flatnonzero(breaks[rows[1:]] | (rows[1:] > rows[:-1] + 1)) + 1
        result[key] = rows
        if not 0 < 3 * len(starts) < len(rows) or (
            tracers is not None and len({*tracers[rows]}) > 1
        ):
            continue
        parts = np.split(rows, starts)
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
