"""Landmarks as a TPS file."""

import numpy as np
import pandas as pd

from torchroth.data.batch import PointBatch
from torchroth.output.exports.polygons import tps_specimens

MISSING = -1.0  # tpsDig's mark


def landmark_tps(table: pd.DataFrame, batch: PointBatch) -> str:
    """From `Result.landmarks`. Every specimen has them in the order in which they first appear."""
    names = pd.Index(table["landmark"].unique())
    shapes = pd.Index(table["shape"].unique())
    points = np.full((len(shapes), len(names), 2), MISSING)
    places = shapes.get_indexer(table["shape"]), names.get_indexer(table["landmark"])
    points[places] = table[["x", "y"]].fillna(MISSING).to_numpy()
    clouds = {cloud.name: cloud for cloud in batch.clouds}
    return tps_specimens([(clouds[name], own) for name, own in zip(shapes, points)])
