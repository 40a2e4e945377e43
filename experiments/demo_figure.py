"""The demo's picture, which the README shows."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from torchroth.output.figures import drawing
from torchroth.output.figures.drawing import CURVE, FLAGGED, POINTS
from torchroth.output.text import band_name
from torchroth.result import Result


def draw_demo(coins: Result, cells: Result, hidden: pd.DataFrame) -> Figure:
    """`hidden` has the cells' points that the fit was not given."""
    figure = Figure((11, 3.9), layout="constrained")
    grid = figure.add_gridspec(1, 3, width_ratios=(1, 0.95, 1.2))
    gaps, groups, picture = (figure.add_subfigure(grid[0, column]) for column in range(3))
    _draw_gaps(gaps, cells, hidden)
    _draw_groups(groups, cells)
    _draw_picture(picture.subplots(), coins)
    gaps.suptitle("Gaps filled from the population")
    groups.suptitle("Two groups compared")
    picture.suptitle("Objects found in an image")
    return figure


def _draw_gaps(figure: SubFigure, cells: Result, hidden: pd.DataFrame) -> None:
    bands = drawing.bands_by_shape(cells.curves)
    points = {cloud.name: cloud.points for cloud in cells.batch.clouds}
    for axes, (name, rows) in zip(figure.subplots(2, 2).flat, hidden.groupby("shape")):
        drawing.draw_bands(axes, [bands[str(name)]], CURVE)
        keys = [
            *axes.plot(*points[str(name)].T, ".", color=POINTS, ms=3, label="given"),
            *axes.plot(rows["x"], rows["y"], ".", color=FLAGGED, ms=3, label="hidden"),
            *axes.plot([], [], color=CURVE, lw=6, alpha=0.35, label=band_name(cells)),
        ]
        drawing.as_outline_panel(axes, down=False)
        axes.margins(0.02)
    _legend(figure, keys)


def _draw_groups(figure: SubFigure, cells: Result) -> None:
    axes, population, keys = figure.subplots(), cells.population, []
    if population is not None and {"control", "treated"} <= set(population.groups):
        for group, colour in (("control", CURVE), ("treated", FLAGGED)):
            drawing.draw_bands(axes, [population.central(group).to_numpy()], colour, 1.3)
            keys += axes.plot([], [], color=colour, label=group)
        boundary = population.compare("control", "treated").boundary
        x, y = (boundary[name].where(boundary["differs"]) for name in "xy")
        keys += axes.plot(x, y, color="#f0e442", lw=9, zorder=0, label="they differ")
        _legend(figure, keys)
    else:
        axes.text(0, 0, "This model has no groups to compare.", ha="center")
        axes.update_datalim([(-1, -1), (1, 1)])
    drawing.as_outline_panel(axes, down=False)


def _draw_picture(axes: Axes, coins: Result) -> None:
    axes.imshow(coins.batch.images["coins"], cmap="gray")
    bands = list(drawing.bands_by_shape(coins.curves).values())
    drawing.draw_bands(axes, bands, drawing.BRIGHT_CURVE, 1.2)
    axes.set_axis_off()


def _legend(figure: SubFigure, keys: list) -> None:
    style = {"frameon": False, "fontsize": 9, "columnspacing": 1.5, "handlelength": 1.2}
    figure.legend(handles=keys, loc="outside lower center", ncols=3, **style)
