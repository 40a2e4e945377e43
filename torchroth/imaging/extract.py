"""From a picture to one cloud of boundary points for each object."""

import numpy as np
import torch
from scipy import ndimage
from skimage import feature, filters, measure

from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.imaging import outlines
from torchroth.imaging.filters import ScaleSpace
from torchroth.imaging.refine import refine
from torchroth.imaging.search import nearest_others, search
from torchroth.imaging.settings import BOUNDARIES, ImageSettings


def extract(
    picture: np.ndarray,
    *,
    name: str,
    centres: dict[str, tuple[float, float]] | None = None,
    labels: np.ndarray | None = None,
    settings: ImageSettings = ImageSettings(),  # noqa: B008
    device: str | torch.device = "cpu",
) -> PointBatch:
    """Find the boundary points of every object in a grey `(rows, columns)` picture."""
    if not np.ptp(picture) > 0:
        raise TorchrothError(f"{name}: the picture is blank. Try another channel or page.")
    scaled = (picture - picture.min()) / np.ptp(picture)
    space = ScaleSpace(torch.tensor(scaled, dtype=torch.float32, device=device), 1.0, 1 / 16)
    if labels is not None:
        centres = {str(r.label): r.centroid[::-1] for r in measure.regionprops(labels)}
    if centres is None:
        depth = ndimage.distance_transform_edt(scaled > filters.threshold_otsu(scaled))
        peaks = feature.peak_local_max(filters.gaussian(depth, 2), 5)
        centres = {str(i + 1): (x, y) for i, (y, x) in enumerate(peaks)}
    if not centres:
        raise TorchrothError(f"{name}: no object was found. Try giving centres.")
    at = torch.tensor([complex(*c) for c in centres.values()], device=device)
    tried = {}
    for kind in BOUNDARIES if settings.boundary == "auto" else (settings.boundary,):
        rivals = at[nearest_others(at, 8)]
        found = search(space, kind, at, torch.full_like(at.real, 2), 40, rivals)
        found = refine(space, kind, found, 2)
        levels = space.levels(outlines.radii(found))
        strength = space.across(kind, levels, found, outlines.normals(found)).real.mean()
        tried[kind] = (float(strength), found)
    kind = max(tried, key=lambda k: tried[k][0])
    found = tried[kind][1]
    clouds = [
        Cloud(
            key,
            torch.view_as_real(z[::2]).double().numpy(),
            n[::2].angle().double().numpy(),
            image=name,
            pixel_centred=True,
        )
        for key, z, n in zip(centres, found.cpu(), outlines.normals(found).cpu())
    ]
    return PointBatch(tuple(clouds), {name: picture}, (f"{name}: boundary type {kind}.",))
