"""Figures of modes, group differences and new shapes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchroth._util.text import printable
from torchroth.analysis.comparison import Comparison
from torchroth.analysis.effects import Effect
from torchroth.analysis.modes import Modes
from torchroth.output.figures import drawing
from torchroth.output.figures.drawing import AS_TYPED, CURVE, FLAGGED, draw_outlines, group_colour

MOST_MODES = 4
MOST_IN_LEGEND = 20
MOST_BARS = 500
GLYPHS = (7, 5)
MARKS = (0, 25, 50, 75)  # per cent of the way round


def draw_modes(figure: Figure, modes: Modes, down: bool) -> Figure:
    count = min(len(modes.variance), MOST_MODES)
    drawing.set_size(figure, max(2.4 * count, 5), 3.1)
    panels = figure.subplots(1, count, squeeze=False, sharex=True, sharey=True)[0]
    for axes, direction, row in zip(panels, modes.directions, modes.variance.itertuples()):
        for score, colour in ((0, "0.55"), (-2, CURVE), (2, FLAGGED)):
            label = f"{score:+} sd" if score else "mean"
            draw_outlines(axes, [modes.mean + score * direction], colour, 1.3, label=label)
        share = f"{row.share:.0%} ({row.share_lo:.0%} to {row.share_hi:.0%})"
        axes.set_title(f"Mode {row.mode}\n{share}", fontsize=10)
        drawing.as_outline_panel(axes, down)
    figure.legend(handles=panels[0].collections, loc="outside lower center", ncols=3, frameon=False)
    return figure


def draw_morphospace(figure: Figure, modes: Modes, down: bool) -> Figure:
    """The first two scores of each shape, over the outlines that those scores give."""
    drawing.set_size(figure, 8.4, 5.6)
    axes, scores = figure.subplots(), modes.scores
    low, high = (scores[["mode_1", "mode_2"]].agg(end).to_numpy() for end in ("min", "max"))
    cell = max((high - low) / (np.array(GLYPHS) - 1))
    counts = np.clip(np.round((high - low) / cell) + 1, 3, GLYPHS)
    steps = [cell * (np.arange(count) - (count - 1) / 2) for count in counts]
    centres = (low + high) / 2 + np.stack(np.meshgrid(*steps), -1).reshape(-1, 2)
    glyphs = modes.curve(centres) * [1, -1 if down else 1]
    draw_outlines(axes, centres[:, None] + 0.46 * cell * glyphs / abs(glyphs).max(), "0.78", 0.8)
    handles, names = [], []
    for index, (group, own) in enumerate(scores.groupby("group", sort=False)):
        style = {"color": group_colour(index), "zorder": 3}
        if len(scores) <= MOST_BARS:
            axes.hlines(own["mode_2"], own["mode_1_lo"], own["mode_1_hi"], lw=0.7, **style)
            axes.vlines(own["mode_1"], own["mode_2_lo"], own["mode_2_hi"], lw=0.7, **style)
        size = 14 if len(scores) <= MOST_BARS else 4
        handles.append(axes.scatter(own["mode_1"], own["mode_2"], size, linewidths=0, **style))
        names.append(printable(group, 24))
    if 1 < len(names) <= MOST_IN_LEGEND:
        drawing.add_legend(figure, handles, names, "outside right upper")
    labels = [f"Mode {row.mode} ({row.share:.0%}), in sd" for row in modes.variance.itertuples()]
    axes.set(xlabel=labels[0], ylabel=labels[1], aspect="equal")
    axes.autoscale_view()
    return figure


def draw_differences(figure: Figure, comparisons: list[Comparison], down: bool) -> Figure:
    """A row for each pair: both mean outlines, then their difference round the boundary."""
    drawing.set_size(figure, 9.5, 2.9 * len(comparisons))
    rows = figure.subplots(len(comparisons), 2, squeeze=False, width_ratios=(1, 2))
    for (left, right), comparison in zip(rows, comparisons):
        table = comparison.boundary
        middle = table[["x", "y"]].to_numpy()
        half = drawing.normals(middle) * table[["difference"]].to_numpy() / 2
        first, second = (printable(name, 24) for name in (comparison.first, comparison.second))
        title = f"{second} (orange) minus {first} (blue); yellow where they differ"
        _draw_change(left, right, table, "difference", [middle - half, middle + half], title, down)
    rows[-1, 1].set_xlabel("per cent of the way round the boundary")
    return figure


def draw_scales(figure: Figure, comparisons: list[Comparison]) -> Figure:
    """A row for each pair: the height of both groups' waves at each scale, then the difference."""
    drawing.set_size(figure, 9.5, 2.6 * len(comparisons))
    rows = figure.subplots(len(comparisons), 2, squeeze=False, sharey="row")
    for (left, right), comparison in zip(rows, comparisons):
        table = comparison.scales
        assert table is not None
        at = np.arange(len(table))
        left.barh(at - 0.2, 100 * table["first"], 0.4, color=CURVE)
        left.barh(at + 0.2, 100 * table["second"], 0.4, color=FLAGGED)
        left.set_yticks(at, table["scale"])
        left.invert_yaxis()
        first, second = (printable(name, 20) for name in (comparison.first, comparison.second))
        left.set_title(f"{first} (blue) and {second} (orange)", fontsize=10, **AS_TYPED)
        colours = ["#f0e442" if differs else "0.82" for differs in table["differs"]]
        right.hlines(at, 100 * table["lo"], 100 * table["hi"], colors=colours, lw=8)
        right.plot(100 * table["difference"], at, "k.")
        right.axvline(0, color="0.4", lw=0.7)
        right.set_title("orange minus blue; yellow where they differ", fontsize=10)
    rows[-1, 0].set_xlabel("height of the waves, per cent of the radius")
    rows[-1, 1].set_xlabel("difference, per cent of the radius")
    return figure


def draw_effects(figure: Figure, effects: list[Effect], down: bool) -> Figure:
    """A row for each covariate: the outline at a low and a high value, then the effect."""
    drawing.set_size(figure, 9.5, 2.9 * len(effects))
    rows = figure.subplots(len(effects), 2, squeeze=False, width_ratios=(1, 2))
    for (left, right), effect in zip(rows, effects):
        ends = np.split(effect.outlines[["x", "y"]].to_numpy(), 2)
        low, high = effect.outlines["value"].iloc[[0, -1]]
        name = printable(effect.name, 24)
        title = f"{name} at {low:.3g} (blue) and {high:.3g} (orange); yellow where it has an effect"
        _draw_change(left, right, effect.boundary, "effect", ends, title, down)
    rows[-1, 1].set_xlabel("per cent of the way round the boundary")
    return figure


def _draw_change(
    left: Axes,
    right: Axes,
    table: pd.DataFrame,
    column: str,
    outlines: list[np.ndarray],
    title: str,
    down: bool,
) -> None:
    middle, differs = table[["x", "y"]].to_numpy(), table["differs"].to_numpy()
    outward = drawing.normals(middle)
    left.plot(*np.where(differs[:, None], middle, np.nan).T, color="#f0e442", lw=8, zorder=0)
    draw_outlines(left, outlines, [CURVE, FLAGGED], 1.3)
    for mark in MARKS:
        at = mark * len(middle) // 100
        left.plot(*middle[at], "k.", ms=4)
        style = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": 8}
        left.annotate(str(mark), middle[at], 12 * outward[at] * [1, -1 if down else 1], **style)  # type: ignore[arg-type]
    drawing.as_outline_panel(left, down)

    way = 100 * np.arange(len(table)) / len(table)
    right.fill_between(way, table["lo"], table["hi"], color="0.82", linewidth=0)
    right.fill_between(way, table["lo"], table["hi"], differs, color="#f0e442", linewidth=0)
    right.plot(way, table[column], "k", lw=1.2)
    right.axhline(0, color="0.4", lw=0.7)
    right.set_title(title, fontsize=10, **AS_TYPED)
    right.set(xlim=(0, 100), xticks=(*MARKS, 100), ylabel=f"outward {column}")


def draw_new_shapes(figure: Figure, table: pd.DataFrame) -> Figure:
    """Atypicality: against the certainty of the predicted group, or else as a histogram."""
    drawing.set_size(figure, 7.5, 3.8)
    axes = figure.subplots()
    axes.set(xlabel="atypicality", xlim=(-0.02, 1.02))
    if "probability" not in table:
        axes.hist(table["atypicality"], 20, range=(0, 1), color=CURVE)
        axes.set_ylabel("shapes")
        return figure
    groups = dict(list(table.groupby("predicted_group")))
    handles = [
        axes.scatter(own["atypicality"], own["probability"], 16, color=group_colour(index))
        for index, own in enumerate(groups.values())
    ]
    axes.set(ylabel="probability of the predicted group", ylim=(0, 1.03))
    if len(groups) <= MOST_IN_LEGEND // 2 + 2:
        names = [printable(name, 24) for name in groups]
        drawing.add_legend(figure, handles, names, "outside right upper")
    return figure
