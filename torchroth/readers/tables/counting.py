"""Refuse a text of too many shapes, before its cells take time and memory."""

import io
from contextlib import suppress

from torchroth import limits
from torchroth.readers.options import ReadOptions
from torchroth.readers.tables import headings
from torchroth.readers.tables.grid import Cells

_ROWS_AT_ONCE = 250_000


def check_shape_count(text: str, top: Cells, options: ReadOptions) -> None:
    """`top` holds the text's first rows. Only the column of names is parsed, by pandas."""
    import pandas as pd

    rows = top.top(headings.HEADER_SEARCH_ROWS)
    start = next(
        (n for n, r in enumerate(rows) if headings.names_coordinates(r, options.columns)), None
    )
    if start is None or (column := _naming(rows[start], top.below(start), options)) is None:
        return
    names: set[str] = set()
    with suppress(ValueError):  # the full reading will name the fault
        for block in pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if top.delimiter == " " else top.delimiter,
            header=None,
            skiprows=int(top.lines[start]),
            usecols=[column],
            dtype=object,
            na_filter=False,
            chunksize=_ROWS_AT_ONCE,
        ):
            names.update(block[column].unique())
            if len(names) > limits.MAX_SHAPES + _ROWS_AT_ONCE:
                break
    # Spaces, headers and footers add a few names that are no shapes.
    if len(names) > limits.MAX_SHAPES:
        names = {name.strip() for name in names} - {"", rows[start][column]}
        limits.check_limit(len(names), limits.MAX_SHAPES, "shapes so far", top.where)


def _naming(header: list[str], body: Cells, options: ReadOptions) -> int | None:
    recurring = (
        column
        for column in headings.possible_shape_columns(header)
        if len(body.distinct(column)[0]) <= len(body) / 3 + 1
    )
    return next(iter(headings.columns_for("shape", header, options.columns) or recurring), None)
