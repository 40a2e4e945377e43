"""YOLO labels: a line of `class x y x y ...` for each object, as fractions of the picture."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.pictures.pages import picture_size
from torchroth.readers.polygons import polygon_cloud, unusable
from torchroth.readers.sources import PICTURE_SUFFIXES
from torchroth.readers.storage import read_text
from torchroth.readers.tables.numerals import parse_numbers

_BOX = 4  # centre, width and height
_OVERSHOOT = 0.1
_LARGEST_CLASS_FILE = 1_000_000


def is_yolo(text: str) -> bool:
    """Whether most early lines are a whole number and then fractions."""
    rows = [line.split() for line in text[:200_000].lstrip().split("\n", 20)[:20] if line.strip()]
    fitting = 0
    for row in rows:
        values = parse_numbers(row[1:], ".")
        if row[0].isdecimal() and len(values) >= _BOX and (values > 0).any():
            fitting += _is_pose(values) or _are_fractions(values).mean() > 0.9
    return fitting > len(rows) / 2


def read_yolo(text: str, path: Path, where: str, notices: list[str]) -> list[Cloud]:
    """Shapes are named by their lines, and classes are groups."""
    limits.check_limit(text.count(".") // 2, limits.MAX_POINTS, "points", where)
    limits.check_limit(text.count("\n"), limits.MAX_SHAPES, "lines", where)
    lines, skipped = [], []
    for number, line in enumerate(text.split("\n"), 1):
        if cells := line.split():
            values = parse_numbers(cells[1:], ".")
            if len(values) in (_BOX, _BOX + 1) or _is_pose(values):
                skipped.append(f"{number} ({'box' if len(values) <= _BOX + 1 else 'pose'})")
            else:
                lines.append((str(number), cells[0], values))
    if not lines:
        raise TorchrothError(f"{where}: is a YOLO file of boxes or poses, which are not outlines.")
    if skipped:
        notices.append(f"{where}: skipped lines {listing(skipped)}, which are not YOLO polygons.")
    if has_scores := all(len(values) % 2 for *_, values in lines):
        notices.append(f"{where}: the last number of each line was taken as YOLO's confidence.")
    size, classes = _size(path, where, notices), _class_names(path, notices)
    clouds = []
    for name, kind, values in lines:
        if not kind.isdecimal() or not _are_fractions(values).all():
            cloud = unusable(name, f"line {name}: not a YOLO class and then numbers from 0 to 1")
        elif len(values) % 2 != has_scores:
            cloud = unusable(name, f"line {name}: its last x has no y")
        else:
            cloud = polygon_cloud(name, [values[: len(values) // 2 * 2].reshape(-1, 2) * size])
            cloud = replace(cloud, attributes={"score": float(values[-1])} if has_scores else {})
        clouds.append(replace(cloud, group=classes.get(kind, kind)))
    return clouds


def _are_fractions(values: np.ndarray) -> np.ndarray:
    return np.abs(values - 0.5) <= 0.5 + _OVERSHOOT


def _is_pose(values: np.ndarray) -> bool:
    """A box, then `x y visibility` for each keypoint."""
    if len(values) < _BOX + 3 or (len(values) - _BOX) % 3:
        return False
    is_flag = np.isin(values[_BOX + 2 :: 3], (0, 1, 2)).all()
    return bool(is_flag and _are_fractions(np.delete(values, np.s_[_BOX + 2 :: 3])).all())


def _size(path: Path, where: str, notices: list[str]) -> tuple[int, int]:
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
    notices.append(
        f"{where}: YOLO gives fractions of a picture's width and height, and no picture of that "
        "name was found. Without pixel_size=[width,height], sizes are fractions and shapes are "
        "stretched."
    )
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
