"""How far an estimate lies from the truth. Outlines are complex, and distances are in radii:
a radius is the root mean square distance of the true boundary from its centre."""

import numpy as np
import pandas as pd
import shapely
import torch

from torchroth.experiments.rendered import covered
from torchroth.experiments.simulation_data import Specimen, evenly
from torchroth.geometry.procrustes import centred
from torchroth.registration.polygons import lay_on

STRIDE = 4  # between the true nodes that are scored
MATCHED = 256
REFINEMENTS = 8


def outline_of(curve: pd.DataFrame) -> np.ndarray:
    return curve["x"].to_numpy() + 1j * curve["y"].to_numpy()


def distances(points: np.ndarray, outline: np.ndarray) -> np.ndarray:
    ring = shapely.linearrings(outline.real, outline.imag)
    return shapely.distance(shapely.points(points.real, points.imag), ring)


def errors(truth: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """From each curve to the other, so that neither a short cut nor a detour goes unseen."""
    there, back = distances(evenly(truth, 180), outline), distances(evenly(outline, 180), truth)
    return np.r_[there, back] / evenly(truth).std()


def laid_on(outline: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Procrustes over every starting point: `outline`, matched point for point to `target`."""
    moving, fixed = (torch.from_numpy(evenly(z, MATCHED)) for z in (outline, target))
    starts = torch.arange(MATCHED).double() * 2 * np.pi / MATCHED
    return (fixed.mean() + lay_on(centred(moving), centred(fixed), starts, rescale=True)).numpy()


def laid_closely(outline: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Then refined along the normals, since a wiggle upsets a match by arc length."""
    moving, fixed = laid_on(outline, target), evenly(target)
    inverse_normals = np.sign(1j * (np.roll(fixed, -1) - np.roll(fixed, 1))).conj()
    for _ in range(REFINEMENTS):
        nearest = np.abs(moving[:, None] - fixed).argmin(-1)
        arms, inverse = moving - moving.mean(), inverse_normals[nearest]
        motions = np.column_stack(np.broadcast_arrays(arms, 1j * arms, arms.std(), 1j * arms.std()))
        misses = ((fixed[nearest] - moving) * inverse).real
        step = np.linalg.lstsq((motions * inverse[:, None]).real, misses, rcond=1e-2)[0]
        moving = moving + motions @ step
    return moving


def score_outline(specimen: Specimen, estimate: pd.DataFrame | np.ndarray) -> dict[str, object]:
    """Of a shape with a gap only the gap is scored. A table has a band, and so a coverage."""
    outline = outline_of(estimate) if isinstance(estimate, pd.DataFrame) else estimate
    truth = specimen.truth
    judged = truth[-specimen.hidden :: STRIDE]
    missed = distances(judged, outline) / truth.std() if specimen.hidden else errors(truth, outline)
    row = {"target": "gap" if specimen.hidden else "outline", "error": missed.mean()}
    return row | _band_scores(judged, estimate, truth.std())


def score_central(truth: np.ndarray, estimate: pd.DataFrame | np.ndarray) -> dict[str, object]:
    """A central shape has no pose of its own, so the truth is first laid on the estimate."""
    outline = outline_of(estimate) if isinstance(estimate, pd.DataFrame) else estimate
    truth = laid_closely(truth, outline)
    missed = errors(truth, outline)
    row = {"target": "central", "error": missed.mean(), "worst_error": missed.max()}
    return row | _band_scores(truth, estimate, truth.std())


def _band_scores(
    judged: np.ndarray, estimate: pd.DataFrame | np.ndarray, radius: float
) -> dict[str, float]:
    if not isinstance(estimate, pd.DataFrame):
        return {}
    width = (estimate["hi"] - estimate["lo"]).mean() / radius
    return {"coverage": covered(judged, estimate).mean(), "band_width": width}
