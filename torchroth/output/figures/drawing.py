"""What the figures share: colours, bands, pictures and users' text."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from PIL import Image

from torchroth.data.batch import PointBatch
from torchroth.data.rings import signed_area

# Okabe and Ito's colours, which stay apart under colour blindness. Pictures need brighter ones.
CURVE, FLAGGED, POINTS = "#0072b2", "#d55e00", "#444444"
BRIGHT_CURVE, BRIGHT_FLAGGED, BRIGHT_POINTS = "#2ee6ff", "#ff7a2e", "#f0e442"
# For any text that holds a user's name, which may have dollar signs or backslashes.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
LARGE_PICTURE = 30_000_000  # pixels
BAND = ["x", "y", "lo", "hi"]


def group_colour(index: int) -> Any:
    return colormaps["tab20"](2 * index % 20 + index // 10 % 2)


def bands_by_shape(curves: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each fitted shape's `(M, 4)` rows of `x, y, lo, hi`."""
    values, names = curves[BAND].to_numpy(), curves["shape"].array
    starts = np.flatnonzero(np.append(True, np.asarray(names[1:] != names[:-1])))
    parts = zip(names[starts], np.split(values, starts[1:]))
    return {name: band for name, band in parts if np.isfinite(band).all()}


def normals(outline: np.ndarray) -> np.ndarray:
    """Outward unit normals, whichever way round the outline runs."""
    along = np.roll(outline, -1, 0) - np.roll(outline, 1, 0)
    along /= np.hypot(*along.T).clip(1e-300)[:, None]
    return along[:, ::-1] * [1, -1] * math.copysign(1, signed_area(outline))


def band_edges(band: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inner and outer edge of `(M, 4)` rows of `x, y, lo, hi`."""
    outline, normal = band[:, :2], normals(band[:, :2])
    return outline + band[:, 2:3] * normal, outline + band[:, 3:4] * normal


def set_size(figure: Figure, width: float, height: float) -> None:
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")


def add_legend(figure: Figure, keys: Any, names: list[str], place: Any, columns: int = 1) -> None:
    legend = figure.legend(keys, names, loc=place, ncols=columns, frameon=False)
    for text in legend.get_texts():
        text.set(**AS_TYPED)


def closed(outline: np.ndarray) -> np.ndarray:
    return np.concatenate([outline, outline[:1]])


def fill_between(axes: Axes, edges: list[Any], colours: Any, alpha: float) -> None:
    """Shade between each pair of an inner and an outer outline."""
    rings = [
        Path.make_compound_path(*(Path(closed(e), closed=True) for e in (inner[::-1], outer)))
        for inner, outer in edges
    ]
    axes.add_collection(PathCollection(rings, facecolors=colours, linewidths=0, alpha=alpha))


def draw_outlines(axes: Axes, outlines: Any, colours: Any, width: float, **style: Any) -> None:
    lines = [closed(outline[:, :2]) for outline in outlines]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=width, **style))


def draw_bands(axes: Axes, bands: list[np.ndarray], colours: Any, width: float = 0.9) -> None:
    if bands:
        fill_between(axes, [band_edges(band) for band in bands], colours, 0.35)
        draw_outlines(axes, bands, colours, width)


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    return values[:: max(1, math.ceil(len(values) / most))]


def runs_down(batch: PointBatch) -> bool:
    """Whether to draw y running down, as most of the shapes were seen."""
    down = sum(cloud.y_down or cloud.pixel_centred for cloud in batch.clouds)
    return 2 * down > len(batch)


def displayed(picture: np.ndarray, shrink: float = 1.0) -> Image.Image:
    """In 8-bit grey, with the contrast stretched and each side divided by `shrink`."""
    step = max(1, int(shrink)) if picture.size > LARGE_PICTURE else 1  # to save memory
    values = np.nan_to_num(picture[::step, ::step].astype(np.float32), False, posinf=0, neginf=0)
    sample = thinned(values.ravel(), 250_007)
    low, high = np.percentile(sample, [0.2, 99.8]).tolist()
    if high <= low:
        low, high = values.min(), values.max()
    values -= low
    values *= 255 / (high - low or 1)
    width, height = (max(1, round(side / max(shrink, 1))) for side in picture.shape[::-1])
    image = Image.fromarray(values.clip(0, 255, out=values).astype("u1"))
    return image.resize((width, height), Image.Resampling.BOX)


def as_outline_panel(axes: Axes, down: bool) -> None:
    axes.margins(0.1)
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.yaxis.set_inverted(down)
    axes.set_axis_off()
