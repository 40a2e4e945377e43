"""Figures of the fits themselves: a gallery of shapes, and outlines over their picture."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from torchroth._util.text import printable
from torchroth.analysis.record import FitRecord
from torchroth.output.figures import drawing
from torchroth.output.figures.drawing import AS_TYPED
from torchroth.output.text import band_name, flagged_first, reasons

GALLERY_SHAPES = 48
MOST_POINTS = 1000  # drawn for one shape
MOST_OUTLINED = 5000  # on one picture
MOST_NAMES = 150  # written on one picture
_CELL_HEIGHT = 1.18  # in cell widths; the extra is for the caption


def draw_gallery(figure: Figure, result: FitRecord, names: Sequence[str] | None = None) -> Figure:
    """Each shape in its own cell, flagged shapes first. One axes holds them all, for speed."""
    table = flagged_first(result)
    why = dict(zip(table["shape"], table["reasons"]))
    if names is None:
        # Shapes with no fit must not crowd out those with one.
        unfitted = table["area"].isna()
        names = list(table["shape"][~unfitted | (unfitted.cumsum() <= 8)][:GALLERY_SHAPES])
    columns = min(len(names), max(3, math.ceil(math.sqrt(1.3 * len(names)))))
    rows = math.ceil(len(names) / columns)
    inches = min(5.5, max(1.7, 9 / columns))
    height = rows * inches * _CELL_HEIGHT + 0.45
    figure.set_size_inches(columns * inches, height)
    axes = figure.add_axes((0, 0, 1, 1 - 0.45 / height))

    clouds = {cloud.name: cloud for cloud in result.batch.clouds}
    fitted, flip = drawing.bands_by_shape(result.curves), drawing.runs_down(result.batch)
    bands, colours, dots = [], [], []
    for index, name in enumerate(names):
        row, column = divmod(index, columns)
        middle = np.array([column + 0.5, -row * _CELL_HEIGHT - 0.66])
        points, band = drawing.thinned(clouds[name].points, MOST_POINTS), fitted.get(name)
        seen = points if band is None else np.vstack([points, *drawing.band_edges(band)])
        if len(seen):
            centre = (seen.min(0) + seen.max(0)) / 2
            zoom = 0.88 / (np.ptp(seen, axis=0).max() or 1)
            stretch = zoom * np.array([1, -1 if flip else 1])
            dots.append((points - centre) * stretch + middle)
        if band is not None:
            bands.append(np.c_[(band[:, :2] - centre) * stretch + middle, band[:, 2:] * zoom])
            colours.append(drawing.FLAGGED if why[name] else drawing.CURVE)
        title = printable(name, int(12 * inches))
        reason = textwrap.shorten(printable(why[name]), int(17 * inches), placeholder="\u2026")
        captions = (title, 0.58, 9, "black"), (reason, 0.5, 7.5, drawing.FLAGGED)
        for label, above, size, colour in captions:
            place = middle[0], middle[1] + above
            axes.text(*place, label, size=size, c=colour, ha="center", va="center", **AS_TYPED)
    if dots:
        x, y = np.vstack(dots).T
        axes.plot(x, y, ".", color=drawing.POINTS, markersize=inches + 0.5, mew=0, zorder=0.5)
    drawing.draw_bands(axes, bands, colours)
    axes.set(xlim=(0, columns), ylim=(-rows * _CELL_HEIGHT, 0), aspect="equal")
    axes.set_axis_off()
    some = f" ({len(names)} of {len(table):,} shapes)" if len(names) < len(table) else ""
    title = f"Points, mean outline and {band_name(result)}{some}"
    figure.suptitle(title, y=1 - 0.1 / height, size=10)
    return figure


def draw_overlay(figure: Figure, result: FitRecord, picture: str) -> Figure:
    values = result.batch.images[picture]
    rows, columns = values.shape
    clouds = [cloud for cloud in result.batch.clouds if cloud.image == picture]
    width, height = clouds[0].pixel_size if clouds else (1.0, 1.0)
    sides = np.array([columns * width, rows * height])
    longest = np.clip(max(rows, columns) / 90, 8, 16)
    across, down = np.maximum(sides * longest / sides.max(), (6, 1))
    figure.set_size_inches(across, down + 0.35)
    axes = figure.add_axes((0, 0, 1, down / (down + 0.35)))
    image = drawing.displayed(values, max(rows, columns) / 2000)
    extent = (-0.5, columns - 0.5, rows - 0.5, -0.5)
    axes.imshow(
        image.convert("RGB"),
        extent=extent,
        origin="upper",
        aspect=height / width,
        interpolation="nearest",
    )
    fitted = drawing.bands_by_shape(result.curves)
    why = dict(zip(result.shapes["shape"], reasons(result)))
    count = len(clouds)
    if count > MOST_OUTLINED:
        order = np.random.default_rng(0).permutation(count)
        clouds = sorted((clouds[i] for i in order), key=lambda c: not why[c.name])[:MOST_OUTLINED]
    names = [cloud.name for cloud in clouds if cloud.name in fitted]
    colours = [drawing.BRIGHT_FLAGGED if why[name] else drawing.BRIGHT_CURVE for name in names]
    x, y = np.vstack([np.empty((0, 2)), *(cloud.points for cloud in clouds)]).T
    axes.plot(x, y, ".", color=drawing.BRIGHT_POINTS, markersize=2.2, mew=0, zorder=3)
    bands = [fitted[name] for name in names]
    drawing.draw_outlines(axes, bands, "black", 2, alpha=0.6, zorder=0.5)  # for bright pictures
    drawing.draw_bands(axes, bands, colours, 1.1)
    halo = [withStroke(linewidth=1.5, foreground="black")]
    for name in names if len(names) <= MOST_NAMES else []:
        label = printable(name.removeprefix(f"{picture}/"), 12)
        text = axes.annotate(
            label, fitted[name][:, :2].mean(0), ha="center", va="center", size=7, **AS_TYPED
        )
        text.set(color="white", path_effects=halo)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.set_axis_off()
    key = "; flagged in orange" * any(why[name] for name in names)
    key += f"; {len(clouds):,} of {count:,} drawn" * (len(clouds) < count)
    title = f"{printable(picture, 30)}: mean outlines and {band_name(result)}s{key}"
    axes.set_title(title, size=9, **AS_TYPED)
    return figure
