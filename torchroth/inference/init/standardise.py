"""Check a cloud once, and put it in a frame where its radius is about one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError

MIN_POINTS = 5
COLLINEAR = 1e-3  # width over length


@dataclass(frozen=True, eq=False)
class Standard:
    """A cloud as complex numbers: the physical position is `centre + size * points`.

    `normals` are unit numbers, and like `noise` zero where unknown. `start` is a curve that is
    already known to fit.
    """

    points: np.ndarray
    normals: np.ndarray
    centre: complex
    size: float
    complete: bool
    noise: float = 0.0
    noise_is_exact: bool = False
    ordered: bool | None = None
    start: np.ndarray | None = None
    name: str = ""
    landmarks: Mapping[str, complex] = field(default_factory=dict)

    def subset(self, kept: np.ndarray) -> "Standard":
        return replace(self, points=self.points[kept], normals=self.normals[kept])


def evenly(count: int, kept: int) -> np.ndarray:
    """At most `kept` of `count` indices, spread evenly."""
    return np.arange(min(kept, count)) * count // min(kept, count)


def standardise(cloud: Cloud) -> Standard:
    """Raises TorchrothError, with the reason, for a cloud that cannot be fitted."""
    if cloud.problem:
        raise TorchrothError(cloud.problem)
    bad = ~np.isfinite(cloud.points).all(axis=-1)
    if bad.any():
        raise TorchrothError(f"point {bad.argmax() + 1} has a coordinate that is NaN or infinite")
    width, height = cloud.pixel_size
    points = cloud.points[:, 0] * width + 1j * cloud.points[:, 1] * height
    distinct = np.sort(np.unique(points, return_index=True)[1])
    if len(distinct) < (3 if cloud.complete else MIN_POINTS):
        raise TorchrothError(
            f"too few points: {len(distinct)} distinct, and {MIN_POINTS} are needed "
            "(if they are corners, set kind=polygons)"
        )
    points = points[distinct]

    away = np.abs(points - complex(np.median(points.real), np.median(points.imag)))
    near = points[(away <= 6 * np.median(away)) | cloud.complete]  # no stray point sets the frame
    centre = near.mean()
    reach = np.abs(near - centre).max()
    spread = np.linalg.svdvals(np.stack([(near - centre).real, (near - centre).imag]) / reach)
    if spread[1] < COLLINEAR * spread[0]:
        raise TorchrothError("the points are collinear: they enclose no area")
    size = float(reach * np.sqrt((spread**2).sum() / len(near)))

    normals = np.broadcast_to(0j, len(points))
    if cloud.angles is not None:
        normals = normals.copy()
        known = np.isfinite(cloud.angles[distinct])
        angles = cloud.angles[distinct][known]
        stretched = np.cos(angles) / width + 1j * np.sin(angles) / height
        normals[known] = stretched / np.abs(stretched)
    noise = (cloud.noise or 0.0) * (width * height) ** 0.5 / size
    ordered = True if cloud.complete and cloud.ordered is None else cloud.ordered
    landmarks = {
        name: complex(x * width + 1j * y * height - centre) / size
        for name, (x, y) in cloud.landmarks.items()
    }
    found = Standard((points - centre) / size, normals, complex(centre), size, cloud.complete)
    return replace(found, noise=noise, ordered=ordered, name=cloud.name, landmarks=landmarks)
