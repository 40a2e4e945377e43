"""ImageJ's point and multi-point selections, in a .roi file or a RoiSet.zip."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from zipfile import ZipFile

import numpy as np
from roifile import ROI_TYPE, ImagejRoi

from torchroth import limits
from torchroth._util.text import decoding
from torchroth.errors import TorchrothError
from torchroth.readers.storage import read_bytes, read_entry

_AUTOMATIC_NAME = re.compile(r"\d+(-\d+)+")
_COPY_NUMBER = re.compile(r"-\d+$")  # which ImageJ adds to a name that is taken


class PointSelection(NamedTuple):
    """`(N, 2)` points of one object. `landmark` is the name of a single one, if it has any."""

    name: str
    points: np.ndarray
    landmark: str | None = None


def read_point_selections(path: Path) -> list[PointSelection]:
    """Areas and lines are passed over, so that one set may hold outlines and landmarks."""
    with decoding(str(path), "an ImageJ ROI or set of them"):
        found = [each for name, content in _contents(path) for each in _selections(content, name)]
    if not found:
        raise TorchrothError(f"{path}: holds no point selections, so no landmarks.")
    if not all((np.abs(each.points) < limits.MAX_COORDINATE).all() for each in found):
        raise TorchrothError(f"{path}: a point is not a finite number.")
    return found


def _contents(path: Path) -> Iterator[tuple[str, bytes]]:
    if path.suffix.lower() == ".roi":
        yield path.stem, read_bytes(path)
        return
    with ZipFile(path) as archive:
        limits.check_limit(len(archive.infolist()), limits.MAX_SHAPES, "selections", str(path))
        for entry in archive.infolist():
            name = PurePosixPath(entry.filename)
            if name.suffix.lower() == ".roi" and not name.name.startswith("._"):
                yield name.stem, read_entry(archive, entry)


def _selections(content: bytes, name: str) -> list[PointSelection]:
    roi = ImagejRoi.frombytes(content)
    if roi.roitype != ROI_TYPE.POINT or not roi.n_coordinates:
        return []
    name = roi.name or name
    points = np.asarray(roi.coordinates(), float)
    if roi.counters is not None and len(np.unique(roi.counters)) > 1:
        # Each counter is one landmark, clicked on any number of objects.
        return [PointSelection("", p[None], str(n)) for p, n in zip(points, roi.counters.tolist())]
    is_named = len(points) == 1 and not _AUTOMATIC_NAME.fullmatch(name)
    return [PointSelection(name, points, _COPY_NUMBER.sub("", name) if is_named else None)]
