"""Turn a table of points into a PointBatch."""

from typing import Any

import pandas as pd

from torchroth.data.batch import Cloud, PointBatch


def read(source: Any) -> PointBatch:
    """Read a CSV file with columns `x,y` and optionally `shape`, `group` and `angle`."""
    if isinstance(source, PointBatch):
        return source
    table = pd.read_csv(source, dtype=str, keep_default_na=False)
    if "shape" not in table:
        table["shape"] = "0"
    return PointBatch(
        tuple(
            Cloud(
                str(name),
                rows[["x", "y"]].to_numpy(float),
                angles=rows["angle"].to_numpy(float) if "angle" in rows else None,
                group=rows["group"].iloc[0] if "group" in rows else None,
            )
            for name, rows in table.groupby("shape", sort=False)
        )
    )
