"""What the image case studies share: pictures with reference masks, every method, the scores."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig
from skimage import measure

from torchroth._util.files import write_csv
from torchroth.cli.config import fit_arguments
from torchroth.errors import TorchrothError
from torchroth.experiments import cells_baselines as baselines
from torchroth.experiments.cells_baselines import Pixels
from torchroth.experiments.cells_figures import draw_comparison, draw_scores
from torchroth.experiments.tables import CONVERGENCE, convergence, write_markdown
from torchroth.fitting import fit
from torchroth.imaging.extract import extract
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures import load_picture
from torchroth.result import Result
from torchroth.settings import ImageSettings

KEYS = ["task", "method", "variant"]
FOUND = 0.5  # the IoU above which an object counts as found
HEADINGS = {
    "IoU from clicks": ("clicks", "torchroth"),
    "seeded watershed": ("clicks", "watershed"),
    "active_contour": ("clicks", "active_contour"),
    "F1 unaided": ("unaided", "torchroth"),
    "watershed": ("unaided", "watershed"),
}


@dataclass
class Specimen:
    """A picture, its reference labels from 1 up, and what each method made of it."""

    name: str
    picture: np.ndarray
    labels: np.ndarray
    colours: np.ndarray | None = None
    objects: dict[tuple[str, str, str], list[Pixels]] = field(default_factory=dict)
    seconds: dict[tuple[str, str, str], float] = field(default_factory=dict)
    fits: dict[str, Result] = field(default_factory=dict)


def load_specimens(folder: object) -> list[Specimen]:
    """Every NAME_image.* of a folder, with its NAME_labels.*."""
    paths = sorted(Path(str(folder)).expanduser().glob("*_image.*")) if folder else []
    if not paths:
        raise TorchrothError(
            f"experiment.data is {folder!r}; it must be a folder of pictures NAME_image.* with "
            "reference masks NAME_labels.*. docs/results.md names public sources."
        )
    specimens = []
    for path in paths:
        name = path.stem.removesuffix("_image")
        masks = [other for other in path.parent.iterdir() if other.stem == f"{name}_labels"]
        if not masks:
            raise TorchrothError(f"{path}: has no reference masks {name}_labels.* beside it.")
        picture = load_picture(path, ReadOptions(), [])
        codes = load_picture(min(masks), ReadOptions(), []).codes
        if codes.shape != picture.grey.shape or not codes.any():
            raise TorchrothError(f"{min(masks)}: must be the size of {path.name} and hold objects.")
        labels = np.searchsorted(np.union1d(codes, 0), codes)
        specimens.append(Specimen(name, picture.grey, labels, picture.colours))
    return specimens


def run_methods(specimen: Specimen, cfg: DictConfig, rng: np.random.Generator) -> None:
    """Outline the specimen by every method, from one noisy click in each object and unaided."""
    picture, regions = specimen.picture, measure.regionprops(specimen.labels)
    radii = np.array([region.equivalent_diameter_area / 2 for region in regions])
    clicks = rng.normal(
        [r.centroid[::-1] for r in regions], cfg.experiment.click_error * radii[:, None]
    )
    clicks, radius = clicks.clip(0, np.subtract(picture.shape[::-1], 1)), float(np.median(radii))
    for click, region in zip(clicks, regions):  # a user's click would not miss a thin object
        column, row = click.round().astype(int)
        if specimen.labels[row, column] != region.label:
            click[:] = min(region.coords[:, ::-1], key=partial(math.dist, click))
    image = ImageSettings(**cfg.image)
    options: dict[str, Any] = fit_arguments(cfg) | {"progress": False}

    def ours(task: str) -> dict[str, list[Pixels]]:
        centres = (
            {str(n): (x, y) for n, (x, y) in enumerate(clicks, 1)} if task == "clicks" else None
        )
        try:
            batch = extract(
                picture,
                name=specimen.name,
                centres=centres,
                settings=image,
                colours=specimen.colours,
            )
        except TorchrothError as error:  # nothing was found, which scores as such
            print(error)
            return {"": [np.empty(0, int)] * len(centres or ())}
        result = fit(batch, **options)
        specimen.fits[task] = result
        found = {
            name: baselines.inside(rows[["x", "y"]].to_numpy(), picture.shape)
            for name, rows in result.curves.groupby("shape")
        }
        return {"": [found.get(name, np.empty(0, int)) for name in centres or found]}

    methods: dict[tuple[str, str], Callable[[], dict[str, list[Pixels]]]] = {
        ("clicks", "torchroth"): lambda: ours("clicks"),
        ("clicks", "watershed"): lambda: baselines.seeded_watersheds(picture, clicks, radius),
        ("clicks", "active_contour"): lambda: baselines.snakes(picture, clicks, radius),
        ("unaided", "torchroth"): lambda: ours("unaided"),
        ("unaided", "watershed"): lambda: baselines.unaided_watersheds(picture, radius),
    }
    for (task, method), outline in methods.items():
        start = time.perf_counter()
        variants = outline()
        seconds = (time.perf_counter() - start) / len(variants)
        for variant, objects in variants.items():
            specimen.objects[task, method, variant] = objects
            specimen.seconds[task, method, variant] = seconds


def overlaps(objects: list[Pixels], labels: np.ndarray, paired: bool) -> np.ndarray:
    """Each reference object's IoU with its own outline if `paired`, or else with its best one."""
    areas = np.bincount(labels.ravel())[1:]
    best = np.zeros(len(areas))
    for index, pixels in enumerate(objects):
        shared = np.bincount(labels.flat[pixels], minlength=len(areas) + 1)[1:]
        iou = shared / (areas + len(pixels) - shared)
        best = np.maximum(best, iou * (np.arange(len(areas)) == index) if paired else iou)
    return best


def f1(counts: pd.DataFrame) -> pd.Series:
    return 2 * counts["found"] / (counts["present"] + counts["proposed"])


def summarise(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    totals = rows.groupby(by, sort=False)[["present", "proposed", "found", "iou", "seconds"]].sum()
    totals["iou"] /= totals["present"]
    totals["f1"] = f1(totals)
    return totals.rename(columns={"iou": "mean_iou"}).reset_index()


def compare(cfg: DictConfig, output: Path) -> list[Specimen]:
    """Write objects.csv, pictures.csv, summary.csv and .md, scores.png and each overlay."""
    specimens, rng = load_specimens(cfg.experiment.data), np.random.default_rng(cfg.seed)
    objects, pictures = [], []
    for specimen in specimens:
        run_methods(specimen, cfg, rng)
        for key, found in specimen.objects.items():
            iou = overlaps(found, specimen.labels, paired=key[0] == "clicks")
            names = {"picture": specimen.name} | dict(zip(KEYS, key))
            objects.append(pd.DataFrame(names | {"object": 1 + np.arange(len(iou)), "iou": iou}))
            counts = {"present": len(iou), "proposed": len(found), "found": (iou > FOUND).sum()}
            pictures.append(names | counts | {"iou": iou.sum(), "seconds": specimen.seconds[key]})
    # Each baseline is shown at its best variant, picked with hindsight on these pictures.
    summary = summarise(pd.DataFrame(pictures), KEYS)
    merit = summary["mean_iou"].where(summary["task"] == "clicks", summary["f1"])
    summary = summary.loc[merit.groupby([summary["task"], summary["method"]], sort=False).idxmax()]
    each_object = pd.concat(objects).merge(summary[KEYS])
    each_picture = summarise(pd.DataFrame(pictures).merge(summary[KEYS]), ["picture", *KEYS])

    output.mkdir(parents=True, exist_ok=True)
    for name, table in {
        "objects": each_object,
        "pictures": each_picture,
        "summary": summary,
    }.items():
        write_csv(table, output / f"{name}.csv")
    draw_scores(each_object, summary).savefig(output / "scores.png", dpi=110)
    for specimen in specimens:
        shown = {
            f"{method}, {task}": specimen.objects[task, method, variant]
            for task, method, variant in summary[KEYS].itertuples(index=False)
        }
        figure = draw_comparison(specimen.picture, specimen.labels, shown)
        figure.savefig(output / f"{specimen.name}_outlines.png", dpi=110)
    scores = summary.assign(score=merit).set_index(["task", "method"])["score"]
    row = {"pictures": Path(str(cfg.experiment.data)).name, "objects": summary["present"].iloc[0]}
    row |= {heading: scores[key] for heading, key in HEADINGS.items()}
    row |= convergence(*(result for each in specimens for result in each.fits.values()))
    styles = CONVERGENCE | dict.fromkeys(HEADINGS, ".2f") | {"objects": "d"}
    write_markdown(pd.DataFrame([row]), styles, output / "summary.md")
    return specimens
