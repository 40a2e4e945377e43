"""Outlines in degrees of longitude and latitude, which are not lengths."""

import re
from collections.abc import Sequence

import numpy as np

from torchroth.data.batch import Cloud

# WGS 84, NAD27, NAD83, ETRS89, GDA94 and GDA2020, by OGC's names or their EPSG numbers.
_GEOGRAPHIC = re.compile(r"(?i)CRS:?(84|83|27)|\b(4326|4979|4267|4269|4258|4283|7844)\b|^GEOGC")
_WIDEST_USUAL = 5  # degrees; outlines in pixels or micrometres are wider, and not negative


def mention_degrees(system: str, clouds: Sequence[Cloud], where: str, notices: list[str]) -> None:
    """`system` is how the file names its coordinates; if it does not, their values are judged."""
    if _GEOGRAPHIC.search(system) if system else _look_geographic(clouds):
        notices.append(
            f"{where}: {'is' if system else 'may be'} in degrees of longitude and latitude, which "
            "distort shapes and areas. Save it in a projected system."
        )


def _look_geographic(clouds: Sequence[Cloud]) -> bool:
    outlines = [cloud.points for cloud in clouds if len(cloud.points)]
    if not outlines or not all((np.abs(points) <= (180, 90)).all() for points in outlines):
        return False
    points = np.vstack(outlines)
    width = np.median([np.ptp(each, axis=0).max() for each in outlines])
    is_off_origin = np.abs(points.mean(axis=0)).max() > width
    return bool(
        (points % 1).any() and is_off_origin and (width < _WIDEST_USUAL or points.min() < -1)
    )
