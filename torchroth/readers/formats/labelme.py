"""LabelMe's JSON for one picture."""

import base64
import io
from dataclasses import replace
from typing import Any

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.curves import RING_POINTS, ellipse
from torchroth.readers.formats.coco import mask_cloud
from torchroth.readers.formats.documents import (
    MALFORMED,
    get,
    label,
    members,
    positions,
    scalars,
    stated_size,
)
from torchroth.readers.pictures.pages import open_image
from torchroth.readers.polygons import at_border, polygon_cloud, unusable

_WITHOUT_AREA = ("point", "points", "line", "linestrip")


def is_labelme(document: Any) -> bool:
    return isinstance(get(document, "shapes"), list) and (
        "imagePath" in document or any(get(shape, "points") for shape in document["shapes"])
    )


def read_labelme(document: Any, where: str, notices: list[str]) -> list[Cloud]:
    """Shapes are numbered from 1 by their place in the file, and labels are groups.

    Shapes that share a label and a `group_id` are the pieces of one object.
    """
    shapes = members(document, "shapes")
    limits.check_limit(len(shapes), limits.MAX_SHAPES, "shapes", where)
    circles = sum(get(shape, "shape_type") == "circle" for shape in shapes)
    limits.check_limit(RING_POINTS * circles, limits.MAX_TOTAL_POINTS, "points", where)
    objects: dict[Any, tuple[int, list[Any]]] = {}
    skipped = []
    for number, shape in enumerate(shapes, 1):
        if get(shape, "shape_type") in _WITHOUT_AREA:
            skipped.append(f"{number} ({shape['shape_type']})")
            continue
        shared = None if get(shape, "shape_type") == "mask" else label(get(shape, "group_id"))
        key = (label(get(shape, "label")), shared) if shared else number
        objects.setdefault(key, (number, []))[1].append(shape)
    size = stated_size(document, "imageWidth", "imageHeight")
    clouds, pixels = [], 0
    for number, pieces in objects.values():
        first, name = pieces[0], str(number)
        try:
            if get(first, "shape_type") == "mask":
                mask = _mask(first["mask"])
                pixels += mask.size
                cloud = mask_cloud(name, np.pad(mask, 1), _corner(first) - 1)
                # A mask's contour runs half a pixel outside the outermost pixels' centres.
                cloud = at_border(cloud, [side - 0.4 for side in size], 0.5)
            else:
                cloud = at_border(polygon_cloud(name, [_ring(piece) for piece in pieces]), size)
        except TorchrothError as error:
            cloud = unusable(name, str(error).rstrip("."))
        except MALFORMED:
            cloud = unusable(name, "not a LabelMe polygon, rectangle, circle or mask")
        limits.check_limit(pixels, limits.MAX_TOTAL_PIXELS, "pixels so far", where)
        carried = {"image": get(document, "imagePath"), "group_id": get(first, "group_id")}
        clouds.append(replace(cloud, group=label(get(first, "label")), attributes=scalars(carried)))
    if skipped:
        notices.append(f"{where}: skipped {listing(skipped)}, which enclose no area.")
    return clouds


def _points(shape: Any) -> np.ndarray:
    points = positions(shape["points"])
    if not (np.abs(points) < limits.MAX_COORDINATE).all():
        raise TorchrothError("a corner is not a finite number")
    return points


def _ring(shape: Any) -> np.ndarray:
    kind, points = get(shape, "shape_type") or "polygon", _points(shape)
    if kind == "circle":
        centre, edge = points
        return ellipse(centre, np.hypot(*(edge - centre)) * np.eye(2))
    if kind == "rectangle" and len(points) == 2:
        return np.c_[points[[0, 1, 1, 0], 0], points[[0, 0, 1, 1], 1]]
    if kind not in ("polygon", "rectangle", "oriented_rectangle", "rotation"):
        raise ValueError(kind)
    return points


def _corner(shape: Any) -> np.ndarray:
    return np.trunc(_points(shape).min(axis=0))


def _mask(encoded: str) -> np.ndarray:
    with (
        decoding("its mask", "a picture"),
        open_image(io.BytesIO(base64.b64decode(encoded)), "its mask") as image,
    ):
        return np.asarray(image.convert("L")) > 0
