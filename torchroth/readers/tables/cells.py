"""Cells of text, from delimited text, a workbook or a data frame."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.errors import TorchrothError
from torchroth.readers.options import ReadOptions
from torchroth.readers.storage import open_zip, read_bytes
from torchroth.readers.tables.counting import check_shape_count
from torchroth.readers.tables.grid import Cells, collect
from torchroth.readers.tables.headings import HEADER_SEARCH_ROWS, names_coordinates
from torchroth.readers.tables.numerals import is_number

# The comma comes last, since beside any other delimiter it is a decimal mark.
_DELIMITERS = ("\t", ";", "|", " ", ",")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_LONGEST_CELL_LINES = 20
# Well-known text; or a list of numbers, in brackets or quotes, that starts a cell.
_OUTLINE_IN_CELL = re.compile(
    r"(?i:(SRID=\d+;)?(MULTI)?POLYGON ?Z?M? ?\()"
    r"""|((?P<before>[,;\t|])|\n) ?("?c?[\[(]++ ?(-?\d[-+\d.eE]*+[ ,;()\[\]]++){3}"""
    r"""|"(-?\d[-+\d.eE]*+[ ,;]++){5}\d)"""
)


def grid_from_text(text: str, where: str, options: ReadOptions) -> Cells:
    limits.check_limit(text.count("\n"), limits.MAX_POINTS, "lines", where)
    cell_count = max(text.count(delimiter) for delimiter in ",;\t|")
    limits.check_limit(cell_count, limits.MAX_TABLE_CELLS, "cells", where)
    if declared := _DECLARED.match(text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    elif polygon := _OUTLINE_IN_CELL.search(text[:100_000]):
        # Such a cell is full of commas and spaces, so what precedes it shows the delimiter.
        above = text[: polygon.start()]
        delimiter = polygon["before"] or next((each for each in "\t;|" if each in above), ",")
    else:
        delimiter = _find_delimiter(text, where, options)
    if text.count("\n") > limits.MAX_SHAPES:
        top = itertools.islice(_split(text, delimiter, where), 2 * HEADER_SEARCH_ROWS)
        check_shape_count(text, collect(top, where, delimiter), options)
    return collect(_split(text, delimiter, where), where, delimiter)


def grid_from_labels(text: str, where: str) -> Cells:
    """A table that need hold no numbers. Its delimiter is the one that splits most rows alike."""
    if _DECLARED.match(text):
        return grid_from_text(text, where, ReadOptions())
    limits.check_limit(text.count("\n"), limits.MAX_SHAPES, "lines", where)

    def rows_alike(delimiter: str) -> int:
        try:
            rows = list(itertools.islice(_split(text, delimiter, where), 400))
        except TorchrothError:
            return 0
        return max(Counter(len(row) for _, row in rows if len(row) > 1).values(), default=0)

    delimiter = max("\t;|,", key=rows_alike)
    return collect(_split(text, delimiter, where), where, delimiter)


def workbook_grids(path: Path) -> list[Cells]:
    """Every sheet that is not hidden."""
    with _worksheets(path) as sheets:
        return [_sheet_grid(sheet, path) for sheet in sheets if sheet.sheet_state == "visible"]


def grid_from_workbook(path: Path, options: ReadOptions, notices: list[str]) -> Cells:
    """The chosen sheet; or else the first with x and y headings, or the first with any cell."""
    with _worksheets(path) as sheets:
        titles = [sheet.title for sheet in sheets]
        if options.sheet is not None:
            sheets = [s for s in sheets if s.title == str(options.sheet)] or [
                s for number, s in enumerate(sheets) if number == options.sheet
            ]
            if not sheets:
                raise TorchrothError(f"{path}: no sheet={options.sheet} among {listing(titles)}.")
        chosen = collect([], str(path))
        for sheet in sheets:
            grid = _sheet_grid(sheet, path)
            if _has_header(grid.top(HEADER_SEARCH_ROWS), options):
                chosen = grid
                break
            chosen = chosen or grid
    if len(sheets) > 1:
        notices.append(f"{chosen.where}: was read; `sheet` chooses among {listing(titles)}.")
    return chosen


@contextmanager
def _worksheets(path: Path) -> Iterator[list[Any]]:
    import openpyxl

    open_zip(path)
    with decoding(str(path), "an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(read_bytes(path)), read_only=True, data_only=True)
        yield book.worksheets


def _sheet_grid(sheet: Any, path: Path) -> Cells:
    sheet.reset_dimensions()  # some writers state them wrongly
    rows = (as_cells(row) for row in sheet.iter_rows(values_only=True))
    return collect(enumerate(rows, 1), f"{path}, sheet {sheet.title}")


def grid_from_frame(frame: Any, where: str) -> Cells:
    """A pandas data frame, with its headings as the first row and its rows counted from 0."""
    limits.check_limit(len(frame), limits.MAX_POINTS, "rows", where)
    limits.check_limit(frame.size, limits.MAX_TABLE_CELLS, "cells", where)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    headings = [str(name) for name in frame.columns]
    if headings == [str(number) for number in range(len(headings))]:
        headings = []
    blocks = (frame.iloc[start : start + 50_000] for start in range(0, len(frame), 50_000))
    values = (
        row
        for block in blocks
        for row in block.astype(object).where(block.notna(), None).values.tolist()
    )
    return collect(enumerate(map(as_cells, itertools.chain([headings], values)), -1), where)


def as_cells(values: Iterable[Any]) -> list[str]:
    cells = [
        "" if value is None else _from_bytes(value) if type(value) is bytes else str(value)
        for value in values
    ]
    # Half of a surrogate pair could be stored nowhere.
    return [cell if cell.isascii() else cell.encode(errors="replace").decode() for cell in cells]


def _from_bytes(value: bytes) -> str:
    """Text as text, and anything else, such as well-known binary, in hexadecimal."""
    text = value.decode(errors="replace")
    return text if text.isprintable() and "\ufffd" not in text else value.hex()


def _lines(text: str) -> Iterator[str]:
    """A piece at a time, since StringIO takes four bytes a character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _split(text: str, delimiter: str, where: str) -> Iterator[tuple[int, list[str]]]:
    lines: Iterable[str] = _lines(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines)
    line = 1
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # a cell may hold a polygon
    unbalanced = text.count('"') % 2
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            if reader.line_num - line >= (1 if unbalanced else _LONGEST_CELL_LINES):
                raise csv.Error("a quotation mark is never closed")
            yield line, row
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise TorchrothError(
            f"{where}, line {line}: cannot be split into cells ({error})."
        ) from None


def _has_header(rows: list[list[str]], options: ReadOptions) -> bool:
    return any(names_coordinates(row, options.columns) for row in rows[:HEADER_SEARCH_ROWS])


def _find_delimiter(text: str, where: str, options: ReadOptions) -> str:
    """The one that gives most rows two numbers, and then the one that gives a header."""
    sample = "".join(itertools.islice(io.StringIO(text[:500_000].lstrip()), 400))

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        try:
            rows = collect(_split(sample, delimiter, where), where).top(400)
        except TorchrothError:
            rows = [line.split(delimiter) for line in sample.split("\n")]
        numeric = sum(sum(map(is_number, row[:100])) >= 2 for row in rows)
        return (
            numeric > 0.5 * len(rows),
            _has_header(rows, options),
            round(4 * numeric / (len(rows) or 1)),
        )

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS if delimiter in sample}
    return max(merits, key=merits.__getitem__, default=",")
