"""Which picture, and which plane of it, an outline lies on."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np

from torchroth.data.batch import Cloud

_LAST_PLANE = 2**31 - 2  # ImageJ and QuPath count planes in 32 bits


def position(cloud: Cloud, axis: str) -> int | None:
    """The shape's `frame`, `slice` or `layer`, if that is a whole number from 0."""
    value = cloud.attributes.get(axis)
    if isinstance(value, Real) and 0 <= float(value) <= _LAST_PLANE and not float(value) % 1:
        return int(float(value))
    return None


def plane(cloud: Cloud) -> tuple[int, int]:
    """The frame and the slice. Layers of masks count as slices."""
    return position(cloud, "frame") or 0, position(cloud, "slice") or position(cloud, "layer") or 0


def stack_names(
    clouds: Iterable[Cloud], images: Mapping[str, np.ndarray]
) -> dict[str | None, str | None]:
    """For each `Cloud.image`, the stack that it is a page of, or else itself."""
    names: dict[str | None, str | None] = {}
    pages: dict[str, dict[str, Cloud]] = defaultdict(dict)
    for cloud in clouds:
        names[cloud.image] = cloud.image
        image = cloud.image or ""
        stack, _, page = image.rpartition("/")
        is_page = "label" in cloud.attributes and "label" not in cloud.implied
        if image in images and page.isdecimal() and is_page:
            series = position(cloud, "series")
            pages[stack if series is None else f"{stack}_series{series}"][image] = cloud
    for stack, members in pages.items():
        is_one_size = len({images[page].shape[:2] for page in members}) == 1
        if is_one_size and len(set(map(plane, members.values()))) == len(members):
            names.update(dict.fromkeys(members, stack))
    return names
