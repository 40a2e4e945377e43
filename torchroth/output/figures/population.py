"""Figures of a population: its aligned shapes, its quantiles and where it varies."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from torchroth._util.text import printable
from torchroth.analysis.population import Population
from torchroth.analysis.record import FitRecord
from torchroth.output.figures import drawing
from torchroth.output.figures.drawing import BAND
from torchroth.output.tables import PROBABILITIES, PopulationTables
from torchroth.output.text import band_name

MOST_GROUPS = 12
MOST_OUTLINES = 400
LEGEND_PLACE = "outside lower center"


def draw_aligned(figure: Figure, result: FitRecord, tables: PopulationTables) -> Figure:
    assert result.population is not None
    groups, count = result.population.groups, result.posterior.sizes["shape"]
    shown = np.random.default_rng(0).permutation(count)[:MOST_OUTLINES]
    some = result.posterior.isel(shape=shown)
    aligned, members = Population(some).aligned(), some["group_index"].values
    several = 1 < len(groups) <= MOST_GROUPS
    height = _panel_height(tables, 4.6 if several else 6.4) + 1.4
    drawing.set_size(figure, 10 if several else 7, height)
    panels = figure.subplots(1, 1 + several, sharex=True, sharey=True, squeeze=False)[0]
    colours = [drawing.group_colour(index if several else 0) for index in members]
    alpha = float(np.clip(2.5 / math.sqrt(len(shown)), 0.15, 0.7))
    drawing.draw_outlines(panels[0], aligned, colours, 0.7, alpha=alpha)
    drawing.draw_bands(panels[0], [tables.overall[BAND].to_numpy()], "black", 1.6)
    share = f"{len(shown)} of " * (len(shown) < count)
    panels[0].set_title(f"{share}{count:,} aligned shapes over the central shape", size=10)
    if several:
        colours = [drawing.group_colour(index) for index in range(len(groups))]
        central = list(tables.central[BAND].to_numpy().reshape(len(groups), -1, 4))
        drawing.draw_bands(panels[1], central, colours, 1.3)
        panels[1].set_title("The central shape of each group", size=10)
        keys = [Line2D([], [], color=colour) for colour in colours]
        names = [_group_name(group) for group in groups]
        drawing.add_legend(figure, keys, names, LEGEND_PLACE, min(len(groups), 4))
    for axes in panels:
        _frame(axes, result)
    figure.suptitle(f"Central shape and its {band_name(result)}", size=11)
    return figure


def draw_quantiles(figure: Figure, result: FitRecord, tables: PopulationTables) -> Figure:
    assert result.population is not None
    groups = result.population.groups
    outlines = tables.quantiles[["x", "y"]].to_numpy()
    outlines = outlines.reshape(len(groups), len(PROBABILITIES), -1, 2)[:MOST_GROUPS]
    rows = math.ceil(len(outlines) / 4)
    columns = math.ceil(len(outlines) / rows)
    width = 10 if columns > 1 else 7
    height = rows * (_panel_height(tables, (width - 0.6) / columns) + 0.3) + 0.9
    drawing.set_size(figure, width, height)
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, group, (least, low, median, high, most) in zip(panels, groups, outlines):
        drawing.fill_between(axes, [(least, most), (low, high)], drawing.CURVE, 0.25)
        drawing.draw_outlines(axes, [median], drawing.CURVE, 1.3)
        if len(groups) > 1:
            axes.set_title(_group_name(group), size=10, **drawing.AS_TYPED)
        _frame(axes, result)
    for axes in panels[len(outlines) :]:
        axes.set_axis_off()
    shades = [Patch(color=drawing.CURVE, alpha=alpha, lw=0) for alpha in (0.25, 0.44)]
    keys = [*shades, Line2D([], [], color=drawing.CURVE)]
    drawing.add_legend(figure, keys, ["5% to 95%", "25% to 75%", "median"], LEGEND_PLACE, 3)
    some = f", for {MOST_GROUPS} of {len(groups)} groups" * (len(groups) > MOST_GROUPS)
    figure.suptitle(f"Quantiles of a new shape{some}{_caveat(result)}", size=11)
    return figure


def draw_variation(figure: Figure, result: FitRecord, tables: PopulationTables) -> Figure:
    drawing.set_size(figure, 10, 4.2)
    around, along = figure.subplots(1, 2)
    outline, spreads = tables.variation[["x", "y"]].to_numpy(), tables.variation.iloc[:, 2:]
    segments = list(np.stack([outline, np.roll(outline, -1, 0)], 1))
    coloured = LineCollection(segments, array=spreads["total"], linewidths=5, capstyle="round")
    around.add_collection(coloured)
    figure.colorbar(coloured, ax=around, shrink=0.8, label="total standard deviation")
    for percent in (0, 25, 50, 75):
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "lw": 0.5}
        x, y = outline[len(outline) * percent // 100]
        around.text(x, y, f"{percent}%", size=8, ha="center", va="center", bbox=box)
    _frame(around, result)
    position = np.linspace(0, 100, len(outline) + 1)
    for source, spread in spreads.items():
        style = {"color": "black", "lw": 2} if source == "total" else {"lw": 1.2}
        along.plot(position, drawing.closed(spread.to_numpy()), label=source, **style)
    along.set(xlim=(0, 100), ylim=(0, None), xticks=range(0, 101, 25))
    along.set(
        xlabel="way round the central shape (%)", ylabel="standard deviation along the normal"
    )
    along.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.suptitle(f"Variation by level{_caveat(result)}", size=11)
    return figure


def _panel_height(tables: PopulationTables, width: float) -> float:
    """In inches, so that long, flat shapes leave no empty space."""
    across, up = np.ptp(tables.overall[["x", "y"]].to_numpy(), axis=0)
    return float(np.clip(width * up / across, 1, 4.2))


def _frame(axes: Axes, result: FitRecord) -> None:
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.yaxis.set_inverted(drawing.runs_down(result.batch))
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)


def _group_name(group: str) -> str:
    return printable(group, 26) or "(no group)"


def _caveat(result: FitRecord) -> str:
    return " (approximate)" * result.approximate
