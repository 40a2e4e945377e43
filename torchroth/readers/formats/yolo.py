"""YOLO labels: a line of `class x y x y ...` for each object, as fractions of the picture."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.loops import is_walk
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures.pages import picture_size
from torchroth.readers.polygons import at_border, polygon_cloud, unusable
from torchroth.readers.sources import PICTURE_SUFFIXES
from torchroth.readers.storage import read_text
from torchroth.readers.tables.numerals import parse_numbers

_BOX = 4  # centre, width and height
_OVERSHOOT = 0.1
_USUAL_SIDE = 640  # pixels, for how near the border a corner must lie in a picture of unknown size
_FEWEST_KEYPOINTS = 3
_FEWEST_TO_CROSS = 20  # corners; a traced mask may touch itself
_LARGEST_CLASS_FILE = 1_000_000


def is_yolo(text: str) -> bool:
    """Whether most early lines are a whole number and then fractions."""
    rows = [line.split() for line in text[:200_000].lstrip().split("\n", 20)[:20] if line.strip()]
    fitting = 0
    for row in rows:
        values = parse_numbers(row[1:], ".")
        if row[0].isdecimal() and len(values) >= _BOX and (values > 0).any():
            has_track = len(values) > _BOX and row[-1].isdecimal() and "." in "".join(row)
            values = values[:-1] if has_track and values[-1] > 2 else values
            fitting += _has_visibilities(values) or _are_fractions(values).mean() > 0.9
    return fitting > len(rows) / 2


def read_yolo(
    text: str, path: Path, where: str, options: ReadOptions, notices: list[str]
) -> list[Cloud]:
    """Shapes are named by their lines, and classes are groups.

    Ultralytics ends a line with the confidence and then the track's number, if it has them.
    """
    limits.check_limit(text.count(".") // 2, limits.MAX_POINTS, "points", where)
    limits.check_limit(text.count("\n"), limits.MAX_SHAPES, "lines", where)
    rows = ((number, line.split()) for number, line in enumerate(text.split("\n"), 1))
    parsed = [(str(n), cells[0], parse_numbers(cells[1:], ".")) for n, cells in rows if cells]
    tracks = {}
    if _have_tracks([values for *_, values in parsed]):
        tracks = {name: int(values[-1]) for name, _, values in parsed}
        parsed = [(name, kind, values[:-1]) for name, kind, values in parsed]
    are_poses = all(_lies_in_its_box(values) for *_, values in parsed)
    lines = []
    skipped = []
    for name, kind, values in parsed:
        if len(values) in (_BOX, _BOX + 1):
            skipped.append(f"{name} (box)")
        elif are_poses or _has_visibilities(values):
            skipped.append(f"{name} (pose)")
        else:
            lines.append((name, kind, values))
    if not lines:
        raise TorchrothError(f"{where}: is a YOLO file of boxes or poses, which are not outlines.")
    if skipped:
        notices.append(f"{where}: skipped lines {listing(skipped)}, which are not YOLO polygons.")
    has_scores = all(len(values) % 2 for *_, values in lines)
    if ends := ["confidence"] * has_scores + ["track"] * bool(tracks):
        notices.append(f"{where}: each line was taken to end with YOLO's {' and '.join(ends)}.")
    size = _size(path, where, options, notices)
    pixel = np.ones(2)
    if size == (1, 1):
        sides = options.pixel_size
        pixel /= sides if sides and min(sides) > 1 / _OVERSHOOT else _USUAL_SIDE
    classes = _class_names(path, notices)
    clouds = []
    for name, kind, values in lines:
        if not kind.isdecimal() or not _are_fractions(values).all():
            cloud = unusable(name, f"line {name}: not a YOLO class and then numbers from 0 to 1")
        elif len(values) % 2 != has_scores:
            cloud = unusable(name, f"line {name}: its last x has no y")
        else:
            cloud = at_border(polygon_cloud(name, [_corners(values) * size]), size, pixel)
            carried: dict[str, float] = {"score": float(values[-1])} if has_scores else {}
            cloud = replace(cloud, attributes=carried | ({"track": tracks[name]} if tracks else {}))
        clouds.append(replace(cloud, group=classes.get(kind, kind)))
    return clouds


def _corners(values: np.ndarray) -> np.ndarray:
    return values[: len(values) // 2 * 2].reshape(-1, 2)


def _are_fractions(values: np.ndarray) -> np.ndarray:
    return np.abs(values - 0.5) <= 0.5 + _OVERSHOOT


def _have_tracks(lines: list[np.ndarray]) -> bool:
    """Whether every line ends with a whole number that is no coordinate and no visibility."""
    if not all(len(values) > _BOX and 1 <= values[-1] < 2**53 for values in lines):
        return False
    last = np.array([values[-1] for values in lines])
    if (last % 1).any() or all(map(_has_visibilities, lines)):
        return False
    # A polygon that ends on the picture's foot has another corner there.
    return bool(last.max() > 1 or (len(lines) == 1 and 1 not in lines[0][1:-1:2]))


def _has_visibilities(values: np.ndarray) -> bool:
    """A box, then `x y visibility` for each keypoint."""
    if len(values) < _BOX + 3 or (len(values) - _BOX) % 3:
        return False
    is_flag = np.isin(values[_BOX + 2 :: 3], (0, 1, 2)).all()
    return bool(is_flag and _are_fractions(np.delete(values, np.s_[_BOX + 2 :: 3])).all())


def _lies_in_its_box(values: np.ndarray) -> bool:
    """Whether this is a box and then keypoints that span it, each with or without a confidence."""
    if len(values) < _BOX + 2 * _FEWEST_KEYPOINTS or not _are_fractions(values).all():
        return False
    centre = values[:2]
    extent = values[2:_BOX]
    reach = (0.5 + _OVERSHOOT) * extent
    ring = _corners(values)
    # Taken as a polygon's second corner, a box's width and height are far off, or cross it.
    is_ring = shapely.LinearRing(ring).is_simple or (
        len(ring) >= _FEWEST_TO_CROSS and is_walk(ring)
    )
    if is_ring and (np.abs(extent - centre) <= reach).all():
        return False
    for width in (2, 3):
        count, spare = divmod(len(values) - _BOX, width)
        keypoints = values[_BOX : _BOX + count * width].reshape(-1, width)[:, :2]
        seen = keypoints[keypoints.any(axis=1)]  # one that is hidden is at (0, 0)
        if spare < 2 and len(seen) >= _FEWEST_KEYPOINTS:
            spans = (np.ptp(seen, axis=0) > extent / 3).any()
            if spans and (np.abs(seen - centre) <= reach).all():
                return True
    return False


def _size(path: Path, where: str, options: ReadOptions, notices: list[str]) -> tuple[int, int]:
    """Of the picture of the same name: beside the file, or under `images` in place of `labels`."""
    places = [path]
    if "labels" in (parts := path.absolute().parts)[:-1]:
        last = len(parts) - 1 - parts[::-1].index("labels", 1)
        places.append(Path(*parts[:last], "images", *parts[last + 1 :]))
    suffixes = [case(suffix) for suffix in PICTURE_SUFFIXES for case in (str.lower, str.upper)]
    for picture in (place.with_suffix(suffix) for place in places for suffix in suffixes):
        if picture.is_file():
            notices.append(f"{where}: YOLO's fractions became pixels of the picture of that name.")
            return picture_size(picture)
    if options.pixel_size is None:
        notices.append(
            f"{where}: YOLO gives fractions of a picture's width and height, and no picture of "
            "that name was found. Without pixel_size=[width,height], sizes are fractions and "
            "shapes are stretched."
        )
    else:
        width, height = options.pixel_size
        notices.append(f"{where}: YOLO's fractions are of a picture of {width:g} by {height:g}.")
    return 1, 1


def _class_names(path: Path, notices: list[str]) -> dict[str, str]:
    """From classes.txt or data.yaml, in the file's folder or up to two above it."""
    folders = list(path.absolute().parents)[:3]
    for file in (folder / name for folder in folders for name in ("classes.txt", "data.yaml")):
        if not file.is_file() or file.stat().st_size > _LARGEST_CLASS_FILE:
            continue
        try:
            with decoding(str(file), "YOLO's class names"):
                text = read_text(file, None, notices)
                names = _yaml_names(text) if file.suffix == ".yaml" else text.split("\n")
                pairs = names.items() if isinstance(names, dict) else enumerate(names)
                return {str(key): name.strip() for key, name in pairs if name.strip()}
        except TorchrothError as error:
            notices.append(f"Skipped {error}")
    return {}


def _yaml_names(text: str) -> list[str] | dict[str, str]:
    import yaml

    return yaml.load(text, yaml.BaseLoader)["names"]  # every value stays text, and nothing runs
