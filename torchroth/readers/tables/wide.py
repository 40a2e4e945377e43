"""Tables with several pairs of x and y columns: a shape for each pair, or for each row."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from torchroth._util.text import listing
from torchroth.limits import MAX_COORDINATE
from torchroth.readers.loops import is_closed_walk, is_ring
from torchroth.readers.options import ReadOptions
from torchroth.readers.tables import headings
from torchroth.readers.tables.grid import Cells, collect
from torchroth.readers.tables.numerals import MISSING

_AXIS = re.compile(r"(?<![^\W\d_])[xy](?![^\W\d_])", re.IGNORECASE)
_FEWEST_POINTS = 4
_MOST_JUDGED = 40


def axis_pairs(header: list[str]) -> list[tuple[str, int, int]]:
    """What else each pair's headings say, such as 1 for `x.1` and `y.1`, and its two columns."""
    columns: dict[str, dict[str, list[int]]] = {}
    for column, heading in enumerate(header):
        if found := _AXIS.search(heading[:200]):
            rest = re.sub(r"\.\.\.\d+$", "", heading[: found.start()] + heading[found.end() :])
            by_axis = columns.setdefault(rest.strip(" ._-"), {"x": [], "y": []})
            by_axis[found[0].lower()].append(column)
    pairs = [(rest, x, y) for rest, axes in columns.items() for x, y in zip(axes["x"], axes["y"])]
    return sorted(pairs, key=lambda pair: pair[1])


def lengthen(grid: Cells, options: ReadOptions, notices: list[str]) -> Cells:
    """The same points with a row for each, if the table is wide; else the grid as it is."""
    top = grid.top(headings.HEADER_SEARCH_ROWS)
    start = next((n for n, row in enumerate(top) if len(axis_pairs(row)) > 1), None)
    if start is None or {"x", "y"} & set(options.columns or ()):
        return grid
    header = top[start]
    pairs = axis_pairs(header)
    if headings.names_coordinates(header, None):
        # Beside plain x and y, `x_um` or `x_error` is no other shape; `x.1` or x again is.
        own = headings.columns_for("x", header, None)
        pairs = [(rest, x, y) for rest, x, y in pairs if x in own or rest.isdecimal()]
        if len(pairs) < 2 or headings.columns_for("shape", header, options.columns):
            return grid
    body = grid.below(start)
    mark = body.mark([column for pair in pairs for column in pair[1:]], options.decimal)

    def points(rows: Cells, chosen: list[tuple[str, int, int]]) -> np.ndarray:
        return np.array([[rows.numbers(n, mark) for n in pair[1:]] for pair in chosen])

    down = _outline_share(points(body, pairs[:_MOST_JUDGED]).transpose(0, 2, 1))
    along = _outline_share(points(body.select(slice(_MOST_JUDGED)), pairs).transpose(2, 0, 1))
    if max(down, along) <= 0.5:
        return grid
    others = sorted(set(range(len(header))) - {n for pair in pairs for n in pair[1:]})
    if along > down or (along == down and len(pairs) > len(body)):
        notices.append(f"{grid.where}: each row was read as a shape of {len(pairs)} points.")
        naming = headings.columns_for("shape", header, options.columns)
        naming = naming or [n for n in others if len(body.distinct(n)[0]) == len(body)]
        others = [n for n in others if n not in naming[:1]]
        rows = (body.row(n) + [""] * len(header) for n in range(len(body)))
        long: Iterable[tuple[int, list[str]]] = (
            (
                line,
                [row[naming[0]] if naming else str(n), row[x], row[y], *(row[c] for c in others)],
            )
            for n, (line, row) in enumerate(zip(body.lines.tolist(), rows), 1)
            for _, x, y in pairs
        )
    else:
        names = _pair_names(pairs, top[start - 1] if start else [])
        notices.append(f"{grid.where}: each pair of x and y columns is a shape: {listing(names)}.")
        others = []
        long = (
            (line, [name, *pair])
            for name, (_, x, y) in zip(names, pairs)
            for line, *pair in zip(body.lines.tolist(), body.column(x), body.column(y))
        )
    # Shorter outlines leave their last cells empty.
    long = ((n, row) for n, row in long if not {row[1].casefold(), row[2].casefold()} <= MISSING)
    first = (grid.lines[start], ["shape", "x", "y", *(header[n] for n in others)])
    return replace(collect(chain([first], long), grid.where, grid.delimiter), wide=True)


def _outline_share(shapes: np.ndarray) -> float:
    """How well the rows of `(S, N, 2)` pass for outlines; a walk is surer than a ring."""
    votes = [0.0] * (not len(shapes))
    for points in shapes:
        points = points[(np.abs(points) < MAX_COORDINATE).all(axis=1)]
        is_walk = len(points) >= _FEWEST_POINTS and is_closed_walk(points)
        votes.append(1.0 if is_walk else 0.9 * is_ring(points))
    return float(np.mean(votes))


def _pair_names(pairs: list[tuple[str, int, int]], above: list[str]) -> list[str]:
    """From the pairs' own headings, or a row of titles above them; else 1, 2, ..."""
    titles = [above[x] if x < len(above) else "" for _, x, _ in pairs]
    for names in ([rest for rest, *_ in pairs], titles):
        if all(names) and len(set(names)) == len(pairs):
            return names
    return [str(number) for number in range(1, len(pairs) + 1)]
