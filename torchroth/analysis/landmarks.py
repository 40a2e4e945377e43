"""Landmarks on every shape: those that were given, and those that the alignment finds."""

import math

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy import special
from torch import Tensor

from torchroth.analysis.bands import LEVEL, points_at, trace
from torchroth.data.batch import Cloud, PointBatch
from torchroth.inference.setup.landmarks import Landmarks
from torchroth.posterior.shapes import Fitted
from torchroth.registration.placements import wrapped

PARTS = ("x", "y", "lo", "hi")
COLUMNS = ["shape", "landmark", "x", "y", "given", "lo", "hi"]
QUANTILES = (np.arange(400) + 0.5) / 400


def found_landmarks(
    means: Tensor, members: list[Fitted], clouds: list[Cloud], landmarks: Landmarks
) -> np.ndarray:
    """`(shapes, landmarks, PARTS)` from each shape's whole mean curve, in the input's units."""
    own_t = np.array([member.placement.own_t(landmarks.places) for member in members])
    points = points_at(means, torch.from_numpy(own_t)).numpy()
    speeds = trace(means, 4 * means.shape[-1], derivative=1).abs().mean(-1).numpy()
    errors = landmarks.scales[:, None] * special.stdtrit(landmarks.freedoms[:, None], QUANTILES)
    found = []
    for member, cloud, point, speed in zip(members, clouds, points, speeds):
        width, height = cloud.pixel_size
        point = member.centre + member.size * point
        ends = _interval(member, landmarks, errors) * speed * member.size / width
        found.append(np.column_stack([point.real / width, point.imag / height, ends]))
    return np.array(found)


def with_landmarks(posterior: xr.Dataset, found: np.ndarray, landmarks: Landmarks) -> xr.Dataset:
    each = {"place": landmarks.places, "scale": landmarks.scales, "freedom": landmarks.freedoms}
    variables: dict[str, tuple] = {f"landmark_{k}": ("landmark", v) for k, v in each.items()}
    for name, values in zip(PARTS, np.moveaxis(found, -1, 0)):
        variables[f"landmark_{name}"] = ("shape", "landmark"), values
    variables["landmark_given"] = ("shape", "landmark"), landmarks.used.astype(np.int8)
    variables["landmark_misplaced"] = (), landmarks.misplaced
    return posterior.assign_coords(landmark=np.array(landmarks.names, object)).assign(variables)


def stored_landmarks(posterior: xr.Dataset) -> Landmarks | None:
    """As `with_landmarks` left them."""
    if "landmark" not in posterior.sizes:
        return None
    names = ("place", "scale", "freedom", "given")
    places, scales, freedoms, used = (posterior[f"landmark_{name}"].values for name in names)
    labels = tuple(map(str, posterior["landmark"].values))
    return Landmarks(labels, places, scales, freedoms, used, float(posterior["landmark_misplaced"]))


def landmark_table(posterior: xr.Dataset, batch: PointBatch) -> pd.DataFrame:
    """Shapes that were not aligned to others have only those that they were given."""
    landmarks = stored_landmarks(posterior)
    fitted = {}
    if landmarks is not None:
        found = np.stack([posterior[f"landmark_{name}"].values for name in PARTS], -1)
        fitted = dict(zip(posterior["shape"].values, zip(found, landmarks.used)))
    rows = []
    for cloud in batch.clouds:
        given = {name: (*xy, True, 0.0, 0.0) for name, xy in cloud.landmarks.items()}
        if landmarks is not None and cloud.name in fitted:
            each = zip(landmarks.names, *fitted[cloud.name])
            given = {
                name: given[name] if used else (x, y, False, low, high)
                for name, (x, y, low, high), used in each
            }
        rows += [(cloud.name, name, *values) for name, values in given.items()]
    return pd.DataFrame(rows, columns=COLUMNS)


def _interval(member: Fitted, landmarks: Landmarks, errors: np.ndarray) -> np.ndarray:
    """`(landmarks, 2)` in t: of the error of finding each, mixed over the shape's placements. What
    probability those leave over could be anywhere."""
    places = landmarks.places
    trust = 1.0 if member.has_landmarks else 1 - landmarks.misplaced
    first = member.placement.own_t(places)
    centres = [torch.from_numpy(each.own_t(places) - first) for each in member.placements]
    values = [wrapped(centre).numpy()[:, None] + errors for centre in centres]
    values.append(np.broadcast_to(math.pi * (2 * QUANTILES - 1), errors.shape))
    shares = [trust * placement.probability for placement in member.placements]
    weights = np.repeat([*shares, max(1 - sum(shares), 0)], len(QUANTILES))
    levels = (1 - LEVEL) / 2, (1 + LEVEL) / 2
    ends = np.quantile(np.hstack(values), levels, -1, method="inverted_cdf", weights=weights)
    return ends.T.clip(-math.pi, math.pi)
