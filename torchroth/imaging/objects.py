"""The three ways to a picture's outlines: from centres, from rough labels, or unaided.

Each is a `Finder`, which is tried on both polarities of edge before the boundary type is chosen.
"""

from typing import Protocol

import numpy as np
import shapely
import torch
from torch import Tensor

from torchroth.geometry.polygons import resample
from torchroth.imaging import outlines
from torchroth.imaging.detect import detect
from torchroth.imaging.quality import assess
from torchroth.imaging.refine import refine
from torchroth.imaging.regions import label_outlines, level_outlines
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.search import nearest_others, search
from torchroth.settings import ImageSettings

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
        middles = centres + 0.3 * (resample(found, 32).mean(-1) - centres)
        found = search(space, middles, floor, span, rivals, usual)
        found = refine(space, found, 2)
        if not (trial or space.ridge or settings.radius):
            found = _prefer_patches(space, found, centres)
        return found, torch.ones_like(floor)

    return find


def _prefer_patches(space: ScaleSpace, found: Tensor, centres: Tensor) -> Tensor:
    """Swap in a thresholded patch that holds one centre alone, if it follows the edge better.

    Rays from a centre cannot follow a long rod, a crescent or a deep lobe.
    """
    patches = level_outlines(space, 2 * len(centres) + 20)
    polygons = shapely.polygons(torch.view_as_real(patches).cpu().numpy())
    clicks = shapely.STRtree(shapely.points(torch.view_as_real(centres).cpu().numpy()))
    pairs = clicks.query(polygons, "intersects")
    patch, centre = torch.as_tensor(
        pairs[:, np.bincount(pairs[0])[pairs[0]] == 1], device=found.device
    )
    if not len(patch):
        return found
    patches = refine(space, patches[patch], 2, compete=False)
    old, new = assess(space, found[centre]), assess(space, patches)
    # A patch with a waist is more likely two objects, of which only one was pointed out.
    better = new.closed - old.closed > 0.03 + 0.04 * new.dent.clamp(max=2)
    return found.index_put((centre[better],), patches[better])


def from_labels(labels: np.ndarray, device: str | torch.device) -> tuple[list[str], Finder]:
    """Also the labels' names."""
    values = np.unique(labels[labels > 0])
    ranks = np.where(labels > 0, np.searchsorted(values, labels) + 1, 0)
    start = label_outlines(ranks).to(device)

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
