"""tpsDig files: outlines, and curves that join into a closed boundary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import PureWindowsPath

import numpy as np

from torchroth import limits
from torchroth._util.text import listing, quoted
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.loops import is_closed_walk
from torchroth.readers.options import ReadOptions
from torchroth.readers.polygons import polygon_cloud, unusable
from torchroth.readers.tables.numerals import MISSING, parse_numbers

TPS_START = re.compile(r"^[ \t]*LM3?[ \t]*=", re.IGNORECASE | re.MULTILINE)
Y_UP = "y runs up"  # marks an example whose y counts from the foot of its picture
UNUSED_LANDMARKS = "has landmarks too. To align the outlines by them, give it as landmarks=."
_MOST_CURVES = 200
_FEWEST_OUTLINE_POINTS = 30


@dataclass
class _Block:
    """The lines of coordinates under one LM= or POINTS= line."""

    section: str
    line: int
    count: str
    rows: list[tuple[int, str]] = field(default_factory=list)


@dataclass
class _Specimen:
    blocks: list[_Block] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)


def read_tps(text: str, where: str, options: ReadOptions, notices: list[str]) -> list[Cloud]:
    limits.check_limit(text.count("\n"), limits.MAX_POINTS, "lines", where)
    clouds: list[Cloud] = []
    skipped: list[str] = []
    unscaled = []
    has_both = False
    specimens = _specimens(text, where)
    for number, specimen in enumerate(specimens, 1):
        fields = specimen.fields
        name = _name(specimen, number)
        try:
            scale = _scale(fields.get("SCALE") or "1")
            if _split_off_curve(specimen):
                notices.append(
                    f"{where}, line {specimen.blocks[0].line}: more points follow than LM= "
                    "promises; the rest form a closed curve, and were read as the outline."
                )
            is_bare = len(specimen.blocks) == 1 and options.kind == "auto"
            found = _clouds(specimen, name, options.kind, skipped)
            has_both |= bool(found and len(specimen.blocks) > 1 and specimen.blocks[0].rows)
            if is_bare and found:
                notices.append(
                    f"{where}: landmarks that walk round a closed boundary were read as outlines."
                )
            if options.as_examples:
                told = {"image": fields.get("IMAGE"), Y_UP: 1}
                found = [replace(cloud, attributes=told) for cloud in found]
            clouds += [replace(cloud, pixel_size=(scale, scale)) for cloud in found]
        except TorchrothError as error:
            clouds.append(unusable(name, str(error)))
        else:
            unscaled += [name] if found and not fields.get("SCALE") else []
    if skipped:
        notices.append(
            f"{where}: skipped {listing(skipped)}, which enclose no area. "
            "If they lie on a boundary, kind=points fits them."
        )
    if (
        unscaled
        and not options.pixel_size
        and any(specimen.fields.get("SCALE") for specimen in specimens)
    ):
        notices.append(f"{where}: no SCALE for {listing(unscaled)}, whose measures stay in pixels.")
    if has_both:
        notices.append(f"{where}: {UNUSED_LANDMARKS}")
    return clouds


def read_tps_landmarks(text: str, where: str) -> Iterator[tuple[str, str, float, float]]:
    """Each one's specimen, number from 1, x and y. A missing one keeps its number from the next."""
    limits.check_limit(text.count("\n"), limits.MAX_POINTS, "lines", where)
    for number, specimen in enumerate(_specimens(text, where), 1):
        try:
            _split_off_curve(specimen)
            points, usable = _rows(specimen.blocks[0])
        except TorchrothError as error:
            raise TorchrothError(f"{where}, {error}.") from None
        for index in np.flatnonzero(usable):
            x, y = points[index].tolist()
            yield _name(specimen, number), str(index + 1), x, y


def _name(specimen: _Specimen, number: int) -> str:
    fields = specimen.fields
    return fields.get("ID") or PureWindowsPath(fields.get("IMAGE", "")).stem or str(number)


def _specimens(text: str, where: str) -> list[_Specimen]:
    specimens: list[_Specimen] = []
    section = "LM"
    for number, line in enumerate(text.split("\n"), 1):
        key, equals, value = (part.strip() for part in line.partition("="))
        key = key.upper() if equals else ""
        if key == "LM3":
            raise TorchrothError(f"{where}, line {number}: LM3 landmarks are 3D; only 2D is read.")
        if key == "LM":
            specimens.append(_Specimen())
            limits.check_limit(len(specimens), limits.MAX_SHAPES, "specimens", where)
        if not specimens or not line.strip():
            continue
        if key in ("LM", "CURVES", "OUTLINES"):
            section = key
        if key in ("LM", "POINTS"):
            specimens[-1].blocks.append(_Block(section, number, value))
        elif equals:
            specimens[-1].fields[key] = value
        elif not {"COMMENT", "VARIABLES"} & set(specimens[-1].fields) or _wants_rows(specimens[-1]):
            specimens[-1].blocks[-1].rows.append((number, line.strip()))
    if not specimens:
        raise TorchrothError(f"{where}: has no LM= line, with which each TPS specimen starts.")
    return specimens


def _wants_rows(specimen: _Specimen) -> bool:
    block = specimen.blocks[-1]
    return block.count != str(len(block.rows))


def _numbers(cells: list[str]) -> np.ndarray:
    # tpsDig writes the system's decimal mark, and never groups thousands.
    return parse_numbers([cell.replace(",", ".") for cell in cells], ".")


def _scale(text: str) -> float:
    scale = float(_numbers([text])[0])
    if not 0 < scale < limits.MAX_COORDINATE:
        raise TorchrothError(f"SCALE is {quoted(text)}, not a positive number")
    return scale


def _points(block: _Block) -> np.ndarray:
    points, usable = _rows(block)
    return points[usable]


def _rows(block: _Block) -> tuple[np.ndarray, np.ndarray]:
    """Every row's point, and whether it is not marked as missing."""
    if (block.count.lstrip("0") or "0") != str(len(block.rows)):
        raise TorchrothError(
            f"line {block.line}: promises {quoted(block.count)} points but {len(block.rows)} follow"
        )
    pairs = [row.split() for _, row in block.rows]
    cells = [cell for pair in pairs for cell in (pair if len(pair) == 2 else ("?", "?"))]
    points = _numbers(cells).reshape(-1, 2)
    usable = (np.abs(points) < limits.MAX_COORDINATE).all(axis=1)
    for index in np.flatnonzero(~usable):
        if not all(cell.casefold() in MISSING for cell in pairs[index]):
            line, row = block.rows[index]
            raise TorchrothError(f"line {line}: {quoted(row)} is not a pair of numbers")
    if block.section == "LM":
        usable &= (points != -1).any(axis=1)  # tpsDig's mark for a missing landmark
    return points, usable


def _split_off_curve(specimen: _Specimen) -> bool:
    """Mend a specimen whose curve points follow its landmarks with no CURVES= line."""
    block, *others = specimen.blocks
    if others or not re.fullmatch(r"\d{1,9}", block.count):
        return False
    rest = block.rows[int(block.count) :]
    curve = _Block("CURVES", block.line, str(len(rest)), rest)
    if not rest or not _join([_points(curve)])[0]:
        return False
    specimen.blocks = [replace(block, rows=block.rows[: int(block.count)]), curve]
    return True


def _clouds(specimen: _Specimen, name: str, kind: str, skipped: list[str]) -> list[Cloud]:
    landmarks, curves, outlines = (
        [points for b in specimen.blocks if b.section == section and len(points := _points(b))]
        for section in ("LM", "CURVES", "OUTLINES")
    )
    if kind == "points":
        parts = outlines or [np.vstack(curves or landmarks or [np.empty((0, 2))])]
        labels = _names(name, len(parts))
        return [Cloud(label, part, ordered=False) for label, part in zip(labels, parts)]
    rings, left_open = _join(curves)
    rings = outlines + rings
    if not rings and not curves and landmarks and _is_outline(landmarks[0]):
        rings = landmarks
    elif kind == "polygons" and not rings:
        rings = [np.vstack(curves or landmarks)] if curves or landmarks else []
    elif left_open:
        skipped.append(f"{name} (open curves)")
    elif not rings:
        skipped.append(f"{name} ({'only landmarks' if landmarks else 'no points'})")
    return [polygon_cloud(label, [ring]) for label, ring in zip(_names(name, len(rings)), rings)]


def _is_outline(landmarks: np.ndarray) -> bool:
    """Many programs keep outlines as plain landmarks, the one form that all of them read."""
    return len(landmarks) >= _FEWEST_OUTLINE_POINTS and is_closed_walk(landmarks)


def _names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}-{number}" for number in range(1, count + 1)]


def _join(curves: list[np.ndarray]) -> tuple[list[np.ndarray], bool]:
    """Chain curves end to end. Gives the chains that close, and whether any does not."""
    if len(curves) > _MOST_CURVES:
        raise TorchrothError(f"{len(curves)} curves is past the limit of {_MOST_CURVES}")
    rings, left_open = [], False
    waiting = [curve for curve in curves if len(curve)]
    while waiting:
        chain = waiting.pop(0)
        while True:
            steps = np.hypot(*np.diff(chain, axis=0).T)
            reach = 2 * np.median(steps) if len(steps) else 0.0
            gap = np.hypot(*(chain[0] - chain[-1]))
            closes = len(chain) >= 3 and gap <= reach and gap < 0.5 * steps.sum()
            ends = [
                (np.hypot(*(chain[::forward][-1] - curve[::way][0])), index, forward, way)
                for index, curve in enumerate(waiting)
                for forward in (1, -1)
                for way in (1, -1)
            ]
            if not ends or min(ends)[0] > (gap if closes else reach):
                break
            _, index, forward, way = min(ends)
            chain = np.vstack([chain[::forward], waiting.pop(index)[::way]])
        if closes:
            rings.append(chain)
        left_open |= not closes
    return rings, left_open
