"""Cellpose's outline text: a line of x,y,x,y,... for each object."""

import re

import numpy as np

from torchroth import limits
from torchroth._util.text import quoted
from torchroth.data.batch import Cloud
from torchroth.readers.polygons import polygon_cloud, unusable
from torchroth.readers.tables.numerals import parse_numbers

_CELL = re.compile(r'[^,;\s"]+')


def is_cellpose(text: str, file_name: str) -> bool:
    """Whether an early line is a long list of numbers that walks from pixel to pixel."""
    for line in text[:100_000].lstrip().split("\n")[:5]:
        values = parse_numbers(_CELL.findall(line), ".")
        if len(values) >= 6 and np.isfinite(values).all():
            if "_cp_outlines" in file_name:
                return True
            steps = np.abs(values[2:] - values[:-2])
            if len(values) >= 16 and np.isin(steps, (0, 1)).mean() > 0.9 and steps.mean() > 0.4:
                return True
    return False


def read_cellpose(text: str, where: str, notices: list[str]) -> list[Cloud]:
    """A shape's label is its line's number. A label with too few pixels has an empty line."""
    limits.check_limit(text.count(",") // 2, limits.MAX_POINTS, "points", where)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if _CELL.search(line)]
    limits.check_limit(len(lines), limits.MAX_SHAPES, "shapes", where)
    if (empty := lines[-1][0] - len(lines)) > 0:
        notices.append(f"{where}: each empty line, {empty:,} in all, is a label with no outline.")
    clouds = []
    for number, line in lines:
        cells = _CELL.findall(line)
        values = parse_numbers(cells, ".")
        if np.isnan(values).any():
            cell = quoted(cells[np.isnan(values).argmax()])
            clouds.append(unusable(str(number), f"line {number}: {cell} is not a number"))
        elif len(values) % 2:
            clouds.append(unusable(str(number), f"line {number}: its last x has no y"))
        else:
            clouds.append(polygon_cloud(str(number), [values.reshape(-1, 2)], on_pixels=True))
    return clouds
