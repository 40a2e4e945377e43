"""Simulation-based calibration (Talts et al. 2018) of the whole pipeline, from points to intervals.

Geweke tests prove the moves. Here the ordering, pilot fits, registration and summaries count too.
If all were exact, each truth's rank among its posterior draws would be uniform.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from scipy import stats
from torch import Tensor

import torchroth
from torchroth.analysis.bands import trace
from torchroth.analysis.measures import measure
from torchroth.cli.config import fit_arguments
from torchroth.errors import TorchrothError
from torchroth.experiments.prior import lone_curves, member_curves
from torchroth.experiments.rendered import covered
from torchroth.experiments.simulation_scores import score_central
from torchroth.experiments.tables import CONVERGENCE, convergence, write_markdown
from torchroth.geometry.polygons import along
from torchroth.inference.randomness import Random
from torchroth.output.figures import drawing
from torchroth.result import Result
from torchroth.settings import Model, check_seed

POINTS = {"traces": 100, "clouds": 100, "sparse": 20, "gaps": 100, "populations": 100}
RANKED = ("area", "perimeter", "centroid_x")
TRACE_NOISE = 0.002, 0.01  # in radii. Noisier rows would not be read as a trace
CLOUD_NOISE = 0.005, 0.04
LOST_SHARES = 0.1, 0.4
NECK = 0.05  # in radii: an outline with a narrower one is drawn again
NODES = 720
BINS = 10
BROKEN_EVERY = 4


class Specimen(NamedTuple):
    """`case` names its rows of the table. `judged` is the part of the outline that bands are."""

    case: str
    curve: Tensor
    points: np.ndarray
    judged: np.ndarray


def run(cfg: DictConfig, output: Path) -> None:
    """Write `ranks.csv`, `calibration.md` and `calibration.png`."""
    check_seed(cfg.seed)
    sizes = cfg.experiment
    if unknown := set(sizes.cases) - set(POINTS):
        raise TorchrothError(f"experiment.cases has {min(unknown)}; use {', '.join(POINTS)}.")
    arguments = fit_arguments(cfg)
    rows: list[dict[str, Any]] = []
    for case in sizes.cases:
        seed = [cfg.seed, list(POINTS).index(case)]
        rng = np.random.default_rng(seed)
        random = Random(int(rng.integers(2**62)))
        kind = "population" if case == "populations" else "independent"
        model = replace(arguments["model"], kind=kind)
        for specimens, central in _data_sets(case, sizes, model, rng, random):
            points = {str(i): _xy(each.points) for i, each in enumerate(specimens)}
            result = torchroth.fit(points, **arguments | {"model": model})
            rows += _ranks(result, specimens)
            if central is not None and result.population is not None:
                band = score_central(central, result.population.central())["coverage"]
                rows.append({"case": "central shapes", "band": band} | convergence(result))
    ranks = pd.DataFrame(rows)
    output.mkdir(parents=True, exist_ok=True)
    ranks.to_csv(output / "ranks.csv", index=False)
    styles = {"shapes": "d", "band": ".0%"} | dict.fromkeys(RANKED, ".0%") | CONVERGENCE
    write_markdown(_table(ranks), styles | {"uniform, p": ".2g"}, output / "calibration.md")
    _figure(ranks).savefig(output / "calibration.png", dpi=100)


def _data_sets(
    case: str, sizes: DictConfig, model: Model, rng: np.random.Generator, random: Random
) -> Iterator[tuple[list[Specimen], np.ndarray | None]]:
    """Each with its central shape, if it is a population."""
    if case != "populations":
        curves = [_lone_curve(model, random) for _ in range(sizes.shapes)]
        yield [_observed(curve, case, case == "gaps", rng) for curve in curves], None
        return
    made = 0
    while made < sizes.populations:
        central = _lone_curve(model, random)
        drawn = member_curves(central, model, random, sizes.members)
        # Leaving out only the members that cross themselves would move their mean.
        if all(map(_is_outline, drawn)):
            made += 1
            each = [_observed(z, case, i % BROKEN_EVERY == 0, rng) for i, z in enumerate(drawn)]
            yield each, trace(central, NODES).numpy()


def _lone_curve(model: Model, random: Random) -> Tensor:
    while not _is_outline(curve := lone_curves(model, 1, random)[0]):
        pass
    return curve


def _is_outline(curve: Tensor) -> bool:
    """The priors also give curves that cross themselves, as no outline does."""
    region = shapely.Polygon(_xy(trace(curve, NODES).numpy()))
    if not region.is_valid:
        return False
    thinner = region.buffer(-NECK)
    return thinner.geom_type == "Polygon" and not thinner.is_empty


def _observed(curve: Tensor, case: str, broken: bool, rng: np.random.Generator) -> Specimen:
    """A population's members are traces, in any pose."""
    curve = curve * rng.uniform(20, 40) * np.exp(2j * np.pi * rng.uniform())
    outline = trace(curve, NODES).numpy()
    count = POINTS[case]
    traced = case in ("traces", "populations")
    lost = rng.uniform(*LOST_SHARES) if broken else 0.0
    shares = np.arange(count) / count if traced else rng.uniform(size=count)
    start = rng.uniform()
    points = along(outline, (start + (1 - lost) * shares) % 1, closed=True)
    noise = np.exp(rng.uniform(*np.log(TRACE_NOISE if traced else CLOUD_NOISE))) * outline.std()
    points = points + noise * rng.normal(size=(count, 2)) @ [1, 1j]
    judged = (start - (lost or 1) * np.linspace(0.02, 0.98, 50)) % 1
    if case == "populations":
        case = "broken members" if broken else "whole members"
    return Specimen(case, curve, points, along(outline, judged, closed=True))


def _ranks(result: Result, specimens: list[Specimen]) -> Iterator[dict[str, Any]]:
    """As the share of the draws that lie below the truth."""
    bands = dict(list(result.curves.groupby("shape")))
    health = convergence(result)
    for index, specimen in enumerate(specimens):
        draws = result.posterior.sel(shape=str(index))
        truth = measure(torch.nn.functional.pad(specimen.curve, (0, 100))[None])
        ranks = {name: float((draws[name] < float(truth[name])).mean()) for name in RANKED}
        band = covered(specimen.judged, bands[str(index)]).mean()
        yield {"case": specimen.case, "band": band} | ranks | health


def _table(ranks: pd.DataFrame) -> pd.DataFrame:
    """The coverage of 95% intervals, and a Kolmogorov-Smirnov test of the areas' ranks."""
    return pd.DataFrame(
        {"case": case, "shapes": len(own), "band": own["band"].mean()}
        | {name: own[name].dropna().between(0.025, 0.975).mean() for name in RANKED}
        | {"uniform, p": stats.kstest(own["area"], "uniform").pvalue}
        | {"R-hat": own["R-hat"].max(), "converged": own["converged"].mean()}
        for case, own in ranks.groupby("case", sort=False)
    )


def _figure(ranks: pd.DataFrame) -> Figure:
    cases = list(ranks.dropna(subset="area").groupby("case", sort=False))
    figure = Figure(figsize=(2 * len(cases) + 1, 5.5), layout="constrained")
    grid = figure.subplots(len(RANKED), len(cases), sharex=True, squeeze=False)
    for (case, own), column in zip(cases, grid.T):
        column[0].set_title(str(case))
        column[-1].set_xlabel("rank of the truth")
        for name, axes in zip(RANKED, column):
            axes.axhspan(*stats.binom.interval(0.99, len(own), 1 / BINS), color="0.88")
            axes.hist(own[name], BINS, range=(0, 1), color=drawing.CURVE, histtype="step", lw=1.5)
    for name, axes in zip(RANKED, grid[:, 0]):
        axes.set_ylabel(name)
    return figure


def _xy(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points.real, points.imag])
