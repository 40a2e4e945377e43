"""Case study: stained nuclei, beside scikit-image."""

from pathlib import Path

import numpy as np
import pandas as pd
from omegaconf import DictConfig

from torchroth._util.files import write_csv
from torchroth.experiments.cells_study import compare
from torchroth.imaging.extract import CUT


def run(cfg: DictConfig, output: Path) -> None:
    """Write the comparison, and areas.csv: whole nuclei's fitted areas beside their masks'."""
    rows = []
    for specimen in compare(cfg, output):
        if result := specimen.fits.get("clicks"):
            table = result.shapes[["shape", "area", "area_lo", "area_hi"]].assign(
                picture=specimen.name, reference_area=np.bincount(specimen.labels.ravel())[1:]
            )
            rows.append(table[[CUT not in cloud.flags for cloud in result.batch.clouds]].dropna())
    if rows:
        areas = pd.concat(rows)
        write_csv(areas, output / "areas.csv")
        ratio = (areas["area"] / areas["reference_area"]).median()
        print(f"Median fitted area over reference area, {len(areas)} whole nuclei: {ratio:.3f}")
