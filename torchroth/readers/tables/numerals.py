"""Numbers as people write them: decimal commas, grouped thousands, typeset minus signs."""

import re
from collections.abc import Sequence

import numpy as np

from torchroth._util.text import quoted
from torchroth.errors import TorchrothError

MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null", "none", "<na>", "-", "."})

_TYPESET = str.maketrans("\u2212\u2013\uff0d\uff0e\xa0\u202f\u2009\u2019", "---.   '")
# "12." is a number, but "12," is one followed by a delimiter.
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d+{bare})?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, other, bare in ((".", ",", r"|\."), (",", ".", ""))
}


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    text = text.translate(_TYPESET)
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def decimal_mark(
    cells: Sequence[str], chosen: str | None, where: str, delimiter: str | None = None
) -> str:
    """The decimal mark of these cells, "." or ",". Refuses cells such as 1,234 that fit both."""
    if chosen is not None:
        return "," if chosen in ("comma", ",") else "."
    votes = {".": 0, ",": 0}
    doubtful, whole = "", False
    for cell in cells:
        cell = cell.translate(_TYPESET)
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fits) == 2 and "e" in cell.lower():  # no one groups thousands before an exponent
            fits = [mark for mark in fits if mark in cell]
        if len(fits) == 1:
            votes[fits[0]] += 1
            if votes[fits[0]] == 200:
                break
        elif fits and ("." in cell or "," in cell):
            doubtful = doubtful if "," in doubtful else cell
        elif fits:
            whole = True
    if any(votes.values()) or not doubtful:
        return max(votes, key=votes.__getitem__)
    # Three decimals on every number is a format; 864 beside 1.707 may be grouped thousands.
    if "." in doubtful and not (whole and delimiter in (";", "\t")):
        return "."
    if "," in doubtful and not whole and delimiter == ";":
        return ","
    raise TorchrothError(
        f"{where}: {quoted(doubtful)} may have three decimals or be in the thousands, and no "
        "other number settles it. Name the decimal mark with decimal=comma or decimal=point."
    )


def parse_numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """Float64 values, with NaN for each cell that is not a number."""
    if mark == "." and "_" not in "".join(cells):
        try:
            return np.fromiter(map(float, cells), float)
        except ValueError:
            pass
    pattern = _PATTERNS[mark]
    plain = str.maketrans(mark, ".", " '" + ("," if mark == "." else "."))
    typed = (cell.translate(_TYPESET) for cell in cells)
    return np.array(
        [float(cell.translate(plain)) if pattern.fullmatch(cell) else np.nan for cell in typed]
    )
