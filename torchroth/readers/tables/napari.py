"""The CSV of a napari shapes layer: a row for each vertex, with its shape's type."""

from dataclasses import replace

import numpy as np

from torchroth import limits
from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.readers.curves import RING_POINTS, ellipse
from torchroth.readers.polygons import polygon_cloud, unusable
from torchroth.readers.tables.headings import plain
from torchroth.readers.tables.table import Table

_WITHOUT_AREA = ("line", "path")


def type_column(table: Table) -> int | None:
    """Where the shapes' types are, if this is napari's table."""
    names = [plain(heading) for heading in table.header]
    return names.index("shapetype") if {"shapetype", "vertexindex"} <= set(names) else None


def drawn_cloud(name: str, kind: str, vertices: np.ndarray) -> Cloud:
    """An ellipse is stored as the corners of its box. Whole numbers are pixels' centres."""
    if kind.casefold() == "ellipse":
        if len(vertices) != 4:
            return unusable(name, f"an ellipse has {len(vertices)} rows, not 4")
        vertices = ellipse(vertices.mean(axis=0), (vertices[[1, 3]] - vertices[0]) / 2)
    return replace(polygon_cloud(name, [vertices]), pixel_centred=True)


def keep_areas(
    shapes: dict[str, np.ndarray], kinds: np.ndarray, where: str, notices: list[str]
) -> dict[str, np.ndarray]:
    ellipses = sum(kinds[rows[0]].casefold() == "ellipse" for rows in shapes.values())
    limits.check_limit(RING_POINTS * ellipses, limits.MAX_TOTAL_POINTS, "points", where)
    lines = {name for name, rows in shapes.items() if kinds[rows[0]].casefold() in _WITHOUT_AREA}
    if skipped := [f"{name} ({kinds[rows[0]]})" for name, rows in shapes.items() if name in lines]:
        notices.append(
            f"{where}: skipped {listing(skipped)}, which are lines. kind=polygons closes them."
        )
    return {name: rows for name, rows in shapes.items() if name not in lines}
