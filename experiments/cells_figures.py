"""Figures of the image case studies."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from skimage import measure

from torchroth.experiments.cells_baselines import Pixels, split
from torchroth.output.figures import drawing

COLOURS = {"torchroth": drawing.CURVE, "watershed": drawing.FLAGGED, "active_contour": "#009e73"}


def draw_comparison(
    picture: np.ndarray, labels: np.ndarray, methods: dict[str, list[Pixels]]
) -> Figure:
    """The reference masks, then each method's objects over them."""
    rows, columns = picture.shape
    figure = Figure(figsize=(15, np.clip(10 * rows / columns, 3, 16) + 0.7), layout="constrained")
    reference = _borders(split(labels, labels.max()), columns)
    panels: dict[str, list[Pixels]] = {"reference masks": []} | methods
    for axes, (title, objects) in zip(figure.subplots(2, 3).flat, panels.items()):
        axes.imshow(drawing.displayed(picture), cmap="gray", interpolation="nearest")
        drawing.draw_outlines(axes, reference, drawing.BRIGHT_FLAGGED, 0.6)
        drawing.draw_outlines(axes, _borders(objects, columns), drawing.BRIGHT_CURVE, 0.8)
        axes.set(title=title, xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5))
        axes.set_axis_off()
    return figure


def draw_scores(objects: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    """For each task, the share of reference objects that are matched at least so well."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    levels = np.linspace(0, 1, 201)
    for axes, (task, rows) in zip(figure.subplots(1, 2, sharey=True), summary.groupby("task")):
        for row in rows.itertuples():
            iou = objects["iou"][(objects["task"] == task) & (objects["method"] == row.method)]
            score = f"mean IoU {row.mean_iou:.2f}" if task == "clicks" else f"F1 {row.f1:.2f}"
            shares = (iou.to_numpy()[:, None] > levels).mean(0)
            axes.plot(levels, shares, color=COLOURS[row.method], label=f"{row.method}: {score}")
        axes.set(title=task, xlabel="IoU", xlim=(0, 1), ylim=(0, 1.02))
        axes.legend(loc="lower left", fontsize=9)
    figure.axes[0].set_ylabel("share of reference objects above it")
    return figure


def _borders(objects: list[Pixels], columns: int) -> list[np.ndarray]:
    lines = []
    for pixels in filter(len, objects):
        places = np.c_[pixels % columns, pixels // columns]
        corner = places.min(0) - 1
        mask = np.zeros(places.max(0) - corner + 2)
        mask[tuple((places - corner).T)] = 1
        lines += [line + corner for line in measure.find_contours(mask, 0.5)]
    return lines
