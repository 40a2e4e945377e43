"""Case study: what examples add to detection, and what `labels` does to good and rough masks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig
from scipy import ndimage
from skimage import segmentation

from torchroth._util.files import write_csv
from torchroth.cli.config import fit_arguments
from torchroth.data.batch import PointBatch
from torchroth.errors import TorchrothError
from torchroth.experiments.cells_baselines import Pixels, inside
from torchroth.experiments.cells_study import FOUND, Specimen, f1, load_specimens, overlaps
from torchroth.experiments.tables import CONVERGENCE, convergence, write_markdown
from torchroth.fitting import fit
from torchroth.readers.read import read
from torchroth.result import Result
from torchroth.settings import ImageSettings

Drawn = dict[str, np.ndarray]  # the labels of the examples, by picture


class Outliner:
    """Fits pictures' objects, and keeps the fits so that their convergence can be given."""

    def __init__(self, cfg: DictConfig) -> None:
        self.image, self.fits = ImageSettings(**cfg.image), list[Result]()
        self._options: dict[str, Any] = fit_arguments(cfg) | {"progress": False}

    def __call__(self, specimen: Specimen, batch: PointBatch) -> dict[str, Pixels]:
        """The pixels inside each fitted outline, by name."""
        self.fits.append(result := fit(batch, **self._options))
        curves, shape = result.curves.groupby("shape"), specimen.labels.shape
        return {str(name): inside(rows[["x", "y"]].to_numpy(), shape) for name, rows in curves}


def photograph(specimen: Specimen) -> np.ndarray:
    return specimen.picture if specimen.colours is None else specimen.colours


def pick(specimens: list[Specimen], count: int, rng: np.random.Generator) -> Drawn:
    """Objects clear of the border, at random, leaving at least one to find."""
    whole = [
        (each.name, label)
        for each in specimens
        for label in np.unique(segmentation.clear_border(each.labels))[1:]
    ]
    chosen = [whole[k] for k in rng.permutation(len(whole))[: min(count, len(whole) - 1)]]
    return {s.name: np.array([k for name, k in chosen if name == s.name], int) for s in specimens}


def score_examples(specimens: list[Specimen], drawn: Drawn, outline: Outliner) -> Iterator[dict]:
    """Counts of the objects that were not examples, when the pictures are read together."""
    masks = {
        each.name: each.labels * np.isin(each.labels, drawn[each.name])
        for each in specimens
        if len(drawn[each.name])
    }
    pictures = {each.name: photograph(each) for each in specimens}
    try:
        batch = read(pictures, kind="image", examples=masks, image=outline.image)
    except TorchrothError as error:  # nothing was found, which scores as such
        print(error)
        batch = None
    for each in specimens:
        clouds = tuple(c for c in batch.clouds if c.image == each.name) if batch else ()
        objects = list(outline(each, PointBatch(clouds)).values()) if clouds else []
        found, given = overlaps(objects, each.labels, paired=False) > FOUND, drawn[each.name] - 1
        yield {
            "picture": each.name,
            "present": len(found) - len(given),
            "proposed": len(objects) - found[given].sum(),
            "found": found.sum() - found[given].sum(),
        }


def damaged(labels: np.ndarray, share: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    radius = np.sqrt(np.median(np.bincount(labels.ravel())[1:]) / np.pi)
    reach = max(1, round(share * radius))
    depth = ndimage.distance_transform_edt(~segmentation.find_boundaries(labels, mode="inner")) + 1
    deepest = ndimage.maximum(depth, labels, np.arange(labels.max() + 1))
    warp = ndimage.gaussian_filter(rng.normal(size=(2, *labels.shape)), (0, radius / 2, radius / 2))
    places = np.indices(labels.shape) + reach * warp / warp.std()
    return {
        "exact": labels,
        "eroded": labels * (depth > np.minimum(reach, deepest[labels] / 2)),
        "dilated": segmentation.expand_labels(labels, reach),
        "jittered": ndimage.map_coordinates(labels, places, order=0, mode="nearest"),
    }


def score_labels(
    specimen: Specimen, damage: float, outline: Outliner, rng: np.random.Generator
) -> Iterator[dict]:
    """Mean IoU with the reference of the given masks, and of the outlines fitted from them."""
    numbers = range(1, specimen.labels.max() + 1)
    for masks, rough in damaged(specimen.labels, damage, rng).items():
        batch = read(photograph(specimen), labels=rough, image=outline.image)
        fitted = outline(specimen, batch)
        before = [np.flatnonzero(rough == number) for number in numbers]
        after = [fitted.get(str(number), np.empty(0, int)) for number in numbers]
        yield {
            "picture": specimen.name,
            "masks": masks,
            "before": overlaps(before, specimen.labels, paired=True).mean(),
            "after": overlaps(after, specimen.labels, paired=True).mean(),
            "moved": np.mean([bool(cloud.attributes.get("moved")) for cloud in batch.clouds]),
        }


def run(cfg: DictConfig, output: Path) -> None:
    """Write examples.csv and labels.csv, with rows for each picture, and a Markdown row of each."""
    specimens, rng = load_specimens(cfg.experiment.data), np.random.default_rng(cfg.seed)
    settings, outline = cfg.experiment, Outliner(cfg)
    output.mkdir(parents=True, exist_ok=True)

    def write(part: str, table: pd.DataFrame, scores: dict[str, float]) -> None:
        write_csv(table, output / f"{part}.csv")
        row = {"pictures": Path(str(settings.data)).name} | scores | convergence(*outline.fits)
        outline.fits.clear()
        styles = CONVERGENCE | dict.fromkeys(scores, ".2f")
        write_markdown(pd.DataFrame([row]), styles, output / f"{part}.md")

    if "examples" in settings.parts:
        sets = [("picture", [each]) for each in specimens] + [("folder", specimens)]
        table = pd.DataFrame(
            {"examples_per": scope} | row
            for scope, some in sets
            for row in score_examples(some, pick(some, settings.examples, rng), outline)
        )
        totals = table.groupby("examples_per", sort=False)[["present", "proposed", "found"]].sum()
        write("examples", table, f1(totals).add_prefix("F1, examples in each ").to_dict())
    if "labels" in settings.parts:
        table = pd.DataFrame(
            row for each in specimens for row in score_labels(each, settings.damage, outline, rng)
        )
        means = table.groupby("masks", sort=False)[["before", "after"]].mean().stack()
        scores = {" ".join(key): value for key, value in means.items()}
        write("labels", table, scores | {"largest loss": (table["before"] - table["after"]).max()})
