"""COCO annotations and results: polygons, and masks as run lengths."""

from collections import Counter
from dataclasses import replace
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from torchroth import limits
from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.contours import trace_objects
from torchroth.readers.formats.documents import (
    MALFORMED,
    get,
    label,
    members,
    positions,
    scalars,
    stated_size,
)
from torchroth.readers.polygons import at_border, polygon_cloud, unusable

CROWD = "is marked as a crowd of objects"


def list_annotations(document: Any) -> list[Any]:
    """Empty if the document is not COCO's. A model's results are a bare list."""
    entries = document if isinstance(document, list) else members(document, "annotations")
    keys = {"segmentation", "image_id"}
    return entries * any(isinstance(each, dict) and keys & set(each) for each in entries)


def read_coco(document: Any, where: str, notices: list[str]) -> list[Cloud]:
    """Shapes are named by their annotations' ids, and categories are groups."""
    annotations = list_annotations(document)
    limits.check_limit(len(annotations), limits.MAX_SHAPES, "annotations", where)
    if not any(get(each, "segmentation") for each in annotations):
        is_panoptic = any(get(each, "segments_info") for each in annotations)
        held = "panoptic segments, whose masks are its PNG files" if is_panoptic else "no outlines"
        raise TorchrothError(f"{where}: is a COCO file with {held}.")
    classes, files = _by_id(document, "categories", "name"), _by_id(document, "images", "file_name")
    sizes = {_id(e, "id"): stated_size(e, "width", "height") for e in members(document, "images")}
    ids = Counter(_id(each, "id") for each in annotations)
    recur = any(count > 1 for key, count in ids.items() if key)
    clouds, skipped, pixels = [], [], 0
    for number, annotation in enumerate(annotations, 1):
        name = _id(annotation, "id") or str(number)
        category, image = (_id(annotation, key) for key in ("category_id", "image_id"))
        file = files.get(image) or image
        picture = file and PureWindowsPath(file).as_posix().removesuffix(
            PureWindowsPath(file).suffix
        )
        name = f"{picture}/{name}" if recur and picture else name
        if not (outline := get(annotation, "segmentation")):
            skipped.append(name)
            continue
        try:
            if isinstance(outline, dict):
                mask, corner = _decode(outline)
                pixels += mask.size
                cloud = mask_cloud(name, mask, corner)
            else:
                cloud = polygon_cloud(name, _rings(outline))
                cloud = at_border(cloud, sizes.get(image, (np.inf, np.inf)))
        except TorchrothError as error:
            cloud = unusable(name, f"annotation {number}: {str(error).rstrip('.')}")
        except MALFORMED:
            cause = "its COCO segmentation is neither polygons nor run lengths"
            cloud = unusable(name, f"annotation {number}: {cause}")
        limits.check_limit(pixels, limits.MAX_TOTAL_PIXELS, "pixels so far", where)
        clouds.append(
            replace(
                cloud,
                group=classes.get(category) or category,
                image=picture if len(files) != 1 else None,
                flags=cloud.flags + (CROWD,) * (get(annotation, "iscrowd") == 1),
                attributes=scalars({"image": file, "score": get(annotation, "score")}),
            )
        )
    if skipped:
        notices.append(f"{where}: skipped annotations {listing(skipped)}, which have no outline.")
    if crowds := [cloud.name for cloud in clouds if CROWD in cloud.flags]:
        notices.append(f"{where}, shape {listing(crowds)}: {CROWD}.")
    return clouds


def mask_cloud(name: str, mask: np.ndarray, corner: np.ndarray) -> Cloud:
    """The outline in a piece of a picture, whose first pixel is at `corner`, as `(x, y)`."""
    if not mask.any():
        return unusable(name, "its mask is empty")
    (cloud,) = trace_objects(mask.astype(np.uint8), name)
    return replace(cloud, name=name, points=cloud.points + corner)


def _id(entry: Any, key: str) -> str | None:
    value = get(entry, key)
    return label(int(value) if isinstance(value, float) and value.is_integer() else value)


def _by_id(document: Any, section: str, field: str) -> dict[str | None, str | None]:
    return {_id(e, "id"): label(get(e, field)) for e in members(document, section)}


def _rings(outline: Any) -> list[np.ndarray]:
    parts = outline if isinstance(outline[0], list) else [outline]
    return [positions(np.array(part, dtype=float).reshape(-1, 2)) for part in parts]


def _decode(encoded: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The object's box and a pixel round it. Runs go down the columns, from a run of zeros."""
    rows, columns = (int(side) for side in encoded["size"])
    counts = encoded["counts"]
    runs = np.array(_unpack(counts) if isinstance(counts, str) else counts, dtype=np.int64)
    if min(rows, columns, runs.min() + 1) < 1 or sum(runs.tolist()) != rows * columns:
        raise TorchrothError(f"its run lengths do not fill its size of {rows} by {columns}")
    limits.check_limit(rows * columns, 2**62, "pixels", "its size")
    lengths = runs[1::2]
    ends, lengths = runs.cumsum()[1::2][lengths > 0], lengths[lengths > 0]
    if not len(lengths):
        return np.zeros((1, 1), bool), np.zeros(2)
    (x0, y0), (x1, y1) = np.divmod(ends - lengths, rows), np.divmod(ends - 1, rows)
    top, bottom = (0, rows) if (x0 != x1).any() else (int(y0.min()) - 1, int(y1.max()) + 2)
    top, bottom = max(top, 0), min(bottom, rows)
    left, right = max(int(x0[0]) - 1, 0), min(int(x1[-1]) + 2, columns)
    height = bottom - top
    limits.check_limit(height * (right - left), limits.MAX_PIXELS, "pixels", "its mask")
    steps = np.zeros(height * (right - left) + 1, np.int8)
    starts = (x0 - left) * height + y0 - top
    steps[starts] += 1
    steps[starts + lengths] -= 1
    return steps[:-1].cumsum(dtype=np.int8).reshape(-1, height).T > 0, np.array([left, top])


def _unpack(text: str) -> list[int]:
    """Signed numbers, five bits to a character; from the fourth on, changes from two runs back.

    pycocotools is not used, since it makes a whole picture for each object.
    """
    runs: list[int] = []
    value = shift = 0
    for character in text:
        bits = ord(character) - 48
        if not 0 <= bits < 64 or shift > 60:
            raise ValueError("not run lengths")
        value, shift = value | (bits & 31) << shift, shift + 5
        if bits < 32:
            value -= (bits >= 16) << shift
            runs.append(value + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs
