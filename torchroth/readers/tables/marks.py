"""The column `missing`, which marks the rows that are not the object's own boundary."""

import re
from collections.abc import Iterable

import numpy as np

from torchroth._util.text import quoted
from torchroth.errors import TorchrothError
from torchroth.readers.tables.numerals import MISSING
from torchroth.readers.tables.table import Table

# A column of numbers with blanks in it is written as 1.0.
_MARKED = re.compile(r"1([.,]0*)?|true|yes")
_UNMARKED = re.compile(r"0([.,]0*)?|false|no")


def marked_rows(table: Table, faulty: Iterable[int]) -> np.ndarray:
    """The `faulty` rows are not judged, as their cells may have slipped."""
    if "missing" not in table.roles:
        return np.zeros(len(table.grid), bool)
    column = table.roles["missing"]
    texts, index = table.grid.distinct(column)
    words = [text.casefold() for text in texts]
    is_marked = np.array([bool(_MARKED.fullmatch(word)) for word in words])
    is_unmarked = np.array([word in MISSING or bool(_UNMARKED.fullmatch(word)) for word in words])
    is_unread = ~(is_marked | is_unmarked)[index]
    is_unread[list(faulty)] = False
    if is_unread.any():
        row = int(is_unread.argmax())
        heading = quoted(table.header[column]) if table.header else column
        raise TorchrothError(
            f"{table.grid.where}, {table.grid.place(row)}: column {heading} is "
            f"{quoted(texts[index[row]])}. It takes 1, true or yes on the rows of a break, and 0, "
            "false, no or nothing on the rest. If it means something else, rename it."
        )
    return is_marked[index]
