"""Which point matches which: the central shape and some members, coloured alike."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchroth._util.text import printable
from torchroth.analysis.quality import doubtful_placements
from torchroth.analysis.record import FitRecord
from torchroth.output.figures import drawing
from torchroth.output.tables import PopulationTables

COLUMNS = 6
MEMBERS = 17
MOST_DOUBTFUL = 5
DOTS = 12
COLOURS = "twilight_shifted"  # cyclic, and told apart by lightness too


def draw_correspondence(figure: Figure, result: FitRecord, tables: PopulationTables) -> Figure:
    """Members run from the nearest to the central shape to the furthest, and then come any whose
    placement is in doubt."""
    assert result.population is not None
    aligned = result.population.aligned()
    mean = aligned.mean(0)
    names = result.posterior.indexes["shape"]
    doubts = doubtful_placements(result.shapes).head(MOST_DOUBTFUL)
    doubtful = names.get_indexer(doubts["shape"])
    ranked = np.argsort(((aligned - mean) ** 2).sum((1, 2)))
    ranked = ranked[~np.isin(ranked, doubtful)]
    ranks = np.linspace(0, len(ranked) - 1, min(MEMBERS - len(doubtful), len(ranked)))
    shown = [*ranked[ranks.round().astype(int)], *doubtful]
    columns = min(COLUMNS, len(shown) + 1)
    rows = math.ceil((len(shown) + 1) / columns)
    across, up = np.ptp(aligned[shown].reshape(-1, 2), axis=0)
    height = float(np.clip(10 / COLUMNS * up / across, 0.8, 2.4))
    drawing.set_size(figure, max(10 / COLUMNS * columns, 5), rows * (height + 0.25) + 0.4)
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    places = np.asarray(result.posterior.get("landmark_place", [])) / (2 * math.pi)
    _draw_outline(panels[0], mean, places)
    panels[0].set_title("mean", size=9, weight="bold")
    chances = dict(zip(doubtful, doubts["alignment_probability"]))
    for axes, index in zip(panels[1:], shown):
        _draw_outline(axes, aligned[index], places)
        title = printable(str(names[index]), 16)
        colour = "black"
        if index in chances:
            title += f", p = {chances[index]:.2f}"
            colour = drawing.FLAGGED
        axes.set_title(title, size=8, color=colour, **drawing.AS_TYPED)
    for axes in panels:
        drawing.as_outline_panel(axes, drawing.runs_down(result.batch))
    crosses = "; crosses are landmarks" * bool(len(places))
    figure.suptitle(f"Points of one colour match{crosses}", size=11)
    return figure


def _draw_outline(axes: Axes, outline: np.ndarray, landmarks: np.ndarray) -> None:
    """`landmarks` are shares of the way through its points."""
    shares = np.arange(len(outline)) / len(outline)
    segments = list(np.stack([outline, np.roll(outline, -1, 0)], 1))
    axes.add_collection(LineCollection(segments, colors="#888888", linewidths=2.6))
    axes.add_collection(LineCollection(segments, array=shares, cmap=COLOURS, linewidths=1.8))
    dots = np.arange(DOTS) * len(outline) // DOTS
    colours = colormaps[COLOURS](shares[dots])
    axes.scatter(outline[dots, 0], outline[dots, 1], 20, colours, ec="black", lw=0.4, zorder=3)
    x, y = (np.interp(landmarks, shares, values, period=1) for values in outline.T)
    axes.plot(x, y, "+", color="black", markersize=9, zorder=4)
