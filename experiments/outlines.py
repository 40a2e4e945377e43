"""Real outlines in labelled groups: fitted, classified, completed and clustered."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from omegaconf import DictConfig, OmegaConf
from sklearn.metrics import adjusted_rand_score

from torchroth._util.files import write_csv
from torchroth.cli.config import fit_arguments
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.experiments import outlines_peer as peer
from torchroth.experiments.groups_settings import quiet_fit
from torchroth.experiments.groups_sources import labelled
from torchroth.experiments.rendered import covered
from torchroth.experiments.silhouettes import without_arc
from torchroth.experiments.tables import CONVERGENCE, convergence, write_markdown
from torchroth.geometry.polygons import along

TOLERANCE, FOLLOWED_SHARE = 0.03, 0.98  # of the radius, and of the length
SAMPLES = 200
STYLES = CONVERGENCE | dict.fromkeys(("shapes", "groups", "clusters"), "d")
STYLES |= {"followed": ".1%", "ESS": ".0f", "CPU seconds": ".0f", "coverage in the gap": ".1%"}
STYLES |= dict.fromkeys(("accuracy", "adjusted Rand index", "Fourier recipe"), ".2f")


def fits(clouds: list[Cloud], cfg: DictConfig, fitting: dict[str, Any]) -> dict[str, float]:
    start = time.process_time()
    result = quiet_fit(PointBatch(tuple(clouds)), **fitting)
    seconds, curves = time.process_time() - start, dict(list(result.curves.groupby("shape")))

    def followed(cloud: Cloud) -> bool:
        z = along(cloud.points @ [1, 1j], np.arange(SAMPLES) / SAMPLES, closed=True)
        ring = shapely.LinearRing(curves[cloud.name][["x", "y"]])
        near = shapely.distance(shapely.points(z.real, z.imag), ring) < TOLERANCE * z.std()
        return bool(near.mean() >= FOLLOWED_SHARE)

    share = np.mean([cloud.name in curves and followed(cloud) for cloud in clouds])
    row = {"followed": float(share), "CPU seconds": seconds}
    return row | {"ESS": result.convergence["ess"].drop("shapes").min()} | convergence(result)


def classes(clouds: list[Cloud], cfg: DictConfig, fitting: dict[str, Any]) -> dict[str, float]:
    """Every third shape is new. It is classified whole, and completed with an arc cut out."""
    test, rng = np.arange(len(clouds)) % 3 == 1, np.random.default_rng(cfg.seed)
    stored, held = ([c for c, new in zip(clouds, test) if new == side] for side in (False, True))
    result, new = quiet_fit(PointBatch(tuple(stored)), **fitting), [*map(_unlabelled, held)]
    right = result.classify(PointBatch(tuple(new)))["predicted_group"] == [c.group for c in held]
    cut, arcs = zip(*(_cut(cloud, cfg.experiment.missing, rng) for cloud in new))
    completed = quiet_fit(
        PointBatch(cut), result, **{k: fitting[k] for k in fitting if k != "model"}
    )
    curves = dict(list(completed.curves.groupby("shape")))
    shares = [
        covered(z, curves[c.name]).mean() if c.name in curves else 0 for c, z in zip(cut, arcs)
    ]
    row = {"accuracy": right.mean(), "Fourier recipe": peer.best_accuracy(clouds, test)}
    return row | {"coverage in the gap": float(np.mean(shares))} | convergence(result, completed)


def clusters(clouds: list[Cloud], cfg: DictConfig, fitting: dict[str, Any]) -> dict[str, float]:
    fitting = fitting | {"model": replace(fitting["model"], clusters="auto")}
    result = quiet_fit(PointBatch(tuple(map(_unlabelled, clouds))), **fitting)
    found, groups = result.shapes["cluster"], [cloud.group for cloud in clouds]
    row = {"clusters": found.nunique(), "adjusted Rand index": adjusted_rand_score(groups, found)}
    return row | {"Fourier recipe": peer.best_agreement(clouds, cfg.seed)} | convergence(result)


def _unlabelled(cloud: Cloud) -> Cloud:
    return replace(cloud, group=None)


def _cut(cloud: Cloud, missing: float, rng: np.random.Generator) -> tuple[Cloud, np.ndarray]:
    """What is left of it, and complex points along the arc that it has lost."""
    z, start = cloud.points @ [1, 1j], rng.random()
    lost = along(z, (start + missing * (np.arange(SAMPLES) + 0.5) / SAMPLES) % 1, closed=True)
    return without_arc(cloud, start, missing), lost


def run(cfg: DictConfig, output: Path) -> None:
    """Write each part's table as CSV and as Markdown, with a row for each set."""
    settings, known = cfg.experiment, {part.__name__: part for part in (fits, classes, clusters)}
    if not OmegaConf.is_list(settings.tables) or not settings.tables:
        raise TorchrothError("experiment=outlines needs experiment.tables=[A.csv,B.csv].")
    if not OmegaConf.is_list(settings.parts) or any(p not in list(known) for p in settings.parts):
        raise TorchrothError(f"experiment.parts must be a list of some of {', '.join(known)}.")
    if not isinstance(settings.missing, float) or not 0 < settings.missing <= 0.5:
        raise TorchrothError(f"experiment.missing must be above 0, up to 0.5: {settings.missing!r}")
    batches = [(Path(str(path)).stem, labelled(path)) for path in settings.tables]
    fitting: dict[str, Any] = fit_arguments(cfg) | {"progress": False}
    for part in settings.parts:
        rows = []
        for name, batch in batches:
            clouds = [cloud for cloud in batch.clouds if cloud.group and not cloud.problem]
            sizes = {"set": name, "shapes": len(clouds), "groups": len({c.group for c in clouds})}
            rows.append(sizes | known[part](clouds, cfg, fitting))
            write_csv(pd.DataFrame(rows), output / f"{part}.csv")
        write_markdown(pd.DataFrame(rows), STYLES, output / f"{part}.md")
