"""Rough outlines of regions of pixels. Unlike a search along rays, these may have any shape."""

import numpy as np
import torch
from skimage import filters, measure
from torch import Tensor

from torchroth.geometry.polygons import resample
from torchroth.imaging.filters import gaussian
from torchroth.imaging.refine import VERTICES
from torchroth.imaging.scales import ScaleSpace


def label_outlines(labels: np.ndarray) -> Tensor:
    """One outline for each label, in order. Of a label in pieces, the longest is taken."""
    rough = [torch.empty(0, VERTICES, dtype=torch.complex128)]
    for region in measure.regionprops(labels):
        rows, columns = max(measure.find_contours(np.pad(region.image, 1), 0.5), key=len).T
        ring = columns + region.bbox[1] - 1 + 1j * (rows + region.bbox[0] - 1)
        if (ring[:-1].conj() * ring[1:]).imag.sum() < 0:
            ring = ring[::-1].copy()
        rough.append(resample(torch.from_numpy(ring)[None], VERTICES))
    return torch.cat(rough).to(torch.complex64)


def level_outlines(space: ScaleSpace, most: int) -> Tensor:
    """The `most` largest patches on the objects' side of Otsu's threshold, clear of the border."""
    blurred = gaussian(space.toned, space.finest).cpu().numpy()
    patches = measure.label(blurred > filters.threshold_otsu(blurred), connectivity=1)
    areas = np.bincount(patches.ravel())
    areas[np.r_[0, patches[0], patches[-1], patches[:, 0], patches[:, -1]]] = 0
    wanted = np.argsort(-areas, kind="stable")[: min(most, (areas >= 30).sum())]
    return label_outlines(patches * np.isin(patches, wanted)).to(space.picture.device)
