"""From boundary readings to the clouds that are fitted."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchroth.data.batch import Cloud
from torchroth.imaging.evidence import Traits
from torchroth.imaging.points import FEWEST, Readings, roughness, thin
from torchroth.imaging.scales import ScaleSpace

CUT = "cut by the image border"
PARTLY_SEEN = "under half of the boundary is visible"
TOO_SMALL = "too small for its blur: the band may be too narrow"
SPARSE = 48  # fewer points than this cannot tell their own noise
ABOVE_NOISE = 2.3  # a closed path through pure noise stays below this
FAINTEST = 0.04  # of the clear boundaries' strength, unless `ImageSettings.threshold` is set
GAP = 2.5  # this many usual steps between two points is a missing arc


def visible(traits: Traits, threshold: float | None) -> Tensor:
    """Whether each outline has any boundary to read."""
    floor = (threshold or FAINTEST) * traits.strength.quantile(0.75)
    return traits.strength > (ABOVE_NOISE * traits.noise).maximum(floor)


def to_clouds(
    space: ScaleSpace, readings: Readings, values: dict[str, Tensor], names: list[str], image: str
) -> list[Cloud]:
    cut = ~space.holds(readings.points, -0.5).all(-1)
    clouds, scatters = [], []
    columns = (readings.points, readings.angles, readings.supported, readings.steps)
    for name, points, angles, supported, step, is_cut, *own in zip(
        names, *(part.cpu() for part in (*columns, cut, *values.values()))
    ):
        share = supported.float().mean()
        if share < 0.1:
            clouds.append(lost(name, image, f"no {space.boundary} boundary was found here"))
            continue
        index = thin(supported, float(step))
        if len(index) < SPARSE:
            scatters.append(roughness(points, index))
        strides = (index.roll(-1) - index) % len(points)
        flags = {CUT: is_cut, PARTLY_SEEN: share < 0.5}
        flags[TOO_SMALL] = len(points) < 0.85 * FEWEST * step
        clouds.append(
            Cloud(
                name,
                torch.view_as_real(points[index]).double().numpy(),
                angles[index].double().numpy(),
                image=image,
                pixel_centred=True,
                flags=tuple(flag for flag, holds in flags.items() if holds),
                ordered=True,
                breaks=tuple(np.flatnonzero(strides > GAP * supported.sum() / len(index)).tolist()),
                attributes={key: round(float(value), 3) for key, value in zip(values, own)},
            )
        )
    # A curve could pass through all of a small object's points, and take their errors for shape.
    known = [scatter for scatter in scatters if scatter > 0]
    noise = float(np.median(known)) if known else None
    return [replace(c, noise=noise) if 0 < len(c.points) < SPARSE else c for c in clouds]


def lost(name: str, image: str, problem: str) -> Cloud:
    return Cloud(name, np.empty((0, 2)), image=image, pixel_centred=True, problem=problem)
