"""Traces of whatever has converged least."""

import math

import numpy as np
from matplotlib.figure import Figure

from torchroth._util.text import printable
from torchroth.analysis.members import unthinned
from torchroth.analysis.record import FitRecord
from torchroth.inference.diagnostics import diagnose
from torchroth.output.figures.drawing import AS_TYPED, set_size, thinned

PANELS = 6
MOST_CHAINS = 8
MOST_DRAWS = 500


def draw_traces(figure: Figure, result: FitRecord) -> Figure:
    posterior = unthinned(result.posterior)
    watched = {"central_offset": "central shape", "boundary_variance": "boundary variance"}
    traces = [
        _worst(posterior[name].values, label, [])
        for name, label in watched.items()
        if name in posterior
    ]
    fitted = result.shapes[result.shapes["shape"].isin(list(posterior["shape"].values))]
    for index in np.argsort(-fitted["rhat"].to_numpy())[: PANELS - len(traces)]:
        one, sizes = posterior.isel(shape=index), ["area", "perimeter"]
        draws = np.dstack([one[name].values for name in (*sizes, "offset")])
        name = f"shape {printable(one['shape'].item(), 24)}"
        if posterior.attrs.get("stride", 1) == 1:
            traces.append(_worst(draws, name, sizes))
        else:  # too few draws were kept to judge by
            row = fitted.iloc[index]
            traces.append(
                (f"{name}, area; at worst {_health(row['rhat'], row['ess'])}", draws[..., 0])
            )

    columns = min(2, len(traces))
    rows = math.ceil(len(traces) / columns)
    set_size(figure, 10, 1.8 * rows + 0.7)
    for place, (label, draws) in enumerate(traces, 1):
        axes = figure.add_subplot(rows, columns, place)
        kept = thinned(np.arange(draws.shape[1]), MOST_DRAWS)
        axes.plot(kept, draws[:MOST_CHAINS, kept].T, lw=0.6, alpha=0.8)
        axes.set_title(label, size=9, loc="right", **AS_TYPED)
        axes.tick_params(labelsize=8)
        axes.margins(x=0)
    figure.supxlabel("stored draw; each chain has a colour", size=9)
    return figure


def _worst(draws: np.ndarray, owner: str, first: list[str]) -> tuple[str, np.ndarray]:
    """The label and draws of the least converged. The last axis holds `first`, then places."""
    names = [*first, *(f"place {place}" for place in range(draws.shape[-1]))]
    rhat, ess = diagnose(draws)
    index = int(np.nan_to_num(rhat).argmax())
    return f"{owner}, {names[index]}: {_health(rhat[index], ess[index])}", draws[..., index]


def _health(rhat: float, ess: float) -> str:
    return f"R-hat {rhat:.3f}, ESS {ess:.0f}"
