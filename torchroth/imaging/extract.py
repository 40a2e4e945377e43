"""From a picture to one cloud of boundary points for each object."""

import numpy as np
import torch
from skimage import measure as regions

from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.imaging import detect, outlines, points
from torchroth.imaging.boundary import choose_boundary, describe_edge
from torchroth.imaging.clicks import trace
from torchroth.imaging.refine import refine
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.settings import ImageSettings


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
    scaled = torch.tensor(
        (picture - picture.min()) / np.ptp(picture), dtype=torch.float32, device=device
    )
    if labels is not None:
        centres = {str(r.label): r.centroid[::-1] for r in regions.regionprops(labels)}

    def find(kind, most):
        space = ScaleSpace(scaled, kind, settings.smoothing)
        if centres:
            at = torch.tensor([complex(*c) for c in centres.values()], device=device)
            return space, trace(space, at, settings.radius), torch.ones_like(at.real)
        shapes, quality = detect.select(
            space, detect.candidates(space, settings.radius, most), settings.threshold
        )
        return space, shapes, quality**3 * outlines.radii(shapes)

    kind = settings.boundary
    if kind == "auto":
        from torchroth.imaging.boundary import Edge

        tried = [find(k, 40) for k in ("rising", "falling")]
        kind = choose_boundary(*(describe_edge(*t) if len(t[1]) else Edge(0, 0, 0) for t in tried))
    space, shapes, _ = find(kind, detect.PER_SCALE)
    if not len(shapes):
        raise TorchrothError(f"{name}: no object was found. Try giving centres.")
    if not centres:
        shapes = refine(space, shapes, 1)
    names = list(centres) if centres else [str(i + 1) for i in range(len(shapes))]
    found = points.measure(space, shapes)
    steps = found.spacing * points.DENSE / outlines.perimeters(shapes)
    clouds = []
    for key, z, angles, supported, step in zip(
        names, *(t.cpu() for t in found[:3]), steps.tolist()
    ):
        index = points.thin(supported, step)
        clouds.append(
            Cloud(
                key,
                torch.view_as_real(z[index]).double().numpy(),
                angles[index].double().numpy(),
                image=name,
                pixel_centred=True,
            )
        )
    global DEBUG
    DEBUG = shapes
    return PointBatch(tuple(clouds), {name: picture}, (f"{name}: boundary type {kind}.",))
