"""Figures of clusters, and of how groups are confused."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from torchroth._util.text import printable
from torchroth.analysis.record import FitRecord
from torchroth.geometry.polygons import resample
from torchroth.geometry.procrustes import radius
from torchroth.output.figures import drawing
from torchroth.output.figures.drawing import AS_TYPED, BAND
from torchroth.registration.polygons import overlaps

MEMBERS = 8
MOST_NUMBERED = 25
NODES = 96


def draw_clusters(
    figure: Figure, result: FitRecord, aligned: np.ndarray, clusters: np.ndarray
) -> Figure:
    """A row for each: its central shape, then an even choice of its `aligned` members."""
    assert result.population is not None
    posterior, down = result.posterior, drawing.runs_down(result.batch)
    drawing.set_size(figure, 10, 1.25 * len(clusters) + 0.2)
    axes, flip = figure.subplots(), np.array([1, -1 if down else 1])
    centrals = [result.population.central(result.population.groups[c]) for c in clusters]
    shown = [
        _spanning(aligned, np.flatnonzero(posterior["group_index"].values == cluster), central)
        for cluster, central in zip(clusters, centrals)
    ]
    reach = np.abs(aligned[np.concatenate(shown)]).max((1, 2))
    unit = 0.46 / reach.max()
    style = {"ha": "center", "va": "top", **AS_TYPED}
    for row, (cluster, central, members) in enumerate(zip(clusters, centrals, shown)):
        colour, y = drawing.group_colour(cluster), -1.25 * row
        band = unit * central[BAND].to_numpy() * [*flip, 1, 1] + [0, y, 0, 0]
        drawing.draw_bands(axes, [band], [colour], 2.0)
        count = int((posterior["group_index"] == cluster).sum())
        label = f"Cluster {posterior['group'].values[cluster]}\n{count:,} shape{'s' * (count > 1)}"
        axes.text(0, y - 0.47, label, size=8, weight="bold", **style)
        for x, member in enumerate(members, 1):
            drawing.draw_outlines(axes, [unit * aligned[member] * flip + [x + 0.2, y]], [colour], 1)
            chance = posterior["cluster_probability"].values[member, cluster]
            name = printable(posterior["shape"].values[member], 16)
            axes.text(x + 0.2, y - 0.47, f"{name}\n{chance:.2f}", size=7, **style)
    axes.set(xlim=(-0.6, MEMBERS + 0.8), ylim=(0.48 - 1.25 * len(clusters), 0.5), aspect="equal")
    axes.set_axis_off()
    return figure


def _spanning(aligned: np.ndarray, members: np.ndarray, central: pd.DataFrame) -> np.ndarray:
    """At even ranks of the Procrustes distance from the central shape."""
    members = drawing.thinned(members, 2000)
    own, mean = (
        resample(torch.tensor(points @ [1, 1j]), NODES)
        for points in (aligned[members], central[["x", "y"]].to_numpy())
    )
    fit = overlaps(own / radius(own), mean).abs().amax(-1).numpy()
    ranks = np.linspace(0, len(members) - 1, min(MEMBERS, len(members))).round().astype(int)
    return members[(-fit).argsort()[ranks]]


def draw_confusion(figure: Figure, confusion: pd.DataFrame) -> Figure:
    counts, side = confusion.to_numpy(), float(np.clip(2.6 + 0.4 * confusion.shape[1], 4, 10))
    shares = counts / counts.sum(1, keepdims=True)
    drawing.set_size(figure, side + 1.2, side)
    axes = figure.subplots()
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    figure.colorbar(image, shrink=0.7, label="share of the true group")
    for row, column in zip(*counts.nonzero()) if counts.shape[1] <= MOST_NUMBERED else ():
        colour = "white" if shares[row, column] > 0.55 else "black"
        axes.text(column, row, counts[row, column], color=colour, size=9, ha="center", va="center")
    true, given = ([printable(name, 20) for name in names] for names in confusion.axes)
    axes.set_xticks(range(len(given)), given, rotation=45, ha="right", size=8, **AS_TYPED)
    axes.set_yticks(range(len(true)), true, size=8, **AS_TYPED)
    axes.set(xlabel="predicted group", ylabel="true group")
    return figure
