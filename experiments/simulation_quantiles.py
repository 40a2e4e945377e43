"""Do a population's 5% and 95% quantiles hold nine tenths of new shapes' boundary?"""

from typing import Any

import numpy as np
import shapely

from torchroth.data.batch import Cloud, PointBatch
from torchroth.experiments import groups_data as data
from torchroth.experiments.groups_settings import quiet_fit
from torchroth.experiments.simulation_data import draw_specimen
from torchroth.experiments.simulation_scores import laid_closely, outline_of
from torchroth.experiments.tables import population_rhat

NEW_SHAPES, VERTICES = 100, 120


def score_quantiles(
    family: str, count: int, rng: np.random.Generator, **fitting: Any
) -> dict[str, float]:
    """The shapes are traced without error."""
    outlines = [
        data.posed(data.pear(data.wobble(0.04, rng)), rng)
        if family == "pear"
        else draw_specimen("", family, rng, 10, 0.0).truth
        for _ in range(count + NEW_SHAPES)
    ]
    traces = (z[:: len(z) // VERTICES] for z in outlines[:count])
    clouds = (Cloud(str(i), np.column_stack([z.real, z.imag])) for i, z in enumerate(traces))
    result = quiet_fit(PointBatch(tuple(clouds)), **fitting)
    assert result.population is not None
    inner, outer = shapely.make_valid(shapely.polygons(result.population.quantiles([0.05, 0.95])))
    central = outline_of(result.population.central())
    laid = np.concatenate([laid_closely(z, central) for z in outlines[count:]])
    held = shapely.contains_xy(outer, laid.real, laid.imag)
    held &= ~shapely.contains_xy(inner, laid.real, laid.imag)
    return {"held": held.mean(), "rhat": population_rhat(result)}
