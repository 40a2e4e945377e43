"""Rough outlines from three generators: rays round blobs, thresholds and watersheds."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchroth.geometry.polygons import resample
from torchroth.imaging import outlines
from torchroth.imaging.filters import gaussian
from torchroth.imaging.refine import VERTICES
from torchroth.imaging.regions import divides, level_lines
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.search import search

SMALLEST = 2.8  # the radius of the smallest blob, in pixels
SPAN = 4.5  # rays run from half a blob's radius to this many times as far
LEVELS = 12
LOCAL = 4  # the reach of a local threshold, in widths of the blur
THINNEST = 1.5  # in pixels
LONGEST = 3.5  # radius over width: a rod 37 times as long as it is wide


def traced_blobs(space: ScaleSpace, quotas: dict[float, int]) -> Tensor:
    """Outlines round so many of the strongest blobs of each radius (Lindeberg 1998)."""
    centres, radii = [], []
    for radius, most in quotas.items():
        planes, stride = space.derivatives(radius / math.sqrt(2), (2, 0), (0, 2))
        response = planes.sum(0) * (1 if space.ridge else -1)
        if space.boundary == "mixed":
            response = response.abs()
        peaks = response == functional.max_pool2d(response[None], 3, 1, 1)[0]
        peaks &= response > (0.02 * response.max()).clamp(min=1e-4)
        rows, columns = peaks.nonzero().T.to(response.dtype)
        best = response[peaks].argsort(descending=True, stable=True)[:most]
        centres.append(torch.complex(columns, rows)[best] * stride)
        radii.append(torch.full_like(rows[best], radius))
    return traced(space, torch.cat(centres), torch.cat(radii))


def traced(
    space: ScaleSpace, centres: Tensor, radii: Tensor, rivals: Tensor | None = None
) -> Tensor:
    """The best outline of about each radius round each centre."""
    if not len(centres):
        return centres[:, None].expand(-1, VERTICES)
    return resample(search(space, centres, (radii / 2).clamp(min=2), SPAN, rivals), VERTICES)


def sizes(space: ScaleSpace, low: float, high: float, per_octave: int) -> list[float]:
    """Radii from `low` to `high`, as far as the picture has room for them."""
    widest = min(space.picture.shape) / 2
    low = min(max(low, SMALLEST), widest)
    steps = math.floor(per_octave * math.log2(max(min(high, widest) / low, 1)))
    return [low * 2 ** (step / per_octave) for step in range(steps + 1)]


def thresholded(space: ScaleSpace, blur: float) -> Tensor:
    """The patches above a ladder of thresholds, of the picture and of its local contrast."""
    plane, stride = space.bodies(max(blur, space.finest))
    local = plane - gaussian(plane, LOCAL * max(blur, space.finest) / stride)
    summit = _ladder(local.cpu().numpy())[-1]
    lines = (
        level_lines(plane.cpu().numpy(), _ladder(plane.cpu().numpy())),
        level_lines(local.cpu().numpy(), summit * np.array([0.07, 0.15, 0.3, 0.5])),
    )
    return _plausible(space, torch.cat(lines) * stride, blur)


def flooded(space: ScaleSpace, blur: float, seeds: Tensor | None = None) -> Tensor:
    """A watershed's basins, and the patches above thresholds in each.

    It floods from the `seeds`, or else from every summit.
    """
    bodies, stride = space.bodies(max(blur, space.finest))
    plane, markers = bodies.cpu().numpy(), None
    if seeds is not None:
        markers = np.zeros(plane.shape, int)
        places = torch.view_as_real(seeds / stride).round().long().cpu().numpy()[:, ::-1]
        markers[tuple(places.clip(0, np.subtract(plane.shape, 1)).T)] = 1 + np.arange(len(seeds))
    floor = plane.min() - np.ptp(plane)
    levels = np.append(_ladder(plane), floor + 0.1 * np.ptp(plane))
    lines = level_lines(np.where(divides(-plane, markers), floor, plane), levels)
    return _plausible(space, lines * stride, blur)


def _ladder(plane: np.ndarray) -> np.ndarray:
    low, high = np.quantile(plane, [0.02, 0.999])
    return np.linspace(low, high, LEVELS + 2)[1:-1]


def _plausible(space: ScaleSpace, found: Tensor, blur: float) -> Tensor:
    """Without the many patches of about the blur's own size, which noise makes."""
    widths, radii = outlines.widths(found), outlines.radii(found)
    fits = (widths > max(THINNEST, 2 * blur)) & (radii < LONGEST * widths)
    return found[fits & (widths < min(space.picture.shape) / 2)].to(space.picture.device)
