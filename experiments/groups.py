"""Are group differences and predictions right on simulated shapes whose truth is known?"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from omegaconf import DictConfig
from tqdm import tqdm

from torchroth._util.files import write_csv
from torchroth.data.batch import Cloud, PointBatch
from torchroth.experiments import groups_data as data
from torchroth.experiments.groups_settings import quiet_fit, settings_of
from torchroth.experiments.tables import population_rhat, write_markdown
from torchroth.output.figures.drawing import band_edges, bands_by_shape
from torchroth.result import Result
from torchroth.settings import Sampler

QUICK = {
    "replicates": {"same": 1, "unequal": 0, "round": 0, "bump": 1}
    | dict.fromkeys(("dishes", "round_unequal", "round_dishes"), 0),
    "group_size": 4,
    "new_shapes": 2,
    "sampler": {"kind": "map"},
}
MISSING = 0.25
SPREAD, DISHES = 0.04, 4
CASES = ("same", "unequal", "dishes", "round", "round_unequal", "round_dishes", "bump")


def simulate(case: str, settings: DictConfig, rng: np.random.Generator) -> PointBatch:
    """Traces in two groups, whose means differ only in the case `bump`."""
    size, unequal, clouds = settings.group_size, "unequal" in case, list[Cloud]()
    form, few = data.disc if "round" in case else data.pear, max(2, size // 2)
    for name, count in zip("ab", (2 * size - few, few) if case == "unequal" else (size, size)):
        mean = data.bump(settings.bump_height * (case == "bump" and name == "b"))
        dishes = [(data.wobble(SPREAD, rng), rng.normal(0, 0.1)) for _ in range(DISHES)]
        for i in range(count):
            shared, log_size = dishes[i % DISHES] if "dishes" in case else (0.0, 0.0)
            change = mean + shared + data.wobble(SPREAD * (1 + (unequal and name == "b")), rng)
            z = data.posed(form(change), rng, data.SIZE * np.exp(log_size))[::6]
            dish = f"{name}{i % DISHES}" if "dishes" in case else None
            points = np.column_stack([z.real, z.imag])
            clouds.append(Cloud(f"{name}_{i}", points, group=name, replicate=dish))
    return PointBatch(tuple(clouds))


def score_comparison(result: Result, planted: bool) -> dict[str, float]:
    assert result.population is not None
    found = result.population.compare("a", "b")
    row = {"outline_differs": float(found.p_value < 0.05)}
    row["area_differs"] = float(found.measures.set_index("measure")["differs"]["area"])
    assert found.variability is not None
    row["variability_differs"] = float(found.variability["differs"].iloc[0])
    row["rhat"] = population_rhat(result)
    if planted and len(found.regions):
        angles = data.angles_on_pear(found.boundary[["x", "y"]].to_numpy() @ [1, 1j])
        away = np.abs(np.angle(np.exp(1j * (angles - data.BUMP_AT))))
        peak = found.boundary["difference"].abs().to_numpy().argmax()
        row["peak_error_degrees"] = np.degrees(away[peak])
        row["peak_height"] = found.boundary["difference"][peak] / data.SIZE
        row["differs_elsewhere"] = float(
            found.boundary["differs"][away > 2 * data.BUMP_WIDTH].any()
        )
    return row


def score_new_shapes(
    result: Result, settings: DictConfig, rng: np.random.Generator, fitting: dict[str, Any]
) -> list[dict[str, Any]]:
    """Each new shape is seen whole and with a gap; the gap is also filled with no population."""
    labels = ["a", "b"] * (settings.new_shapes // 2)
    bumps = [data.bump(settings.bump_height * (label == "b")) for label in labels]
    truths = [data.posed(data.pear(each + data.wobble(0.04, rng)), rng) for each in bumps]
    truths = [np.roll(truth, rng.integers(data.NODES)) for truth in truths]
    rows = []
    for missing, against in ((0.0, True), (MISSING, True), (MISSING, False)):
        if against:
            clouds = (data.observed(str(i), z, rng, missing=missing) for i, z in enumerate(truths))
            batch = PointBatch(tuple(clouds))
        stored = result if against else None
        found = quiet_fit(batch, stored, **fitting, **({} if against else {"model": "independent"}))
        bands = bands_by_shape(found.curves)
        for shape, label, truth in zip(found.shapes.to_dict("records"), labels, truths):
            row = {"missing": missing, "fitted": "against the population" if against else "alone"}
            if against:
                chance = shape[f"probability_{label}"]
                row |= {"accuracy": float(chance > 0.5), "log_loss": -np.log(chance)}
                row |= {"confidence": shape["probability"]}
                row |= {"atypical": float(shape["atypicality"] >= 0.9)}
            judged = truth[round((1 - missing) * data.NODES) % data.NODES :]
            rows.append(row | _outline_scores(bands[shape["shape"]], judged, truth.std()))
    return rows


def _outline_scores(band: np.ndarray, truth: np.ndarray, radius: float) -> dict[str, float]:
    """The mean distance of true points from the outline, and the share that the band holds."""
    points = shapely.points(truth.real, truth.imag)
    inner, outer = (shapely.make_valid(shapely.Polygon(edge)) for edge in band_edges(band))
    error = shapely.distance(points, shapely.LinearRing(band[:, :2])).mean() / radius
    held = shapely.contains(outer, points) & ~shapely.contains(inner, points)
    return {"error": error, "coverage": held.mean()}


def run(cfg: DictConfig, output: Path) -> None:
    """Write `groups.csv`, a row for each replicate, and `new_shapes.csv`, for each new shape."""
    settings = settings_of(cfg, QUICK, group_size=2, new_shapes=2, predicted_replicates=0)
    fitting = {"sampler": Sampler(**settings.sampler), "seed": cfg.seed, "device": cfg.device}
    comparisons, predictions = [], []
    for number, case in enumerate(CASES):
        for replicate in tqdm(range(settings.replicates[case]), case, leave=False, disable=None):
            rng = np.random.default_rng([cfg.seed, number, replicate])
            result = quiet_fit(simulate(case, settings, rng), **fitting)
            scores = score_comparison(result, case == "bump")
            comparisons.append({"case": case, "replicate": replicate} | scores)
            write_csv(pd.DataFrame(comparisons), output / "groups.csv")  # a long run may be cut
            if case == "bump" and replicate < settings.predicted_replicates:
                predictions += score_new_shapes(result, settings, rng, fitting)
    for name, rows, keys in (
        ("groups", comparisons, ["case"]),
        ("new_shapes", predictions, ["missing", "fitted"]),
    ):
        if rows:
            table = pd.DataFrame(rows)
            write_csv(table, output / f"{name}.csv")
            cells = table.drop(columns="replicate", errors="ignore").groupby(keys, sort=False)
            means = cells.mean().assign(
                runs=cells.size(), **({"rhat": cells["rhat"].max()} if "rhat" in table else {})
            )
            styles = {column: ".0%" if "differs" in column else ".2f" for column in means}
            write_markdown(means.reset_index(), styles | {"runs": "d"}, output / f"{name}.md")
