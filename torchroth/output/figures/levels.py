"""Shapes growing level by level, like the paper's figure 2."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from torchroth import geometry
from torchroth._util.text import printable
from torchroth.analysis.multiscale import level_table
from torchroth.analysis.record import FitRecord
from torchroth.output.figures import drawing
from torchroth.output.figures.drawing import AS_TYPED, CURVE, FLAGGED, draw_outlines

SHOWN, MOST_SHOWN = 3, 12


def draw_levels(figure: Figure, result: FitRecord, names: list[str] | None = None) -> Figure:
    """A row for each shape. A panel has the curve before in grey, the deformations as arrows
    from its raised control points, and the curve that they give in blue."""
    names = (names or list(result.posterior["shape"].values[:SHOWN]))[:MOST_SHOWN]
    table, t = level_table(result, names, None), geometry.parameter_grid(300, dtype=torch.float64)
    degrees = table["degree"].unique()
    drawing.set_size(figure, 2.4 * len(degrees), 2.4 * len(names))
    panels = figure.subplots(len(names), len(degrees), squeeze=False)
    for row, name in zip(panels, names):
        controls = [_control(level) for _, level in table[table["shape"] == name].groupby("degree")]
        for axes, degree, control, before in zip(row, degrees, controls, [None, *controls]):
            base = control.mean(0).expand_as(control)
            if before is not None:
                base = geometry.elevate(before, int(degree))
                draw_outlines(axes, [geometry.curve(before, t).numpy()], "0.6", 1.0)
            draw_outlines(axes, [control.numpy()], "0.85", 0.6)
            draw_outlines(axes, [geometry.curve(control, t).numpy()], CURVE, 1.6, zorder=3)
            arrows = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.005, "zorder": 2}
            axes.quiver(*base.numpy().T, *(control - base).numpy().T, color=FLAGGED, **arrows)
            axes.set_title(f"{printable(name, 16)}: degree {degree}", fontsize=9, **AS_TYPED)
            drawing.as_outline_panel(axes, drawing.runs_down(result.batch))
    return figure


def _control(level: pd.DataFrame) -> torch.Tensor:
    return torch.from_numpy(np.array(level[["x", "y"]]))
