"""Give each shape the values in its row of the metadata."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from torchroth._util.text import listing, quoted
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.metadata.keys import PATH_COLUMNS, is_same, matching_cells, value_of
from torchroth.readers.metadata.table import Metadata, find_metadata
from torchroth.readers.options import GROUPED, ReadOptions
from torchroth.readers.tables.grid import Cells
from torchroth.readers.tables.headings import columns_for, columns_named, plain
from torchroth.readers.tables.numerals import MISSING
from torchroth.readers.tables.records import typed

# Columns that say which thing a row is about, and not what it is like.
_NAMING = re.compile(
    "(shape|image|file|label|experiment|replicate|plate|well|dish|slide|field|fov|site|individual"
    "|animal|plant|specimen|sample|object|cell|roi|track|frame|slice|layer|series)"
    "(id|name|no|number|index)?|id|name"
)


def with_metadata(
    clouds: Sequence[Cloud], sheets: Sequence[Cells], options: ReadOptions, notices: list[str]
) -> list[Cloud]:
    carried = dict.fromkeys(heading for cloud in clouds for heading in cloud.attributes)
    known = ["shape", *(heading for heading in carried if heading != GROUPED)]
    if any(cloud.group for cloud in clouds):
        known.append("group")
    table = find_metadata(sheets, known, notices)
    _refuse_empty_columns(table, options)
    keys = _keys(table)
    rows = _rows(clouds, table, keys, notices)
    given = {
        heading: _values(heading, cells, options)
        for heading, cells in table.columns.items()
        if heading not in keys and any(cells)
    }
    chosen = options.group or (options.columns or {}).get("group", "group")
    names_groups = "group" in given and bool(columns_for("group", [str(chosen)], None))
    for heading in table.shared:
        if heading in given and (heading != "group" or names_groups):
            _check_agreement(clouds, rows, table, heading, notices)
    groups = []
    if names_groups:
        groups = table.columns["group"]
        del given["group"]
    listed = set(groups)
    joined = []
    for cloud, row in zip(clouds, rows):
        attributes = dict(cloud.attributes)
        for heading, values in given.items():
            if attributes.get(heading) is None:
                attributes[heading] = None if row is None else values[row]
        group = cloud.group
        if groups and row is not None and groups[row]:
            group = groups[row]
        elif groups and group not in listed:  # such as a plate's folder, among treatments
            group = None
        joined.append(replace(cloud, attributes=attributes, group=group))
    return joined


def _refuse_empty_columns(table: Metadata, options: ReadOptions) -> None:
    empty = [name for name, cells in table.columns.items() if not any(cells)]
    for name in filter(None, (options.group, options.replicate, *options.covariates)):
        if columns_named(name, empty) and not columns_named(name, table.shared):
            raise TorchrothError(f"{table.grid.where}: column {name} is empty.")


def _keys(table: Metadata) -> list[str]:
    """The shared columns that name things, and any other that it takes to tell rows apart."""

    def variety(headings: list[str]) -> int:
        return len(set(zip(*(table.columns[heading] for heading in headings))))

    shared = [heading for heading in table.shared if any(table.columns[heading])] or table.shared
    if "shape" in shared and not set(PATH_COLUMNS) & set(shared):
        keys = ["shape"]
    else:
        keys = [heading for heading in shared if _NAMING.fullmatch(plain(heading))]
    if not keys:
        return [heading for heading in shared if heading != "group"] or shared
    for heading in shared:
        if variety([*keys, heading]) > variety(keys):
            keys.append(heading)
    return keys


def _rows(
    clouds: Sequence[Cloud], table: Metadata, keys: list[str], notices: list[str]
) -> list[int | None]:
    """Each shape's row, if it has one."""
    where = table.grid.where
    by_key: dict[tuple[str | None, ...], list[int]] = defaultdict(list)
    for row, key in enumerate(zip(*(table.columns[heading] for heading in keys))):
        by_key[key].append(row)
    named = _as_named(clouds, table, keys)
    cells = [matching_cells(named, key, table.columns[key], where, notices) for key in keys]
    matches = [by_key.get(key, []) for key in zip(*cells)]
    used = {row for rows in matches for row in rows}
    spare = [_describe_row(table, keys, row) for row in range(len(table.grid)) if row not in used]
    lacking = [_describe_shape(cloud, keys) for cloud, rows in zip(clouds, matches) if not rows]
    if not used:
        raise TorchrothError(
            f"{where}: no row matches any shape by {listing(keys)}. The rows are "
            f"{listing(spare, 3, 200)}; the shapes are {listing(lacking, 3, 200)}."
        )
    if spare:
        notices.append(f"{where}: {len(spare):,} row(s) match no shape: {listing(spare, 8, 200)}.")
    if lacking:
        notices.append(
            f"{where}: {len(lacking):,} shape(s) match no row: {listing(lacking, 8, 200)}."
        )
    _check_repeats(table, keys, [rows for rows in by_key.values() if rows[0] in used], notices)
    found = [rows[0] if rows else None for rows in matches]
    _mention_shared_rows(clouds, found, table, keys, notices)
    return found


def _as_named(clouds: Sequence[Cloud], table: Metadata, keys: list[str]) -> Sequence[Cloud]:
    """Beside an `image` column, `shape` may hold the name that a shape has within its picture."""
    if "shape" not in keys or not set(PATH_COLUMNS) & set(keys):
        return clouds
    listed = set(table.columns["shape"])
    return [
        cloud if cloud.name in listed else replace(cloud, name=cloud.name.rpartition("/")[2])
        for cloud in clouds
    ]


def _check_repeats(
    table: Metadata, keys: list[str], matches: list[list[int]], notices: list[str]
) -> None:
    repeats = [rows for rows in matches if len(rows) > 1]
    for rows in repeats:
        for heading, cells in table.columns.items():
            if other := next((row for row in rows if cells[row] != cells[rows[0]]), None):
                raise TorchrothError(
                    f"{table.grid.where}: {_describe_row(table, keys, rows[0])} and "
                    f"{table.grid.place(other)} match the same shapes, but {heading} is "
                    f"{quoted(cells[rows[0]])} in one and {quoted(cells[other])} in the other. "
                    "Remove one, or add a column that tells them apart and that the shapes have."
                )
    if repeats:
        copies = [_describe_row(table, keys, row) for rows in repeats for row in rows[1:]]
        notices.append(
            f"{table.grid.where}: {listing(copies, 8, 200)} repeat an earlier row, so match twice."
        )


def _mention_shared_rows(
    clouds: Sequence[Cloud],
    rows: list[int | None],
    table: Metadata,
    keys: list[str],
    notices: list[str],
) -> None:
    """A bare file name may be that of several files, in different folders."""
    for heading in set(PATH_COLUMNS) & set(keys):
        folders: dict[int, set[str]] = defaultdict(set)
        for cloud, row in zip(clouds, rows):
            if row is not None:
                folders[row].add(value_of(cloud, heading).rpartition("/")[0])
        if wide := [_describe_row(table, keys, row) for row in folders if len(folders[row]) > 1]:
            notices.append(
                f"{table.grid.where}: {listing(wide, 5, 200)} each match files in several "
                f"folders. To tell those apart, give the folders too in column {heading}."
            )


def _check_agreement(
    clouds: Sequence[Cloud],
    rows: list[int | None],
    table: Metadata,
    heading: str,
    notices: list[str],
) -> None:
    """Only the group may be overruled, as folders and classes name groups unasked."""
    cells = table.columns[heading]
    blank = {""} if heading == "group" else MISSING - {"none"}
    overruled = []
    for cloud, row in zip(clouds, rows):
        own = value_of(cloud, heading)
        if row is None or not own or cells[row].casefold() in blank or is_same(own, cells[row]):
            continue
        if heading != "group":
            raise TorchrothError(
                f"{table.grid.where}, {table.grid.place(row)}: {heading} is {quoted(cells[row])}, "
                f"but the input gives shape {cloud.name} {quoted(own)}. Mend one of them, or "
                "rename the column."
            )
        overruled.append(f"{cloud.name} ({own} to {cells[row]})")
    if overruled:
        notices.append(
            f"{table.grid.where}: changed the group of {len(overruled):,} shape(s): "
            f"{listing(overruled, 3)}."
        )


def _values(heading: str, cells: list[str], options: ReadOptions) -> Sequence[str | float | None]:
    """Labels stay as they were typed. Among doses, `none` is a level and not a missing value."""
    labels = filter(None, ("group", "replicate", options.group, options.replicate))
    is_label = any(columns_named(label, [heading]) for label in labels)
    if is_label or any(cell.casefold() == "none" for cell in cells):
        return [cell or None for cell in cells]
    return typed(cells, "," if options.decimal in ("comma", ",") else None)


def _describe_row(table: Metadata, keys: list[str], row: int) -> str:
    values = ", ".join(f"{key} {quoted(table.columns[key][row])}" for key in keys)
    return f"{table.grid.place(row)} ({values})"


def _describe_shape(cloud: Cloud, keys: list[str]) -> str:
    values = ", ".join(f"{key} {quoted(value_of(cloud, key))}" for key in keys if key != "shape")
    return f"{cloud.name} ({values})" if values else cloud.name
