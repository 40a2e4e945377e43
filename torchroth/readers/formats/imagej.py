"""ImageJ selections: .roi files, RoiSet.zip and the overlay of a TIFF."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from zipfile import ZipFile

import numpy as np
import shapely
from roifile import ROI_OPTIONS, ROI_SUBTYPE, ROI_TYPE, ImagejRoi

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.polygons import polygon_cloud, unusable
from torchroth.readers.storage import read_bytes, read_entry

_SCALE_BAR = "|SB|"  # the name that ImageJ gives its parts
_AREAS = (ROI_TYPE.POLYGON, ROI_TYPE.RECT, ROI_TYPE.OVAL, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED)
# The steps of a java.awt path, and how many points each takes.
_MOVE, _CLOSE = 0, 4
_STEP_POINTS = {_MOVE: 1, 1: 1, 2: 2, 3: 3, _CLOSE: 0}


def read_roi(path: Path, name: str) -> list[Cloud]:
    with decoding(str(path), "an ImageJ ROI"):
        roi = ImagejRoi.frombytes(read_bytes(path))
        if kind := _other_than_area(roi):
            raise TorchrothError(f"{path}: is a {kind} selection, which encloses no area.")
        return [_cloud(roi, name)]


def read_roi_set(archive: ZipFile, where: str, notices: list[str]) -> list[Cloud]:
    entries = [
        entry
        for entry in archive.infolist()
        if entry.filename.lower().endswith(".roi")
        and not PurePosixPath(entry.filename).name.startswith("._")
    ]
    if not entries:
        raise TorchrothError(f"{where}: holds no ImageJ .roi files. Unzip it and give the folder.")
    limits.check_limit(len(entries), limits.MAX_SHAPES, "shapes", where)
    loaders = (
        (PurePosixPath(entry.filename).stem, entry.filename, partial(read_entry, archive, entry))
        for entry in entries
    )
    return _read_rois(loaders, where, notices)


def read_overlay(rois: Sequence[bytes], where: str, notices: list[str]) -> list[Cloud]:
    """The ROIs inside a TIFF. Those with no name are numbered from 1."""
    limits.check_limit(len(rois), limits.MAX_SHAPES, "shapes", where)
    loaders = ((str(n), f"ROI {n}", partial(bytes, roi)) for n, roi in enumerate(rois, 1))
    return [cloud for cloud in _read_rois(loaders, where, notices) if cloud.name != _SCALE_BAR]


def _read_rois(
    loaders: Iterable[tuple[str, str, Callable[[], bytes]]], where: str, notices: list[str]
) -> list[Cloud]:
    """From each ROI's name for want of its own, its place, and what gives its bytes."""
    clouds = []
    skipped = []
    points = 0
    for name, place, load in loaders:
        try:
            with decoding(place, "an ImageJ ROI"):
                roi = ImagejRoi.frombytes(load())
                name = roi.name or name
                if kind := _other_than_area(roi):
                    skipped.append(f"{name} ({kind})")
                else:
                    clouds.append(_cloud(roi, name))
                    points += len(clouds[-1].points)
        except TorchrothError as error:
            clouds.append(unusable(name, str(error).rstrip(".")))
        limits.check_limit(points, limits.MAX_TOTAL_POINTS, "points so far", where)
    if skipped:
        notices.append(f"{where}: skipped {listing(skipped)}, which enclose no area.")
    return clouds


def _other_than_area(roi: ImagejRoi) -> str | None:
    if roi.subtype in (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.IMAGE):
        return roi.subtype.name.lower()
    return None if roi.roitype in _AREAS else roi.roitype.name.lower()


def _cloud(roi: ImagejRoi, name: str) -> Cloud:
    with np.errstate(invalid="ignore"):  # damaged floats end as the cloud's problem
        rings = _rings(roi)
        limits.check_limit(sum(map(len, rings)), limits.MAX_POINTS, "points", name)
        cloud = polygon_cloud(name, rings)
    # ImageJ counts from 1, and 0 means every page.
    place = {"frame": roi.t_position or roi.position, "slice": roi.z_position}
    attributes = {heading: number - 1 for heading, number in place.items() if number > 0}
    return replace(cloud, group=_group(roi), attributes=attributes)


def _group(roi: ImagejRoi) -> str | None:
    """Its number, unless our export left the name for that number among its properties."""
    named = re.search(rf"^group_{roi.group}: (.+)", roi.props, re.MULTILINE)
    return named[1] if named else str(roi.group) if roi.group else None


def _rings(roi: ImagejRoi) -> list[np.ndarray]:
    if roi.multi_coordinates is not None:
        return _flatten(roi.multi_coordinates.astype(float))
    if roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        return [_boxed(roi)]
    corners = np.asarray(roi.coordinates(), dtype=float)
    return [_spline(corners) if roi.options & ROI_OPTIONS.SPLINE_FIT else corners]


def _boxed(roi: ImagejRoi) -> np.ndarray:
    """A rectangle, rounded rectangle or oval: four quarter ellipses in the corners of a box."""
    if roi.subpixelrect:
        low, size = np.array([roi.xd, roi.yd]), np.array([roi.widthd, roi.heightd])
    else:
        low = np.array([roi.left, roi.top], dtype=float)
        size = np.array([roi.right, roi.bottom]) - low
    radii = (size if roi.roitype == ROI_TYPE.OVAL else size.clip(0, roi.rounded_rect_arc_size)) / 2
    quarters = []
    for quarter, side in enumerate([(1, 1), (-1, 1), (-1, -1), (1, -1)]):
        turn = (quarter + np.linspace(0, 1, 180, endpoint=roi.roitype != ROI_TYPE.OVAL)) * np.pi / 2
        centre = low + size / 2 + side * (size / 2 - radii)
        quarters.append(centre + radii * np.stack([np.cos(turn), np.sin(turn)], axis=1))
    return np.vstack(quarters)


def _spline(knots: np.ndarray) -> np.ndarray:
    """A spline-fitted selection stores only its knots."""
    from scipy.interpolate import CubicSpline

    closed = shapely.get_coordinates(shapely.remove_repeated_points(shapely.LinearRing(knots)))
    along = np.append(0, np.cumsum(np.hypot(*np.diff(closed, axis=0).T) ** 0.5))
    stops = np.linspace(0, along[-1], max(400, 4 * len(knots)), endpoint=False)
    return CubicSpline(along, closed, bc_type="periodic")(stops)


def _flatten(path: np.ndarray) -> list[np.ndarray]:
    """The rings of a composite selection; roifile's own method refuses curved steps."""
    rings: list[list[np.ndarray]] = []
    share = np.linspace(0, 1, 33)[1:, None, None]
    position = 0
    while position < len(path):
        step = path[position]
        if step not in _STEP_POINTS or (step != _MOVE and not rings):
            raise ValueError("its outline is damaged")
        end = position + 1 + 2 * _STEP_POINTS[step]
        points, position = path[position + 1 : end].reshape(-1, 2), end
        if step == _MOVE:
            rings.append([])
        if len(points) > 1:
            bezier = np.vstack([rings[-1][-1], points])[None]
            while bezier.shape[1] > 1:
                bezier = (1 - share) * bezier[:, :-1] + share * bezier[:, 1:]
            points = bezier[:, 0]
        rings[-1].extend(points)
    return [np.reshape(ring, (-1, 2)) for ring in rings]
