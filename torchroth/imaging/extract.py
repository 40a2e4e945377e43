"""From a picture to one cloud of boundary points for each object."""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.imaging import objects
from torchroth.imaging.boundary import choose_boundary, describe_edge
from torchroth.imaging.points import FEWEST, read_boundary, roughness, thin
from torchroth.imaging.quality import assess
from torchroth.imaging.scales import ScaleSpace
from torchroth.settings import ImageSettings

CUT = "cut by the image border"
PARTLY_SEEN = "under half of the boundary is visible"
TOO_SMALL = "too small for its blur: the band may be too narrow"
SMALLEST_PICTURE = 8
SPARSE = 48  # fewer points than this cannot tell their own noise
ABOVE_NOISE = 2.3  # a closed path through pure noise stays below this
DESCRIPTIONS = {
    "rising": "brightness rises on the way out",
    "falling": "brightness falls on the way out",
    "bright_ridge": "a bright rim",
    "dark_ridge": "a dark rim",
}


def extract(
    picture: np.ndarray,
    *,
    name: str,
    centres: dict[str, tuple[float, float]] | None = None,
    labels: np.ndarray | None = None,
    settings: ImageSettings | None = None,
    device: str | torch.device = "cpu",
) -> PointBatch:
    """Find the boundary points of the objects in a grey picture.

    Args:
        picture: `(rows, columns)` brightness in any units.
        name: The picture's name in messages and in the batch.
        centres: An `(x, y)` inside each object, by its name.
        labels: A rough label image to refine, with 0 as background. With neither this nor
            `centres`, objects are detected and numbered from the top.

    Returns:
        A cloud for each object, with its points in boundary order.

    Raises:
        TorchrothError: The picture is blank or unusable, or no object is found in it.
    """
    settings = settings or ImageSettings()
    picture, notices = _usable(np.asarray(picture, float), name)
    pixels = torch.tensor((picture - picture.min()) / np.ptp(picture), dtype=torch.float32)
    names, find = _finder(picture.shape, name, centres, labels, settings, device)
    space, shapes = _trace(pixels.to(device), find, settings)
    names = names or [str(number + 1) for number in range(len(shapes))]
    found = dict(zip(names, _clouds(space, shapes, names, name, settings))) if len(shapes) else {}
    if centres is None and labels is None:
        usable = [cloud for cloud in found.values() if not cloud.problem]
        found = {str(n): replace(cloud, name=str(n)) for n, cloud in enumerate(usable, 1)}
    if all(cloud.problem for cloud in found.values()):
        where = "was found" if centres is None and labels is None else "has a visible boundary"
        raise TorchrothError(
            f"{name}: no object {where}. Try image.radius (the objects' radius in pixels), "
            "image.boundary, a larger image.smoothing, a lower image.threshold or other centres."
        )
    outside = "the centre lies outside the picture"
    clouds = [found.get(key) or _lost(key, name, outside) for key in centres or found]
    how = "chosen from the picture" if settings.boundary == "auto" else "as set"
    notices.append(
        f"{name}: boundary type {space.boundary} ({DESCRIPTIONS[space.boundary]}), {how}; "
        f"smoothing {space.finest:.1f} px; "
        f"{sum(not cloud.problem for cloud in clouds)} outlined."
    )
    return PointBatch(tuple(clouds), {name: picture}, tuple(notices))


def _usable(picture: np.ndarray, name: str) -> tuple[np.ndarray, list[str]]:
    if picture.ndim != 2 or min(picture.shape) < SMALLEST_PICTURE:
        raise TorchrothError(
            f"{name}: a picture needs one channel and at least {SMALLEST_PICTURE} rows and "
            f"columns, but its shape is {picture.shape}."
        )
    missing = ~np.isfinite(picture)
    if missing.all() or not np.ptp(picture[~missing]):
        raise TorchrothError(
            f"{name}: the picture is blank: every pixel has the same value. "
            "Try another channel or page."
        )
    if not missing.any():
        return picture, []
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    notice = f"{name}: {missing.sum()} pixels are not finite and took their neighbours' values."
    return picture[tuple(nearest)], [notice]


def _finder(
    shape: tuple[int, ...],
    name: str,
    centres: dict[str, tuple[float, float]] | None,
    labels: np.ndarray | None,
    settings: ImageSettings,
    device: str | torch.device,
) -> tuple[list[str], objects.Finder]:
    """The names of the objects that were pointed out, and the way to their outlines."""
    if centres is not None and labels is not None:
        raise TorchrothError(f"{name}: give either centres or labels, not both.")
    rows, columns = shape
    if labels is not None:
        if labels.shape != shape:
            raise TorchrothError(f"{name}: the picture is {shape} but its labels {labels.shape}.")
        if not (labels > 0).any():
            raise TorchrothError(f"{name}: its label image holds no object.")
        return objects.from_labels(labels, device)
    if centres is None:
        return [], objects.unaided(settings)
    inside = {
        key: complex(x, y)
        for key, (x, y) in centres.items()
        if -1 <= x <= columns and -1 <= y <= rows
    }
    if not inside:
        raise TorchrothError(
            f"{name}: no centre lies in the picture, which is {columns} pixels wide (x) and "
            f"{rows} high (y). Centres are in pixels."
        )
    places = torch.tensor(list(inside.values()), dtype=torch.complex64, device=device)
    return list(inside), objects.from_centres(places, settings)


def _trace(
    pixels: Tensor, find: objects.Finder, settings: ImageSettings
) -> tuple[ScaleSpace, Tensor]:
    boundary, spaces = settings.boundary, {}
    if boundary == "auto":
        spaces = {key: ScaleSpace(pixels, key, settings.smoothing) for key in ("rising", "falling")}
        edges = (describe_edge(space, *find(space, trial=True)) for space in spaces.values())
        boundary = choose_boundary(*edges)
    space = spaces.get(boundary) or ScaleSpace(pixels, boundary, settings.smoothing)
    return space, find(space, trial=False)[0]


def _clouds(
    space: ScaleSpace, shapes: Tensor, names: list[str], image: str, settings: ImageSettings
) -> list[Cloud]:
    quality = assess(space, shapes)
    floor = (settings.threshold or 0.04) * quality.strength.quantile(0.75)
    present = (quality.strength > (ABOVE_NOISE * quality.noise).maximum(floor)) & (
        quality.closed > 0.3
    )
    readings = read_boundary(space, shapes)
    cut = ~space.holds(readings.points, -0.5).all(-1)
    clouds, scatters = [], []
    columns = (part.cpu() for part in (*readings, present, cut))
    for name, points, angles, supported, step, is_present, is_cut in zip(names, *columns):
        if not is_present or supported.float().mean() < 0.1:
            clouds.append(_lost(name, image, f"no {space.boundary} boundary was found here"))
            continue
        index = thin(supported, float(step))
        if len(index) < SPARSE:
            scatters.append(roughness(points, angles, index))
        flags = {CUT: is_cut, PARTLY_SEEN: supported.float().mean() < 0.5}
        flags[TOO_SMALL] = len(points) < 0.85 * FEWEST * step
        clouds.append(
            Cloud(
                name,
                torch.view_as_real(points[index]).double().numpy(),
                angles[index].double().numpy(),
                image=image,
                pixel_centred=True,
                flags=tuple(flag for flag, holds in flags.items() if holds),
            )
        )
    # A curve could pass through all of a small object's points, and take their errors for shape.
    known = [scatter for scatter in scatters if scatter > 0]
    noise = float(np.median(known)) if known else None
    return [replace(c, noise=noise) if 0 < len(c.points) < SPARSE else c for c in clouds]


def _lost(name: str, image: str, problem: str) -> Cloud:
    return Cloud(name, np.empty((0, 2)), image=image, pixel_centred=True, problem=problem)
