"""Figures of the simulation study, from its table of means."""

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchroth.analysis.bands import LEVEL
from torchroth.output.figures import drawing

COLOURS = {
    "joint": drawing.CURVE,
    "paper": "#cc79a7",
    "independent": "#009e73",
    "two-stage": drawing.FLAGGED,
    "true outlines": "#999999",
    "points": "#009e73",
    "points and normals": drawing.CURVE,
}
FACTORS = {
    "noise": "noise (radii)",
    "points": "points on an outline",
    "gap": "missing share (scored in the gap)",
    "shapes": "shapes in the population",
    "sparse": "points on an outline",
}


def draw_recovery(table: pd.DataFrame) -> Figure:
    """A column for each factor: error of outlines, error of the central shape, and coverage."""
    factors = table.groupby("factor", sort=False)
    figure = Figure(figsize=(max(2.8 * len(factors), 9), 7.5), layout="constrained")
    grid = figure.subplots(3, len(factors), sharex="col", squeeze=False)
    for (top, middle, bottom), (factor, rows) in zip(grid.T, factors):
        outlines = rows[rows["target"] == ("gap" if factor == "gap" else "outline")]
        central = rows[rows["target"] == "central"]
        _errors(top, outlines)
        _errors(middle, central)
        _coverage(bottom, outlines)
        _coverage(bottom, central[central["method"] == "joint"], ":", "joint, central shape")
        _label_factor(bottom, rows)
    labels = ("outline error (% of radius)", "central error (% of radius)", "coverage (%)")
    for axes, label in zip(grid[:, 0], labels):
        axes.set_ylabel(label)
    lines: dict[str, Artist] = {}
    for axes in grid[1:, 0]:
        lines |= {label: line for line, label in zip(*axes.get_legend_handles_labels())}
    figure.legend(handles=list(lines.values()), loc="outside upper center", ncols=6, frameon=False)
    return figure


def draw_orientations(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    _errors(left, table)
    _coverage(right, table)
    for axes, label in ((left, "outline error (% of radius)"), (right, "coverage (%)")):
        _label_factor(axes, table)
        axes.set_ylabel(label)
    left.legend(frameon=False)
    return figure


def _errors(axes: Axes, table: pd.DataFrame) -> None:
    """Bars are one standard error."""
    for method, rows in table.groupby("method", sort=False):
        error, bar = 100 * rows["error"], 100 * rows["standard_error"].fillna(0)
        axes.errorbar(rows["value"], error, bar, fmt="o-", ms=4, c=COLOURS[method], label=method)
    axes.set_ylim(bottom=0)


def _coverage(axes: Axes, table: pd.DataFrame, line: str = "-", label: str | None = None) -> None:
    axes.axhline(100 * LEVEL, color="black", linewidth=0.6)
    for method, rows in table.dropna(subset="coverage").groupby("method", sort=False):
        share = 100 * rows["coverage"]
        axes.plot(rows["value"], share, "o" + line, ms=4, c=COLOURS[method], label=label)
    axes.set_ylim(min(axes.get_ylim()[0], 100 * table["coverage"].min() - 3, 70), 101)


def _label_factor(axes: Axes, table: pd.DataFrame) -> None:
    axes.set(xlabel=FACTORS[table["factor"].iloc[0]], xticks=table["value"].unique())
