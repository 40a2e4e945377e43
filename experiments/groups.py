"""Are group differences and predictions right on simulated shapes whose truth is known?"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from omegaconf import DictConfig
from tqdm import tqdm

from torchroth._util.files import write_csv
from torchroth.data.batch import PointBatch
from torchroth.experiments import groups_data as data
from torchroth.experiments.groups_settings import quiet_fit, settings_of
from torchroth.output.figures.drawing import band_edges, bands_by_shape
from torchroth.result import Result
from torchroth.settings import Sampler

QUICK = {
    "replicates": {"same": 1, "unequal": 0, "round": 0, "bump": 1},
    "group_size": 4,
    "new_shapes": 2,
    "sampler": {"kind": "map"},
}
MISSING = 0.25


def simulate(case: str, settings: DictConfig, rng: np.random.Generator) -> PointBatch:
    """Only in the case `bump` do the groups' means differ."""
    size = settings.group_size
    if case == "unequal":
        few = max(2, size // 2)
        return PointBatch(data.group("a", 2 * size - few, rng) + data.group("b", few, rng, 0, 0.08))
    form = data.disc if case == "round" else data.pear
    heights = {"a": 0.0, "b": settings.bump_height * (case == "bump")}
    groups = (data.group(name, size, rng, height, form=form) for name, height in heights.items())
    return PointBatch(sum(groups, ()))


def score_comparison(result: Result, planted: bool) -> dict[str, float]:
    assert result.population is not None
    found = result.population.compare("a", "b")
    row = {"outline_differs": float(len(found.regions) > 0)}
    row["area_differs"] = float(found.measures.set_index("measure")["differs"]["area"])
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
    for number, case in enumerate(("same", "unequal", "round", "bump")):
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
            means = (
                table.drop(columns="replicate", errors="ignore").groupby(keys, sort=False).mean()
            )
            print(means.round(3).to_string())
