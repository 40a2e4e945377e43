"""Text for messages."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from torchroth.errors import TorchrothError

_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\ud800-\udfff]")


def listing(items: Sequence[object], most: int = 5, width: int = 80) -> str:
    """Name the first few items and count the rest."""
    shown = ", ".join(str(item)[:width] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def condense(notices: Sequence[str]) -> tuple[str, ...]:
    """Say once what holds for many files, as "a.txt, b.txt: the same remark"."""
    places: dict[tuple[str, str], list[str]] = {}
    for notice in dict.fromkeys(notices):
        place, colon, remark = notice.partition(": ")
        if not colon or notice.startswith("Skipped"):  # each skipped file stays named
            place, colon, remark = "", "", notice
        places.setdefault((colon, remark), []).append(place)
    return tuple(listing(found, width=1000) + "".join(remark) for remark, found in places.items())


def input_headings(theirs: Iterable[str], ours: Iterable[str]) -> dict[str, str]:
    """A free heading, ending in `_input`, for each of the user's that the results have too."""
    given = list(theirs)
    reserved = set(ours)
    taken = {*given, *reserved}
    renamed = {}
    for heading in filter(reserved.__contains__, given):
        free = heading
        while free in taken:
            free += "_input"
        taken.add(free)
        renamed[heading] = free
    return renamed


def quoted(text: str) -> str:
    """Show a piece of a file on one short line."""
    return repr(text if len(text) <= 40 else text[:40] + "...")


@contextmanager
def decoding(where: str, expected: str) -> Iterator[None]:
    """Wrap a call to another library's parser, which may raise anything on a damaged file."""
    try:
        yield
    except TorchrothError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise TorchrothError(f"{where}: cannot be read as {expected} ({cause}).") from error


def printable(text: object, width: int | None = None) -> str:
    """On one line, without control characters; past `width` the middle is left out."""
    line = _UNPRINTABLE.sub(" ", str(text))
    if width is None or len(line) <= width:
        return line
    return f"{line[: width // 2 - 1]}\u2026{line[-(width // 2) :]}"
