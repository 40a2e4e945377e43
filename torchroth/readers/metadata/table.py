"""Read the table that `metadata=` names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchroth import limits
from torchroth._util.text import listing, quoted
from torchroth.errors import TorchrothError
from torchroth.readers import dispatch, storage, unread
from torchroth.readers.labels import spelt_alike
from torchroth.readers.options import ReadOptions
from torchroth.readers.sources import as_path, find_files, is_path
from torchroth.readers.tables import headings
from torchroth.readers.tables.cells import grid_from_frame, grid_from_labels, workbook_grids
from torchroth.readers.tables.grid import Cells
from torchroth.readers.tables.parquet import PARQUET_START, grid_from_parquet

_KEPT_AS_TEXT = re.compile(r'="(.*)"')  # how a CSV keeps Excel from making 7 of 007


@dataclass(frozen=True)
class Metadata:
    """The data rows, and their cells by heading. A column that the shapes have too is in `shared`,
    and has their heading."""

    grid: Cells
    columns: dict[str, list[str]]
    shared: list[str]


def read_sheets(source: Any, options: ReadOptions, notices: list[str]) -> list[Cells]:
    """Every sheet that has a cell. Which is meant shows only once the shapes are read."""
    if is_path(source):
        sheets = _from_file(source, options, notices)
    elif (frame := dispatch.as_frame(source, "metadata", ReadOptions())) is not None:
        sheets = [grid_from_frame(frame, "metadata")]
    else:
        kind = type(source).__name__
        raise TorchrothError(f"metadata must be a CSV or xlsx file or a data frame, not {kind}.")
    if not any(sheets):
        raise TorchrothError(f"{source if is_path(source) else 'metadata'}: holds no rows.")
    return [sheet for sheet in sheets if sheet]


def may_have_column(sheets: Sequence[Cells], name: str) -> bool:
    """Whether the name is in any row that could be a header."""
    rows = (row for sheet in sheets for row in sheet.top(headings.HEADER_SEARCH_ROWS))
    return any(headings.columns_named(name, row) for row in rows)


def find_metadata(sheets: Sequence[Cells], known: Sequence[str], notices: list[str]) -> Metadata:
    """The first table that has one of the `known` headings, unless it is a table of points."""
    found = [(sheet, row) for sheet in sheets if (row := _header_row(sheet, known)) is not None]
    if not found:
        top = max(sheets[0].top(10), key=len)
        raise TorchrothError(
            f"{sheets[0].where}: shares no column with the shapes. It has {listing(top, 12)}, and "
            f"they have {listing(known, 12)}. Head a column with one of theirs, or name the "
            "levels of folders, as in folders=[treatment,well]."
        )
    sheet, start = min(found, key=lambda at: headings.names_coordinates(at[0].row(at[1]), None))
    if len(sheets) > 1:
        notices.append(f"{sheet.where}: was read as the metadata, and no other sheet.")
    header = sheet.row(start)
    body = sheet.below(start)
    if not body:
        raise TorchrothError(f"{sheet.where}: has a header but no rows.")
    limits.check_limit(len(body), limits.MAX_SHAPES, "rows", sheet.where)
    if (body.widths == len(header) + 1).all() and headings.counts_rows(body.column(0).tolist()):
        header = ["", *header]  # R prints row numbers with no heading
    if body.delimiter and body.widths.max() > len(header):
        raise TorchrothError(
            f"{body.where}, {body.place(int(body.widths.argmax()))}: {body.widths.max()} cells "
            f"under {len(header)} headings. A value with {body.delimiter!r} in it needs quotes."
        )
    columns = _columns(body, header, known, notices)
    return Metadata(body, columns, [heading for heading in columns if heading in known])


def _from_file(source: Any, options: ReadOptions, notices: list[str]) -> list[Cells]:
    path = as_path(source)
    if not path.is_file():
        if not path.is_dir():
            find_files(source, [])  # says what is wrong with a path that leads nowhere
        raise TorchrothError(f"{source}: `metadata` must be one table, not a folder or pattern.")
    start = storage.read_start(path)
    if start.startswith(PARQUET_START):
        return [grid_from_parquet(path, str(path))]
    unread.refuse_file(path, start, str(path))
    if start.startswith(b"PK\x03\x04"):
        return workbook_grids(path)
    return [grid_from_labels(storage.read_text(path, options.encoding, notices), str(path))]


def _header_row(sheet: Cells, known: Sequence[str]) -> int | None:
    """Of the rows with a known heading the fullest, as a title may mention one too."""
    spellings = {headings.plain(heading) for heading in known}
    filled = {
        number: sum(map(bool, row))
        for number, row in enumerate(sheet.top(headings.HEADER_SEARCH_ROWS))
        if any(cell in known or _meant(cell) & spellings for cell in row)
    }
    first = min(filled, default=None)
    if first is None or filled[first] > sheet.widths.max() / 2:
        return first
    return max(filled, key=filled.__getitem__)


def _meant(cell: str) -> set[str]:
    """The plain headings that a cell may stand for: `Image name` is `image`."""
    plain = headings.plain(cell)
    return {plain, re.sub(r"^(shape|image|file|group)(id|name)$", r"\1", plain)} - {""}


def _columns(
    body: Cells, header: list[str], known: Sequence[str], notices: list[str]
) -> dict[str, list[str]]:
    theirs = {headings.plain(heading): heading for heading in ("group", "replicate", *known)}
    columns: dict[str, list[str]] = {}
    for number, cell in enumerate(header + [""] * (int(body.widths.max()) - len(header))):
        cells = spelt_alike(map(_unwrapped, body.column(number).tolist()))
        if not cell:
            if any(cells) and not headings.counts_rows(cells):
                notices.append(
                    f"{body.where}: column {number} (counted from 0) has no heading, and was "
                    "left out."
                )
            continue
        alike = [theirs[plain] for plain in sorted(_meant(cell), reverse=True) if plain in theirs]
        heading = cell if cell in known or not alike or alike[0] in header else alike[0]
        if columns.setdefault(heading, cells) != cells:
            raise TorchrothError(f"{body.where}: two columns are headed {quoted(heading)}.")
    return columns


def _unwrapped(cell: str) -> str:
    return found[1] if (found := _KEPT_AS_TEXT.fullmatch(cell)) else cell
