"""Pictures of cells whose true boundary, blur and noise are known."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from omegaconf import DictConfig
from scipy import ndimage

from torchroth.cli.config import fit_arguments
from torchroth.experiments.tables import CONVERGENCE, convergence, write_markdown
from torchroth.fitting import fit
from torchroth.imaging.extract import extract

ZOOM = 5  # odd, so that one fine pixel sits on each coarse pixel's centre
STYLES = CONVERGENCE | dict.fromkeys(("radius", "blur", "noise"), "g")
STYLES |= {"band_coverage": ".1%", "band_width": ".2f", "area_coverage": ".0%", "area_bias": "+.1%"}


def cell_outlines(
    rng: np.random.Generator, radius: float, side: int
) -> tuple[list[np.ndarray], int]:
    """A `side` by `side` grid of lumpy ovals as complex outlines, and the picture's width."""
    pitch = 3.2 * radius + 10
    turn = np.linspace(0, 2 * np.pi, 240, endpoint=False)
    outlines = []
    for row, column in np.ndindex(side, side):
        waves = sum(
            size * (rng.normal() * np.cos(k * turn) + rng.normal() * np.sin(k * turn))
            for k, size in ((2, 0.07), (3, 0.025), (4, 0.01))
        )
        centre = pitch * (column + 0.5 + 1j * (row + 0.5)) + complex(*rng.uniform(-1, 1, 2))
        outlines.append(centre + radius * rng.uniform(0.85, 1.15) * np.exp(waves + 1j * turn))
    return outlines, round(side * pitch)


def render(
    outlines: list[np.ndarray],
    width: int,
    rng: np.random.Generator,
    boundary: str = "falling",
    blur: float = 1.0,
    noise: float = 0.05,
) -> np.ndarray:
    """Draw filled or rimmed objects of contrast 1, blur them, then add white noise."""
    axis = (np.arange(width * ZOOM) - ZOOM // 2) / ZOOM
    fine = np.zeros((len(axis), len(axis)))
    for outline in outlines:
        polygon = shapely.Polygon(np.c_[outline.real, outline.imag])
        if boundary.endswith("ridge"):
            polygon = polygon.exterior.buffer(0.75)
        left, top, right, bottom = np.searchsorted(axis, polygon.bounds)
        inside = shapely.contains_xy(polygon, axis[left:right], axis[top:bottom, None])
        fine[top:bottom, left:right][inside] = 1
    picture = fine
    for _ in range(2):  # blur and shrink one axis at a time, which is far cheaper
        picture = ndimage.gaussian_filter1d(picture, blur * ZOOM)
        picture = picture.reshape(len(picture), width, ZOOM).mean(-1).T
    picture /= picture.max() or 1
    sign = 1 if boundary in ("falling", "bright_ridge") else -1
    return sign * picture + noise * rng.normal(size=picture.shape)


def covered(truth: np.ndarray, curve: pd.DataFrame) -> np.ndarray:
    """Whether each true point lies in the band of a fitted curve's `x, y, lo, hi` rows."""
    corners = curve[["x", "y"]].to_numpy()
    ring, points = shapely.LinearRing(corners), shapely.points(truth.real, truth.imag)
    outside = ~shapely.contains(shapely.Polygon(ring), points)
    offset = np.where(outside, 1, -1) * shapely.distance(ring, points)
    along = np.r_[0, np.hypot(*np.diff(corners, axis=0).T).cumsum()]
    place = shapely.line_locate_point(ring, points)
    low, high = (np.interp(place, along, curve[end], period=ring.length) for end in ("lo", "hi"))
    return (low <= offset) & (offset <= high)


def score_case(
    boundary: str, radius: float, blur: float, noise: float, side: int, **fit_options: Any
) -> dict[str, float]:
    """Render `side` by `side` cells, fit them from their centres and compare with the truth."""
    rng = np.random.default_rng(fit_options.get("seed", 0))
    truths, width = cell_outlines(rng, radius, side)
    picture = render(truths, width, rng, boundary, blur, noise)
    centres = {str(i): (z.mean().real, z.mean().imag) for i, z in enumerate(truths)}
    result = fit(extract(picture, name="rendered", centres=centres), **fit_options)
    curves = dict(list(result.curves.groupby("shape")))
    shares = [covered(z, curves[k]).mean() if k in curves else 0 for k, z in zip(centres, truths)]
    areas = np.array([shapely.Polygon(np.c_[z.real, z.imag]).area for z in truths])
    table = result.shapes.set_index("shape").loc[list(centres)]
    return {
        "band_coverage": float(np.mean(shares)),
        "band_width": float((result.curves["hi"] - result.curves["lo"]).mean()),
        "area_coverage": float(((table["area_lo"] <= areas) & (areas <= table["area_hi"])).mean()),
        "area_bias": float((table["area"] / areas).mean() - 1),
    } | convergence(result)


def run(cfg: DictConfig, output: Path) -> None:
    """Write `rendered.csv` and `rendered.md`: the coverage and bias of each case."""
    options: dict[str, Any] = fit_arguments(cfg) | {"progress": False}
    rows = [
        dict(case) | score_case(**case, side=cfg.experiment.side, **options)
        for case in cfg.experiment.cases
    ]
    output.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(output / "rendered.csv", index=False)
    write_markdown(pd.DataFrame(rows), STYLES, output / "rendered.md")
