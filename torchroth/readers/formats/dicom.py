"""DICOM RT structure sets: each structure's contours, slice by slice, in millimetres."""

import io
import warnings
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.extras import import_extra
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures.planes import choose_pages
from torchroth.readers.polygons import polygon_cloud, unusable, with_holes
from torchroth.readers.storage import inflate

HEIGHT = "z_mm"
_PREAMBLE = 128
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")
_UNDEFINED_LENGTH = 0xFFFFFFFF
_SAME_PLANE = 0.05  # millimetres, above the rounding of stored coordinates
_AXIAL = 0.9999  # the cosine of a tilt that changes no area


def is_dicom(start: bytes) -> bool:
    return start[_PREAMBLE : _PREAMBLE + 4] == b"DICM"


def read_dicom(data: bytes, where: str, options: ReadOptions, notices: list[str]) -> list[Cloud]:
    """Shapes are named `structure/slice`, and structures are groups.

    Slices are counted from 0 along their normal, over those that have any contour.
    """
    pydicom = import_extra("pydicom", "medical", where, "a DICOM file")
    with decoding(where, "a DICOM RT structure set"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about values that break the standard, and are not used
        data = _checked(data, where)
        dataset = pydicom.dcmread(io.BytesIO(data), force=True, stop_before_pixels=True)
        if "ROIContourSequence" not in dataset:
            if (modality := dataset.get("Modality")) in (None, "RTSTRUCT"):
                raise ValueError("it has no contours, and may be cut short")
            raise TorchrothError(
                f"{where}: is a DICOM {str(modality)[:16]} file, and only RT structure sets are "
                "read. Save pictures and segmentations as NIfTI or TIFF."
            )
        contours, faulty = _contours(dataset, where, notices)
    if not contours:
        return faulty
    by_plane = defaultdict(list)
    for structure, points in contours:
        normal, flat = _flattened(points)
        by_plane[structure, float(points.mean(axis=0) @ normal)].append(flat)
    heights = np.unique([height for _, height in by_plane])
    heights = heights[np.diff(heights, prepend=-np.inf) > _SAME_PLANE]
    wanted = choose_pages(
        "all" if options.page is None else options.page, len(heights), where, notices
    )
    by_slice: dict[tuple[str, int], list[np.ndarray]] = defaultdict(list)
    for (structure, height), rings in by_plane.items():
        if (number := int(np.searchsorted(heights, height, "right")) - 1) in wanted:
            by_slice[structure, number] += rings
    clouds = []
    for (structure, number), rings in by_slice.items():
        parts = with_holes(rings)
        place = {"slice": number, HEIGHT: round(float(heights[number]), 4)}
        for count, part in enumerate(parts, 1):
            name = f"{structure}/{number}" + f"-{count}" * (len(parts) > 1)
            clouds.append(replace(polygon_cloud(name, part), group=structure, attributes=place))
    notices.append(f"{where}: each structure on each slice is a shape, measured in mm.")
    return clouds + faulty


def _checked(data: bytes, where: str) -> bytes:
    """pydicom would inflate a deflated file whatever its size."""
    if is_dicom(data) and _DEFLATED in data[:100_000]:
        meta_end = _PREAMBLE + 16 + int.from_bytes(data[_PREAMBLE + 12 : _PREAMBLE + 16], "little")
        if _DEFLATED in data[:meta_end]:
            inflate(memoryview(data)[meta_end:], where, header=False)
        else:
            raise ValueError("its header is damaged")
    return data


def _contours(
    dataset: Any, where: str, notices: list[str]
) -> tuple[list[tuple[str, np.ndarray]], list[Cloud]]:
    """Each closed contour's structure and `(N, 3)` points; and a cloud for each damaged one."""
    stored = dataset.get_item("ROIContourSequence")
    if getattr(stored, "length", _UNDEFINED_LENGTH) not in (_UNDEFINED_LENGTH, len(stored.value)):
        raise ValueError("it is cut short")
    names: dict[int, str] = {}
    for roi in dataset.get("StructureSetROISequence", []):
        name = str(roi.get("ROIName") or roi.ROINumber)
        names[int(roi.ROINumber)] = f"{name} ({roi.ROINumber})" if name in names.values() else name
    contours: list[tuple[str, np.ndarray]] = []
    faulty = []
    skipped: dict[str, None] = {}
    count = 0
    for roi in dataset.ROIContourSequence:
        structure = names.get(int(roi.ReferencedROINumber), str(roi.ReferencedROINumber))
        for number, contour in enumerate(roi.get("ContourSequence", []), 1):
            if (kind := contour.get("ContourGeometricType")) not in _CLOSED:
                skipped[f"{structure} ({str(kind).lower()})"] = None
                continue
            text = contour.get_item("ContourData").value or b""  # unparsed, which is far quicker
            count += text.count(b"\\") // 3
            limits.check_limit(count, limits.MAX_POINTS, "points", where)
            limits.check_limit(len(contours), limits.MAX_SHAPES, "contours", where)
            try:
                contours.append((structure, _points(text, contour.get("NumberOfContourPoints"))))
            except ValueError as error:
                cloud = unusable(f"{structure}/contour {number}", str(error)[:100])
                faulty.append(replace(cloud, group=structure))
    if skipped:
        notices.append(f"{where}: skipped {listing(list(skipped))}, which enclose no area.")
    return contours, faulty


def _points(text: bytes, stated: int | None) -> np.ndarray:
    values = np.array(text.strip(b" \0").split(b"\\"), dtype=float)
    if len(values) % 3 or stated not in (None, len(values) // 3):
        raise ValueError(f"promises {stated} points but has {len(values)} numbers")
    if not (np.abs(values) < limits.MAX_COORDINATE).all():
        raise ValueError("a corner is not a finite number")
    if len(values) < 9:
        raise ValueError("fewer than three distinct corners")
    return values.reshape(-1, 3)


def _flattened(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A contour's normal, and its points in its own plane: the patient's x and y if it is axial."""
    centred = points - points.mean(axis=0)
    normal = np.cross(centred, np.roll(centred, -1, axis=0)).sum(axis=0)  # Newell's method
    length = np.linalg.norm(normal)
    if abs(normal[2]) >= _AXIAL * length:
        return np.array([0.0, 0.0, 1.0]), points[:, :2]
    nearest = np.abs(normal).argmax()
    normal = (normal / length * np.sign(normal[nearest])).round(3)  # alike for a series' contours
    normal /= np.linalg.norm(normal)
    first, second = np.delete(np.eye(3), nearest, axis=0)
    first -= (first @ normal) * normal
    first /= np.linalg.norm(first)
    across = np.cross(normal, first)
    return normal, points @ np.c_[first, across * np.sign(across @ second)]
