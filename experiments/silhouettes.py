"""Classify MPEG-7 silhouettes, whole and with a quarter of the boundary gone, beside pyefd.

Both methods see the same folds and the same test points. Neither learns from a test shape, but
the peer's `best` rows pick their settings by test accuracy, which can only favour it.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from omegaconf import DictConfig
from tqdm import tqdm

from torchroth._util.files import write_csv
from torchroth.data.batch import Cloud, PointBatch
from torchroth.experiments.groups_settings import quiet_fit, settings_of
from torchroth.experiments.groups_sources import first_of_each, silhouettes
from torchroth.experiments.silhouettes_peer import Peer
from torchroth.experiments.tables import CONVERGENCE, convergence, write_markdown
from torchroth.geometry.polygons import arc_shares
from torchroth.settings import Model, Sampler

QUICK = {"folds": 2, "most_groups": 2, "most_per_group": 4, "sampler": {"kind": "map"}}
LEAST_CHANCE = 1e-15


def without_arc(cloud: Cloud, start: float, missing: float) -> Cloud:
    """The rest of its boundary, in order. Both numbers are shares of its length."""
    z = cloud.points @ [1, 1j]
    way = (arc_shares(np.append(z, z[0]))[:-1] - start) % 1
    rows = way.argsort()[np.sort(way) >= missing]
    return replace(cloud, points=cloud.points[rows], angles=None, complete=False)


def damaged(cloud: Cloud, missing: float, rng: np.random.Generator) -> Cloud:
    """Cut and turned at random."""
    cloud = without_arc(cloud, rng.random(), missing)
    z = cloud.points @ [1, 1j] * np.exp(2j * np.pi * rng.random())
    return replace(cloud, points=np.column_stack([z.real, z.imag]))


def stratified_folds(labels: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    order = rng.permutation(len(labels))
    return order[labels[order].argsort(kind="stable")].argsort() % folds


def run(cfg: DictConfig, output: Path) -> None:
    """Write `silhouettes.csv` and `.md`, a row for each test and method; `silhouettes_shapes.csv`,
    for each shape too; `silhouettes_peer.csv`, for each of the peer's settings; and
    `silhouettes_fits.csv`, each fold's convergence."""
    settings = settings_of(cfg, QUICK, folds=2, most_groups=2, most_per_group=2)
    batch = silhouettes(settings.data, settings.mpeg7_classes)
    clouds = first_of_each(batch, settings.most_groups, settings.most_per_group).clouds
    rng, labels = np.random.default_rng(cfg.seed), np.array([cloud.group for cloud in clouds])
    fold = stratified_folds(labels, settings.folds, rng)
    cut = [damaged(cloud, settings.missing, rng) for cloud in clouds]
    peer = Peer(list(clouds), [damaged(cloud, settings.missing, rng) for cloud in clouds * 4])

    rows, fits = [], []
    for held in tqdm(np.unique(fold), "folds", leave=False, disable=None):
        train, test = np.flatnonzero(fold != held), np.flatnonzero(fold == held)
        result = quiet_fit(
            PointBatch(tuple(clouds[i] for i in train)),
            model=Model(mirror=settings.mirror),
            sampler=Sampler(**settings.sampler),
            seed=cfg.seed,
            device=cfg.device,
        )
        fits.append({"fold": held} | convergence(result))
        write_csv(pd.DataFrame(fits), output / "silhouettes_fits.csv")
        for name, source in (("whole", clouds), ("cut", cut)):
            new = [replace(source[i], group=None) for i in test]
            table = result.classify(PointBatch(tuple(new)))
            ours = table.filter(regex="^probability_").rename(columns=lambda c: c.split("_", 1)[1])
            for method, chances in (
                {"torchroth": ours} | peer.chances(train, new, name == "cut")
            ).items():
                for i, (_, row) in zip(test, chances.fillna(0).iterrows()):
                    loss = -np.log(max(row.get(labels[i], 0), LEAST_CHANCE))
                    rows.append((name, method, clouds[i].name, row.idxmax() == labels[i], loss))

    each = pd.DataFrame(rows, columns=["test", "method", "shape", "accuracy", "log_loss"])
    means = each.groupby(["test", "method"], sort=False)[["accuracy", "log_loss"]].mean()
    means = means.reset_index()
    named = means["method"].isin(["torchroth", Peer.USUAL, Peer.VALIDATED])
    best = means[~named].sort_values(["accuracy", "log_loss"], ascending=[False, True])
    best = best.groupby(["test", best["method"].str.endswith(Peer.COPIES)]).head(1)
    best["method"] = "pyefd, best: " + best["method"]
    summary = pd.concat([means[named], best]).sort_values("test", ascending=False, kind="stable")
    write_csv(summary, output / "silhouettes.csv")
    write_csv(each[each["method"].isin(summary["method"])], output / "silhouettes_shapes.csv")
    write_csv(means[~named], output / "silhouettes_peer.csv")
    summary.loc[summary["method"] == "torchroth", "R-hat"] = pd.DataFrame(fits)["R-hat"].max()
    styles = CONVERGENCE | dict.fromkeys(("accuracy", "log_loss"), ".3f")
    write_markdown(summary, styles, output / "silhouettes.md")
