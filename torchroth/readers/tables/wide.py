"""Tables with several pairs of x and y columns: a shape for each pair, or for each row."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from torchroth._util.text import listing
from torchroth.readers.loops import outline_share
from torchroth.readers.options import ReadOptions
from torchroth.readers.tables import headings
from torchroth.readers.tables.grid import Cells, collect
from torchroth.readers.tables.numerals import MISSING

_AXIS = re.compile(r"(?<![^\W\d_])[xy](?![^\W\d_])", re.IGNORECASE)
_MOST_JUDGED = 40
_SYSTEM = re.compile(
    "(?i)(?<![a-z])(px|pix|pixels?|[num\xb5\u03bcc]m|microns?|local|global|world|stage|image|raw"
    "|scaled|norm|normali[sz]ed|aligned|rotated|centred|centered|registered|calibrated)(?![a-z])"
)
_MISFIT = 0.02  # of a step; rounding leaves less, and any two specimens more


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


def _wide_header(top: list[list[str]], options: ReadOptions) -> int | None:
    """The row that heads several pairs, unless the user has chosen x or y."""
    if {"x", "y"} & set(options.columns or ()):
        return None
    return next((n for n, row in enumerate(top) if len(axis_pairs(row)) > 1), None)


def in_one_system(grid: Cells, options: ReadOptions) -> ReadOptions:
    """With one pair chosen as x and y, if the table has its outlines in several coordinate systems.

    The headings name such systems, or each pair is the first but moved, turned and scaled.
    """
    top = grid.top(headings.HEADER_SEARCH_ROWS)
    if (start := _wide_header(top, options)) is None:
        return options
    header = top[start]
    pairs = axis_pairs(header)
    rests = [rest for rest, *_ in pairs]
    own = headings.columns_for("x", header, None)
    if len(own) == 1 or len(set(rests)) < len(rests) or any(re.search(r"\d", r) for r in rests):
        return options
    is_named = all(_SYSTEM.search(rest) for rest in rests[1:])
    if not (is_named or _are_similar(grid.below(start).select(slice(1000)), pairs, options)):
        return options
    _, x, y = next((pair for pair in pairs if pair[1] in own), pairs[0])
    return replace(options, columns={**(options.columns or {}), "x": header[x], "y": header[y]})


def _are_similar(body: Cells, pairs: list[tuple[str, int, int]], options: ReadOptions) -> bool:
    """Judged on steps, as each field of view may have its own origin."""
    mark = body.mark([column for pair in pairs for column in pair[1:]], options.decimal)
    with np.errstate(all="ignore"):
        first, *others = (
            np.diff(body.numbers(x, mark) + 1j * body.numbers(y, mark)) for _, x, y in pairs
        )
        return all(
            _is_constant(each / first) or _is_constant(each.conj() / first) for each in others
        )


def _is_constant(ratios: np.ndarray) -> bool:
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) < 3:
        return False
    usual = np.median(ratios.real) + 1j * np.median(ratios.imag)
    return bool(np.quantile(np.abs(ratios - usual), 0.75) < _MISFIT * abs(usual))


def lengthen(grid: Cells, options: ReadOptions, notices: list[str]) -> Cells:
    """The same points with a row for each, if the table is wide; else the grid as it is."""
    top = grid.top(headings.HEADER_SEARCH_ROWS)
    if (start := _wide_header(top, options)) is None:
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

    down = outline_share(points(body, pairs[:_MOST_JUDGED]).transpose(0, 2, 1))
    along = outline_share(points(body.select(slice(_MOST_JUDGED)), pairs).transpose(2, 0, 1))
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


def _pair_names(pairs: list[tuple[str, int, int]], above: list[str]) -> list[str]:
    """From the pairs' own headings, or a row of titles above them; else 1, 2, ..."""
    titles = [above[x] if x < len(above) else "" for _, x, _ in pairs]
    for names in ([rest for rest, *_ in pairs], titles):
        if all(names) and len(set(names)) == len(pairs):
            return names
    return [str(number) for number in range(1, len(pairs) + 1)]
