"""The three ways to a picture's outlines: from centres, from rough labels, or unaided.

Each is a `Finder`, which is tried on both polarities of edge before the boundary type is chosen.
"""

from typing import Protocol

import numpy as np
import torch
from skimage import measure
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.detect import detect
from torchroth.imaging.refine import VERTICES, refine
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.search import nearest_others, search
from torchroth.imaging.settings import ImageSettings

TRIAL_BLOBS = 40  # of each size, to choose the boundary type
PIXELS_PER_BLOB = 500


class Finder(Protocol):
    def __call__(self, space: ScaleSpace, trial: bool) -> tuple[Tensor, Tensor]:
        """Outlines, and the weight of each one's vote. A `trial` may stop at the clearest."""


def from_centres(centres: Tensor, settings: ImageSettings) -> Finder:
    rivals = centres[nearest_others(centres, 8)]

    def find(space: ScaleSpace, trial: bool) -> tuple[Tensor, Tensor]:
        smallest, span = 2.0, max(space.picture.shape) / 3
        if settings.radius:
            smallest, span = max(settings.radius / 3, 1.5), 9
        floor = torch.full_like(centres.real, smallest)
        found = search(space, centres, floor, span, rivals)
        # Look again from nearer the middle, now knowing the usual size.
        usual = settings.radius or float(outlines.radii(found).median())
        middles = centres + SHIFT * (outlines.resample(found, 32).mean(-1) - centres)
        found = search(space, middles, floor, span, rivals, usual)
        return refine(space, found, ROUNDS), torch.ones_like(floor)

    return find


SHIFT = 0.3
ROUNDS = 2


def from_labels(labels: np.ndarray, device: str | torch.device) -> tuple[list[str], Finder]:
    """Also the labels' names. Of a label in several pieces, the longest outline is taken."""
    values = np.unique(labels[labels > 0])
    ranks = np.where(labels > 0, np.searchsorted(values, labels) + 1, 0)
    rough = []
    for region in measure.regionprops(ranks):
        rows, columns = max(measure.find_contours(np.pad(region.image, 1), 0.5), key=len).T
        ring = columns + region.bbox[1] - 1 + 1j * (rows + region.bbox[0] - 1)
        if (ring[:-1].conj() * ring[1:]).imag.sum() < 0:
            ring = ring[::-1].copy()
        rough.append(outlines.resample(torch.from_numpy(ring)[None], VERTICES))
    start = torch.cat(rough).to(torch.complex64).to(device)

    def find(space: ScaleSpace, trial: bool) -> tuple[Tensor, Tensor]:
        return refine(space, start, 3), torch.ones_like(start.real[:, 0])

    return [str(int(value)) for value in values], find


def unaided(settings: ImageSettings) -> Finder:
    def find(space: ScaleSpace, trial: bool) -> tuple[Tensor, Tensor]:
        most = TRIAL_BLOBS if trial else max(300, space.picture.numel() // PIXELS_PER_BLOB)
        shapes, trust = detect(space, settings.radius, settings.threshold, most)
        if trial or not len(shapes):
            return shapes, trust
        middles = shapes.mean(-1)
        order = (middles.imag.round() * space.picture.shape[1] + middles.real).argsort()
        return refine(space, shapes[order], 1), trust[order]

    return find
