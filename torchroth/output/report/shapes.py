"""The data from which the report's script draws any one shape."""

import base64
import io
import math
from typing import Any

import numpy as np
from PIL import Image

from torchroth.analysis.record import FitRecord
from torchroth.data.batch import Cloud
from torchroth.output.figures import drawing

# Budgets for the whole page. Each shape gets its share, within the bounds given where used.
OUTLINE_BUDGET = 400_000
POINT_BUDGET = 200_000
TRACE_BUDGET = 160_000
PIXEL_BUDGET = 24_000_000
LONGEST_SIDE = 8000
STEPS = 10_000  # coordinates are whole numbers, this many to a shape's extent
TRACED = ("area", "perimeter")
MOST_CHAINS = 4


def shape_data(result: FitRecord, names: list[str]) -> dict[str, Any]:
    """Plain data on the named shapes, in that order, and on the pictures behind them."""
    clouds = {cloud.name: cloud for cloud in result.batch.clouds}
    bands, count = drawing.bands_by_shape(result.curves), len(names)
    pictures = {key: index for index, key in enumerate(result.batch.images)}
    traces = _traces(result, names, int(np.clip(TRACE_BUDGET / (count * 2 * MOST_CHAINS), 25, 200)))
    shapes = [
        _geometry(clouds[name], bands.get(name), count)
        | {"picture": pictures.get(clouds[name].image or ""), "traces": traces.get(name, {})}
        for name in names
    ]
    shrink = math.sqrt(sum(each.size for each in result.batch.images.values()) / PIXEL_BUDGET)
    embedded = [
        {
            "source": jpeg_uri(
                drawing.displayed(each, max(shrink, max(each.shape) / LONGEST_SIDE))
            ),
            "size": each.shape[::-1],
        }
        for each in result.batch.images.values()
    ]
    down = drawing.runs_down(result.batch)
    return {"shapes": shapes, "pictures": embedded, "down": down, "steps": STEPS}


def jpeg_uri(image: Image.Image) -> str:
    file = io.BytesIO()
    image.save(file, "JPEG", quality=85, subsampling=0)
    return data_uri(file.getvalue(), "jpeg")


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _geometry(cloud: Cloud, band: np.ndarray | None, count: int) -> dict[str, Any]:
    """Flat lists, in multiples of `step` from `centre`."""
    points = drawing.thinned(cloud.points, int(np.clip(POINT_BUDGET / count, 100, 1000)))
    points = points[np.isfinite(points).all(1)]
    seen = points if band is None else np.vstack([points, *drawing.band_edges(band)])
    if not len(seen):
        return {"centre": [0, 0], "step": 1, "points": [], "band": []}
    centre, step = (seen.min(0) + seen.max(0)) / 2, (np.ptp(seen, axis=0).max() or 1) / STEPS
    band = np.empty((0, 4)) if band is None else band
    band = drawing.thinned(band, max(102, OUTLINE_BUDGET // count)) - [*centre, 0, 0]
    return {
        "centre": centre.tolist(),
        "step": float(step),
        "points": _whole((points - centre) / step).ravel().tolist(),
        "band": _whole(band / step).ravel().tolist(),
    }


def _traces(result: FitRecord, wanted: list[str], length: int) -> dict[str, dict[str, Any]]:
    """By shape and quantity: its range, and each chain as percentages of that range."""
    if result.approximate:
        return {}
    places = result.posterior.indexes["shape"].get_indexer(wanted)
    posterior = result.posterior[list(TRACED)].isel(shape=places[places >= 0])
    names = posterior["shape"].values
    found: dict[str, dict[str, Any]] = {name: {} for name in names}
    for quantity in TRACED:
        draws = np.nan_to_num(posterior[quantity].values[:MOST_CHAINS])
        draws = drawing.thinned(draws.swapaxes(0, 1), length).T
        for name, chains in zip(names, draws):
            low, high = float(chains.min()), float(chains.max())
            percent = _whole(100 * (chains - low) / (high - low or 1))
            found[name][quantity] = {"range": [low, high], "chains": percent.tolist()}
    return found


def _whole(values: np.ndarray) -> np.ndarray:
    return values.round().astype(int)
