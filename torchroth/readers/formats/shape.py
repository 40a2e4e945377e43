"""SHAPE (Iwata and Ukai, 2002): chain codes in .chc, and normalised Fourier series in .nef."""

import re
from dataclasses import replace

import numpy as np

from torchroth import limits
from torchroth._util.text import quoted
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.curves import RING_POINTS, fourier_ring
from torchroth.readers.polygons import polygon_cloud, unusable
from torchroth.readers.tables.numerals import is_number, parse_numbers

NEF_START = re.compile(r"\s*#(CONST|HARMO)\b")
# Codes turn anticlockwise from the right, as seen with y running down.
_STEPS = np.array([(1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1)])
_CODES = {str(code): code for code in range(8)}
_HEADER = 4  # x, y, the area of a pixel, and the area in pixels


def read_chc(text: str, where: str) -> list[Cloud]:
    """Each record is a name, a header and codes up to -1, on one line or several."""
    limits.check_limit(len(text) // 2, 2 * limits.MAX_POINTS, "codes", where)
    records: list[tuple[int, list[str]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not (cells := line.split()):
            continue
        if not records or records[-1][1][-1] == "-1" or not is_number(cells[0]):
            records.append((number, []))
        records[-1][1].extend(cells)
    limits.check_limit(len(records), limits.MAX_SHAPES, "shapes", where)
    return [_chain(cells, number) for number, cells in records]


def read_nef(text: str, where: str, notices: list[str]) -> list[Cloud]:
    """Each record is a line with its name, then four numbers for each harmonic."""
    limits.check_limit(text.count("\n"), limits.MAX_POINTS // 8, "lines", where)
    stated = re.search(r"^\s*#HARMO\s+(\d{1,6})\s*$", text[:10_000], re.MULTILINE)
    records: list[tuple[int, str, list[str]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not (cells := line.split()) or (line.lstrip().startswith("#") and not records):
            continue
        if len(cells) >= 4 and records and sum(map(is_number, cells)) >= 3:
            records[-1][2].extend(cells)
        else:
            records.append((number, line.strip(), []))
    if not any(cells for *_, cells in records):
        raise TorchrothError(f"{where}: holds none of SHAPE's rows of four Fourier coefficients.")
    limits.check_limit(len(records), limits.MAX_SHAPES, "shapes", where)
    limits.check_limit(len(records) * RING_POINTS, limits.MAX_TOTAL_POINTS, "points", where)
    notices.append(
        f"{where}: SHAPE's coefficients are normalised, so sizes, positions and directions are "
        "not the specimens' own."
    )
    clouds = []
    for number, name, cells in records:
        values = _numbers(cells)
        count = 4 * (int(stated[1]) if stated else len(values) // 4)
        if len(values) != count or not count:
            clouds.append(unusable(name, f"line {number}: {len(values)} of {count} numbers follow"))
        elif not (np.abs(values) < limits.MAX_COORDINATE).all():
            clouds.append(unusable(name, f"line {number}: a coefficient below is not a number"))
        else:
            clouds.append(polygon_cloud(name, [fourier_ring(values.reshape(-1, 4))]))
    return clouds


def _numbers(cells: list[str]) -> np.ndarray:
    """SHAPE writes the decimal mark of the computer that it runs on."""
    return parse_numbers([cell.replace(",", ".") for cell in cells], ".")


def _chain(cells: list[str], line: int) -> Cloud:
    words = next((n for n in range(1, len(cells)) if is_number(cells[n])), len(cells))
    if len(cells) > words + _HEADER and cells[words + _HEADER] not in _CODES:
        words += cells[words].isdecimal()  # a name such as "leaf 2"
    name, header = " ".join(cells[:words]), _numbers(cells[words : words + _HEADER])
    codes = cells[words + _HEADER : -1]
    if not codes or cells[-1] != "-1" or not (np.abs(header) < limits.MAX_COORDINATE).all():
        return unusable(name, f"line {line}: not a name, four numbers, chain codes and -1")
    if wrong := next((code for code in codes if code not in _CODES), None):
        return unusable(name, f"line {line}: {quoted(wrong)} is not a chain code from 0 to 7")
    walk = _STEPS[[_CODES[code] for code in codes]].cumsum(axis=0)
    if (gap := np.abs(walk[-1]).max()) > 1:
        return unusable(name, f"line {line}: the chain ends {gap} pixels from its start")
    cloud = polygon_cloud(name, [np.vstack([(0, 0), walk]) + header[:2]], on_pixels=True)
    side = float(np.sqrt(header[2])) if header[2] > 0 else 1.0
    return replace(cloud, pixel_size=(side, side))
