"""One of the report's figures, through pyplot."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from torchroth._util.text import listing
from torchroth.analysis.record import FitRecord
from torchroth.errors import TorchrothError
from torchroth.output.figures.correspondence import draw_correspondence
from torchroth.output.figures.fits import draw_gallery, draw_overlay
from torchroth.output.figures.levels import draw_levels
from torchroth.output.figures.population import draw_aligned, draw_quantiles, draw_variation
from torchroth.output.figures.traces import draw_traces
from torchroth.output.tables import PopulationTables

_OF_A_POPULATION = {
    "aligned": draw_aligned,
    "correspondence": draw_correspondence,
    "quantiles": draw_quantiles,
    "variation": draw_variation,
}
KINDS = ("fits", "overlay", "levels", *_OF_A_POPULATION, "traces")


def plot(
    result: FitRecord, kind: str | None, shapes: str | Sequence[str] | None, image: str | None
) -> Figure:
    pictures = list(result.batch.images)
    if kind is None:
        kind = "overlay" if image is not None or (pictures and shapes is None) else "fits"
    if kind not in KINDS:
        raise TorchrothError(f"There is no plot {kind!r}; use {', '.join(KINDS)}.")
    if (shapes is not None and kind not in ("fits", "levels")) or (
        image is not None and kind != "overlay"
    ):
        raise TorchrothError('`shapes` goes with "fits" or "levels", and `image` with "overlay".')
    if kind in ("fits", "levels"):
        known = list(result.shapes["shape"])
        names = None if shapes is None else _checked(shapes, known, "shape")
        return (draw_gallery if kind == "fits" else draw_levels)(plt.figure(), result, names)
    if kind == "overlay":
        if not pictures:
            raise TorchrothError("There is no picture to overlay: the input held only points.")
        (picture,) = _checked(image or pictures[0], pictures, "picture")
        return draw_overlay(plt.figure(), result, picture)
    if kind == "traces":
        if result.approximate:
            raise TorchrothError('There are no traces: sampler="map" runs no chains.')
        return draw_traces(plt.figure(), result)
    if result.population is None:
        raise TorchrothError(f"The plot {kind!r} needs a population, and shapes were fitted alone.")
    return _OF_A_POPULATION[kind](plt.figure(), result, PopulationTables.of(result.population))


def _checked(given: str | Sequence[str], known: list[str], noun: str) -> list[str]:
    names = [str(given)] if isinstance(given, str | int) else [str(name) for name in given]
    unknown = [name for name in names if name not in known]
    if unknown or not names:
        raise TorchrothError(f"There is no {noun} {listing(unknown)!r}; use {listing(known)}.")
    return names
