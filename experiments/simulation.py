"""The simulation study: moons and stars from the prior, fitted jointly, alone and by pyefd."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig, ListConfig
from tqdm import tqdm

from torchroth._util.files import write_csv
from torchroth.data.batch import PointBatch
from torchroth.errors import TorchrothError
from torchroth.experiments import simulation_figures as figures
from torchroth.experiments.groups_settings import quiet_fit, settings_of
from torchroth.experiments.simulation_alignment import CASES, fit_copies, score_copies
from torchroth.experiments.simulation_data import FAMILIES, Specimen, central_outline, draw_specimen
from torchroth.experiments.simulation_peer import best_smoothed, procrustes_mean
from torchroth.experiments.simulation_quantiles import score_quantiles
from torchroth.experiments.simulation_scores import outline_of, score_central, score_outline
from torchroth.experiments.tables import population_rhat, write_markdown
from torchroth.result import Result
from torchroth.settings import Model, Sampler

QUICK = {
    "sampler": {"kind": "map"},
    "replicates": 1,
    "baseline": {"shapes": 6},
    "vary": {"noise": [], "points": [], "gap": [0.25], "shapes": []},
    "sparse_points": [20],
    "sparse_shapes": 3,
    "cases": ["asymmetric"],
    "copies": 4,
    "repeats": 1,
    "families": ["moon"],
    "quantile_shapes": [4],
}
LIMITS = {"noise": (0.0, 1.0), "points": (10, 5000), "gap": (0.0, 0.5), "shapes": (2, 10_000)}
MANY = 100  # shapes: one such population is sample enough
STYLES = {"error": ".2%", "coverage": ".1%", "held": ".1%"}
STYLES |= {"worst_rotation_degrees": ".1f", "worst_scale_error": ".1%", "rhat": ".2f"}

Rows = Iterator[dict[str, Any]]


def run(cfg: DictConfig, output: Path) -> None:
    """Write each part's table as CSV and as Markdown. Those of `orientations`, `process` and
    `recovery` share `simulation.csv`, the means of the rows in `simulation_shapes.csv`."""
    settings = settings_of(cfg, QUICK, replicates=1, sparse_shapes=1, copies=2, repeats=1)
    _check(settings)
    fitting = {"sampler": Sampler(**settings.sampler), "seed": cfg.seed, "device": cfg.device}
    for part, study, keys in (
        ("alignment", alignment, ["case"]),
        ("quantiles", quantiles, ["family", "shapes"]),
    ):
        if part in settings.parts:
            table = pd.DataFrame(study(settings, fitting))
            write_csv(table, output / f"{part}.csv")
            how = {name: "max" if "worst" in name or name == "rhat" else "mean" for name in table}
            means = table.groupby(keys, sort=False).agg({k: how[k] for k in table if k not in keys})
            write_markdown(
                means.reset_index().filter([*keys, *STYLES]), STYLES, output / f"{part}.md"
            )
    rows: list[dict[str, Any]] = []
    for part, study, draw, file in (
        ("orientations", orientations, figures.draw_orientations, "orientations.png"),
        ("process", process, None, ""),
        ("recovery", recovery, figures.draw_recovery, "simulation.png"),
    ):
        if part in settings.parts and (found := list(study(settings, fitting))):
            rows += found
            write_csv(pd.DataFrame(rows), output / "simulation_shapes.csv")
            write_csv(summarise(pd.DataFrame(rows)), output / "simulation.csv")
            write_side_by_side(pd.DataFrame(found), output / f"{part}.md")
            if draw is not None:
                draw(summarise(pd.DataFrame(found))).savefig(output / file, dpi=90)


def write_side_by_side(rows: pd.DataFrame, path: Path) -> None:
    """Columns for each method. A coverage is followed by that of the worst family."""
    keys = ["factor", "value", "target"]
    errors, coverages = {}, {}
    for method, own in rows.groupby("method", sort=False):
        errors[f"error: {method}"] = own.groupby(keys)["error"].mean()
        worst = own.groupby([*keys, "family"])["coverage"].mean().groupby(keys).min()
        if worst.notna().any():
            mean = own.groupby(keys)["coverage"].mean().dropna()
            texts = mean.map("{:.1%}".format) + worst.map(" ({:.0%})".format)
            coverages[f"coverage: {method}"] = texts
    table = pd.DataFrame(errors | coverages | {"rhat": rows.groupby(keys)["rhat"].max()})
    styles = STYLES | {"value": "g"} | dict.fromkeys(errors, ".2%") | dict.fromkeys(coverages, "")
    write_markdown(table.reset_index(), styles, path)


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    cells = rows.groupby(["factor", "value", "target", "method"], sort=False)
    return cells.agg(
        count=("error", "size"),
        error=("error", "mean"),
        standard_error=("error", "sem"),
        median_error=("error", "median"),
        coverage=("coverage", "mean"),
        band_width=("band_width", "mean"),
        median_rhat=("rhat", "median"),
    ).reset_index()


def alignment(settings: DictConfig, fitting: dict[str, Any]) -> Rows:
    for name in tqdm(settings.cases, "alignment", leave=False, disable=None):
        for repeat in range(settings.repeats):
            rng = np.random.default_rng([fitting["seed"], list(CASES).index(name), repeat])
            yield {"case": name} | score_copies(fit_copies(name, settings.copies, rng, **fitting))


def quantiles(settings: DictConfig, fitting: dict[str, Any]) -> Rows:
    for family, count in product(["pear", *settings.families], settings.quantile_shapes):
        for repeat in range(settings.repeats if count < MANY else 1):
            rng = np.random.default_rng([fitting["seed"], count, repeat])
            scores = score_quantiles(family, count, rng, **fitting)
            yield {"family": family, "shapes": count} | scores


def process(settings: DictConfig, fitting: dict[str, Any]) -> Rows:
    """The same few points, with the process that made the shapes and with the default prior."""
    seen = {"points": settings.process_points, "noise": settings.baseline.noise}
    for family in settings.families:
        count = settings.sparse_shapes
        specimens = [_specimen(fitting["seed"], family, 0, i, **seen) for i in range(count)]
        for method, given in (("true process", family), ("default prior", None)):
            result = _fit(specimens, Model("independent", priors={"process": given}), fitting)
            label = {"factor": "process", "value": seen["points"], "family": family}
            yield from (label | {"method": method} | row for row in _scored(specimens, result))


def orientations(settings: DictConfig, fitting: dict[str, Any]) -> Rows:
    """The same points on the same shapes, with and without their normals."""
    methods = {"points": None, "points and normals": np.radians(settings.angle_noise)}
    labels = list(product(settings.families, range(settings.sparse_shapes)))
    for points in tqdm(settings.sparse_points, "orientations", leave=False, disable=None):
        for method, angle_noise in methods.items():
            seen = {"points": points, "noise": settings.baseline.noise, "angle_noise": angle_noise}
            specimens = [_specimen(fitting["seed"], family, 0, i, **seen) for family, i in labels]
            result = _fit(specimens, "independent", fitting)
            for (family, _), row in zip(labels, _scored(specimens, result)):
                yield {
                    "factor": "sparse",
                    "value": points,
                    "family": family,
                    "method": method,
                } | row


def recovery(settings: DictConfig, fitting: dict[str, Any]) -> Rows:
    done: dict[tuple[float, ...], list[dict[str, Any]]] = {}  # the factors share their baseline
    varied = [(factor, value) for factor, values in settings.vary.items() for value in values]
    for factor, value in tqdm(varied, "recovery", leave=False, disable=None):
        condition = {**settings.baseline, factor: value}
        key = tuple(condition.values())
        if key not in done:
            done[key] = list(_compare(settings, fitting, **condition))
        yield from ({"factor": factor, "value": value} | row for row in done[key])


def _compare(
    settings: DictConfig, fitting: dict[str, Any], shapes: int, gap: float, **seen: Any
) -> Rows:
    """Every method on every population of one condition."""
    populations = {
        (family, replicate): [
            _specimen(fitting["seed"], family, replicate, i, gap=gap * (i % 2), **seen)
            for i in range(shapes)
        ]
        for family, replicate in product(settings.families, range(settings.replicates))
    }
    everyone = [each for specimens in populations.values() for each in specimens]
    alone = _fit(everyone, "independent", fitting)
    for (family, replicate), specimens in populations.items():
        truth, scores = central_outline(family), {}
        for method, model in (("joint", "population"), ("paper", "paper"))[: 1 + settings.paper]:
            joint = _fit(specimens, model, fitting)
            assert joint.population is not None
            rhat = {"rhat": population_rhat(joint)}
            central = score_central(truth, joint.population.central()) | rhat
            scores[method] = [*_scored(specimens, joint), central]
        lone = [outline_of(_curve(alone, each)) for each in specimens]
        smooth = best_smoothed(specimens)
        scores |= {
            "independent": [
                *_scored(specimens, alone),
                score_central(truth, procrustes_mean(lone)),
            ],
            "two-stage": [
                *map(score_outline, specimens, smooth),
                score_central(truth, procrustes_mean(smooth)),
            ],
            "true outlines": [score_central(truth, procrustes_mean([s.truth for s in specimens]))],
        }
        for method, rows in scores.items():
            label = {"family": family, "replicate": replicate, "method": method}
            yield from (label | row for row in rows)


def _specimen(seed: int, family: str, replicate: int, index: int, **seen: Any) -> Specimen:
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), replicate, index])
    return draw_specimen(f"{family}_{replicate}_{index}", family, rng, **seen)


def _fit(specimens: list[Specimen], model: str | Model, fitting: dict[str, Any]) -> Result:
    return quiet_fit(PointBatch(tuple(each.cloud for each in specimens)), model=model, **fitting)


def _curve(result: Result, specimen: Specimen) -> pd.DataFrame:
    return result.curves[result.curves["shape"] == specimen.cloud.name]


def _scored(specimens: list[Specimen], result: Result) -> Rows:
    rhats = result.shapes.set_index("shape")["rhat"]
    for each in specimens:
        name = each.cloud.name
        yield {"shape": name, "rhat": rhats[name]} | score_outline(each, _curve(result, each))


def _check(settings: DictConfig) -> None:
    """Before the first minute is spent."""
    parts = ("alignment", "quantiles", "orientations", "process", "recovery")
    for key, known in (("parts", parts), ("families", FAMILIES), ("cases", CASES)):
        given = settings[key]
        if (
            not isinstance(given, ListConfig)
            or not given
            or any(x not in list(known) for x in given)
        ):
            raise TorchrothError(
                f"experiment.{key} must be a list of some of {', '.join(known)}, not {given!r}"
            )
    numbers = [(f"baseline.{key}", [settings.baseline[key]], LIMITS[key]) for key in LIMITS]
    numbers += [(f"vary.{key}", settings.vary[key], LIMITS[key]) for key in LIMITS]
    numbers += [("sparse_points", settings.sparse_points, (5, 5000))]
    numbers += [("process_points", [settings.process_points], (5, 5000))]
    numbers += [("quantile_shapes", settings.quantile_shapes, LIMITS["shapes"])]
    numbers += [("angle_noise", [settings.angle_noise], (0.0, 90.0))]
    for key, values, (least, most) in numbers:
        if not isinstance(values, list | ListConfig):
            raise TorchrothError(f"experiment.{key} must be a list, not {values!r}")
        for value in values:
            if not isinstance(value, int | type(least)) or not least <= value <= most:
                kind = "whole numbers" if isinstance(least, int) else "numbers"
                raise TorchrothError(
                    f"experiment.{key} takes {kind} from {least} to {most}, not {value!r}"
                )
