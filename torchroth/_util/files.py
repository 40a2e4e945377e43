"""Write files whole or not at all, and keep users' text out of spreadsheet formulas."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from torchroth.errors import TorchrothError

ROWS_AT_A_TIME = 200_000
_UNFINISHED = ".writing-"
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# A spreadsheet set to split at semicolons or tabs starts a new cell after each of them.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])")


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` once the block ends without error.

    The temporary file has the same name as `path`, so writers that go by the suffix work.
    """
    target = Path(path)
    # Not from `tempfile`: on Windows its folders pass an owner-only ACL on to their files.
    temporary = target.parent / f"{_UNFINISHED}{secrets.token_hex(4)}" / target.name
    try:
        temporary.parent.mkdir(parents=True)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            shutil.rmtree(temporary.parent, ignore_errors=True)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise TorchrothError(
            f"{target}: cannot be written ({cause}). Any earlier file of that name is unchanged."
        ) from error


def remove_unfinished(folder: Path) -> None:
    """Remove what `atomic` left in a folder when its process was killed."""
    for left in folder.glob(_UNFINISHED + "?" * 8):
        shutil.rmtree(left, ignore_errors=True)


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as UTF-8, with an apostrophe before any text that could be a formula."""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, max(len(frame), 1), ROWS_AT_A_TIME):
            safe = frame.iloc[start : start + ROWS_AT_A_TIME].rename(columns=_as_text)
            for position, dtype in enumerate(frame.dtypes):
                if dtype.kind not in "biufc":
                    column = safe.iloc[:, position].astype(object)
                    guarded = {value: _as_text(value) for value in column.unique()}
                    safe.isetitem(position, column.map(guarded))
            # With these line ends the csv module quotes a lone carriage return in a name too.
            safe.to_csv(file, index=False, header=not start, lineterminator="\r\n")


def _as_text(value: Any) -> Any:
    if not isinstance(value, str) or _NEGATIVE_NUMBER.fullmatch(value):
        return value
    return _FORMULA_START.sub(r"\1'", value)
