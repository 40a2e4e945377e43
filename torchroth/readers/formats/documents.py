"""Parse JSON, and take values from it without trusting their types."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding


def parse_json(text: str, where: str) -> Any:
    """One document; or a list, from a document on each line."""
    limits.check_limit(sum(map(text.count, "[{,")), limits.MAX_JSON_VALUES, "values", where)
    with decoding(where, "JSON"):
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data" or error.lineno == 1 or "\n" in text[: error.pos].strip():
                raise
            return [json.loads(line) for line in text.split("\n") if line.strip()]


def get(value: Any, key: str) -> Any:
    return value.get(key) if isinstance(value, dict) else None


def members(value: Any, key: str) -> list[Any]:
    return found if isinstance(found := get(value, key), list) else []


def label(value: Any) -> str | None:
    if not isinstance(value, str | int | float):
        return None
    # JSON can spell half of a surrogate pair, which no file could later store.
    return str(value).encode(errors="replace").decode().strip() or None


def scalars(fields: Any, skipped: tuple[str, ...] = ()) -> dict[str, str | float | None]:
    """The texts and numbers among some fields, as a shape's attributes."""
    found: dict[str, str | float | None] = {}
    for key, value in fields.items() if isinstance(fields, Mapping) else ():
        if key in skipped or not (heading := label(key)):
            continue
        if isinstance(value, float) or (type(value) is int and abs(value) < 2**53):
            found[heading] = value if math.isfinite(value) else None
        elif text := label(value):
            found[heading] = text
    return found


def stated_size(entry: Any, width: str, height: str) -> tuple[float, float]:
    """A picture's width and height under these keys; infinite where they are not given."""
    x, y = (get(entry, key) for key in (width, height))
    is_given = all(isinstance(side, int | float) and 1 < side < 2**53 for side in (x, y))
    return (x, y) if is_given else (math.inf, math.inf)


def positions(value: Any) -> np.ndarray:
    """`(N, 2)` from a list of `[x, y, ...]`. Raises one of `MALFORMED`."""
    points = np.array(value, dtype=float)
    if points.ndim != 2 or points.shape[1] < 2:
        raise ValueError("not a list of positions")
    return points[:, :2]


MALFORMED = (KeyError, IndexError, TypeError, ValueError, OverflowError, RecursionError)
