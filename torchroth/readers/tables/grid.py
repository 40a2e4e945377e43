"""Rows of text cells, packed so that tens of millions of them fit in memory."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count, islice

import numpy as np

from torchroth import limits
from torchroth.readers.tables.numerals import decimal_mark, parse_numbers

_TEXT = np.dtypes.StringDType()
_ROWS_AT_ONCE = 1024
_MOST_JUDGED = 20_000  # cells, for the decimal mark


@dataclass(frozen=True, eq=False)
class Cells:
    """Rows that are not empty, each with its line or row number, and no trailing blank cells.

    Row `n` is `widths[n]` of the `codes`, from `starts[n]`. Codes index `texts`, and 0 is blank.
    """

    where: str
    texts: np.ndarray
    codes: np.ndarray
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    delimiter: str | None = None
    wide: bool = False  # whether the rows were made from several pairs of x and y columns

    def __len__(self) -> int:
        return len(self.starts)

    def place(self, index: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[index]}"

    def select(self, rows: np.ndarray | slice) -> "Cells":
        starts, widths, lines = self.starts[rows], self.widths[rows], self.lines[rows]
        return replace(self, starts=starts, widths=widths, lines=lines)

    def row(self, index: int) -> list[str]:
        return self._spelt(self.codes[self.starts[index] :][: self.widths[index]])

    def top(self, most: int) -> list[list[str]]:
        return [self.row(index) for index in range(min(most, len(self)))]

    def below(self, header: int) -> "Cells":
        """The rows after this one, apart from its repeats."""
        body, headings = self.select(slice(header + 1, None)), self.row(header)
        alike = np.flatnonzero((self.texts == headings[0])[body._codes(0)]).tolist()
        repeats = [row for row in alike if body.row(row) == headings]
        return body.select(np.delete(np.arange(len(body)), repeats)) if repeats else body

    def distinct(self, column: int) -> tuple[list[str], np.ndarray]:
        """A column's distinct texts, and each row's index among them."""
        codes, index = self._codes(column), np.zeros(len(self.texts), np.int32)
        used = np.unique(codes)
        texts, index[used] = factorize(self._spelt(used))
        return texts, index[codes]

    def column(self, column: int) -> np.ndarray:
        """As an array of `str` objects."""
        texts, index = self.distinct(column)
        return np.array(texts, object)[index]

    def mark(self, columns: Sequence[int], chosen: str | None) -> str:
        """The decimal mark of some columns."""
        some = self.select(slice(None, None, 1 + len(self) * len(columns) // _MOST_JUDGED))
        cells = [cell for column in columns for cell in some.column(column)]
        return decimal_mark(cells, chosen, self.where, self.delimiter)

    def numbers(self, column: int, mark: str) -> np.ndarray:
        """NaN for each cell that is not a number."""
        parts = np.array_split(self._codes(column), 1 + len(self) // _ROWS_AT_ONCE)
        return np.concatenate([parse_numbers(self._spelt(part), mark) for part in parts])

    def _codes(self, column: int) -> np.ndarray:
        return self.codes.take(self.starts + column, mode="clip") * (column < self.widths)

    def _spelt(self, codes: np.ndarray) -> list[str]:
        return self.texts[codes.astype(np.intp)].tolist()


def collect(
    numbered: Iterable[tuple[int, Sequence[str]]], where: str, delimiter: str | None = None
) -> Cells:
    """From each row's number and cells. A text is stored once for a block of rows."""
    parts = [(np.array([""], _TEXT), *[np.zeros(0, np.int32)] * 4)]
    text_count, cell_count, numbered = 1, 0, iter(numbered)
    while block := list(islice(numbered, _ROWS_AT_ONCE)):
        rows = [row or [""] for _, row in block]
        lengths = np.fromiter(map(len, rows), np.int32)
        limits.check_limit(cell_count + int(lengths.sum()), limits.MAX_TABLE_CELLS, "cells", where)
        found, codes = factorize(chain.from_iterable(rows))
        texts = np.array(list(map(str.strip, found)), _TEXT)
        codes = (codes + text_count) * (texts != "")[codes]
        starts = lengths.cumsum() - lengths
        widths = np.maximum.reduceat(np.arange(1, len(codes) + 1) * (codes > 0), starts) - starts
        each = np.array([starts + cell_count, widths, [n for n, _ in block]], np.int32)
        parts.append((texts, codes, *each[:, widths > 0]))
        text_count, cell_count = text_count + len(texts), cell_count + len(codes)
    texts, codes, starts, widths, lines = map(np.concatenate, zip(*parts))
    return Cells(where, texts, codes, starts, widths, lines, delimiter)


def factorize(cells: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """The distinct texts as they first appear, and each cell's index among them."""
    index: dict[str, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(index.__getitem__, cells), np.int32)
    return list(index), codes


def divide(rows: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
    """Some rows by their entries in a column of `labels`, as these first appear."""
    own = labels[rows].tolist()
    if own.count(own[0]) == len(own):
        return {own[0]: rows}
    texts, codes = factorize(own)
    parts = np.split(rows[np.argsort(codes, kind="stable")], np.bincount(codes).cumsum()[:-1])
    return dict(zip(texts, parts))
