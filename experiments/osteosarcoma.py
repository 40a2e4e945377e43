"""How do cytochalasin D and jasplakinolide change the shape of osteosarcoma cells?

Each difference in a measure is also given for the traced polygons, with Welch's interval.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from omegaconf import DictConfig
from scipy.stats import ttest_ind

from torchroth._util.files import write_csv
from torchroth.data.batch import PointBatch
from torchroth.experiments.groups_settings import quiet_fit, settings_of
from torchroth.experiments.groups_sources import first_of_each, osteosarcoma
from torchroth.experiments.tables import CONVERGENCE, convergence, write_markdown
from torchroth.output.report.study_sections import pairs_to_compare
from torchroth.settings import Model, Sampler

QUICK = {"most_per_group": 3, "max_points": 60, "sampler": {"kind": "map"}, "report": False}
ENDS = ("difference", "lo", "hi", "traced", "traced_lo", "traced_hi")


def traced_measures(batch: PointBatch) -> pd.DataFrame:
    rings = np.array([shapely.Polygon(cloud.points * cloud.pixel_size) for cloud in batch.clouds])
    area, perimeter = shapely.area(rings), shapely.length(rings)
    measures = {"area": area, "perimeter": perimeter}
    measures["circularity"] = 4 * np.pi * area / perimeter**2
    measures["solidity"] = area / shapely.area(shapely.convex_hull(rings))
    return pd.DataFrame(measures, index=[cloud.group for cloud in batch.clouds])


def run(cfg: DictConfig, output: Path) -> None:
    """Write `osteosarcoma.csv` and `.md`, a row for each pair and measure, and the `fit`."""
    settings = settings_of(cfg, QUICK, most_per_group=2)
    batch = osteosarcoma(settings.data, settings.line)
    batch = first_of_each(batch, len(batch), settings.most_per_group)
    result = quiet_fit(
        batch,
        model=Model(mirror=settings.mirror, max_points=settings.max_points),
        sampler=Sampler(**settings.sampler),
        seed=cfg.seed,
        device=cfg.device,
    )
    result.save(output / "fit", report=settings.report, overwrite=True)

    assert result.population is not None
    traced, tables = traced_measures(batch), []
    for first, second in pairs_to_compare(result.population.groups):
        found = result.population.compare(first, second)
        before, after = traced.loc[[first]], traced.loc[[second]]
        low, high = ttest_ind(after, before, equal_var=False).confidence_interval()
        check = {"traced": after.mean() - before.mean(), "traced_lo": low, "traced_hi": high}
        table = found.measures.join(pd.DataFrame(check), on="measure")
        tables.append(pd.DataFrame({"pair": f"{second} - {first}"}, table.index).join(table))
        print(found)
    table = pd.concat(tables)
    write_csv(table, output / "osteosarcoma.csv")
    shown = table.dropna(subset="traced").filter(["pair", "measure", *ENDS])
    shown = shown.assign(**convergence(result))
    write_markdown(shown, CONVERGENCE | dict.fromkeys(ENDS, ".4g"), output / "osteosarcoma.md")
    print(*result.warnings, sep="\n")
