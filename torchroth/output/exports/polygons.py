"""Outlines as polygons for ImageJ, QuPath and the TPS programs."""

import colorsys
import io
import json
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
from roifile import ROI_TYPE, ImagejRoi

from torchroth.data.batch import Cloud
from torchroth.data.rings import signed_area
from torchroth.errors import TorchrothError
from torchroth.output.exports.planes import position

Outlines = Sequence[tuple[Cloud, np.ndarray]]

# ImageJ stores corners as float32, which keeps 0.1 pixel up to here.
_LARGEST_IMAGEJ_COORDINATE = 2**20
_IMAGEJ_GROUPS = range(1, 256)
_VERSION_WITH_GROUPS = 228  # ImageJ's RoiDecoder ignores the group in earlier files
_FEWEST_LANDMARKS = 100  # so that `read` tells them from true landmarks
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def safe_names(names: Sequence[str]) -> list[str]:
    """File names that hold no path and stay distinct on any file system."""
    counts: dict[str, int] = {}
    safe = []
    for name in names:
        base = re.sub(r"[^\w ()+,.=-]|\.(?=\.)|^[. ]|[. ]$", "_", name[:50]) or "_"
        unique = base = f"_{base}" if _WINDOWS_DEVICES.fullmatch(base) else base
        while unique.casefold() in counts:
            counts[base.casefold()] += 1
            unique = f"{base}-{counts[base.casefold()]}"
        counts[unique.casefold()] = 1
        safe.append(unique)
    return safe


def roi_set(outlines: Outlines, groups: Sequence[str] = ()) -> bytes:
    """An ImageJ RoiSet.zip of sub-pixel polygons, each on its plane and in its group."""
    numbers = _group_numbers(_all_groups(outlines, groups))
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for stem, (cloud, outline) in zip(safe_names([c.name for c, _ in outlines]), outlines):
            entry = zipfile.ZipInfo(f"{stem}.roi")  # undated, so that reruns give the same bytes
            entry.external_attr = 0o644 << 16
            roi = _roi(cloud.name, _from_corner(cloud, outline))
            _place(roi, cloud)
            if cloud.group:
                roi.version = max(roi.version, _VERSION_WITH_GROUPS)
                roi.group = numbers.get(cloud.group, 0)
                # ImageJ keeps the names of groups in its preferences, not in the file.
                roi.props = f"group_{roi.group}: {_basic_plane(' '.join(cloud.group.split()))}\n"
            archive.writestr(entry, roi.tobytes(), zipfile.ZIP_DEFLATED)
    return file.getvalue()


def geojson_text(outlines: Outlines, groups: Sequence[str] = ()) -> str:
    """A FeatureCollection of QuPath annotations, with each group as a classification.

    QuPath refuses a classification that has no colour. Colours follow the order of `groups`.
    """
    colours = {group: _colour(n) for n, group in enumerate(_all_groups(outlines, groups))}
    features = []
    for cloud, outline in outlines:
        ring = _from_corner(cloud, outline if signed_area(outline) >= 0 else outline[::-1]).tolist()
        properties: dict[str, Any] = {"objectType": "annotation", "name": cloud.name}
        if cloud.group and (name := " ".join(cloud.group.split())):
            properties["classification"] = {"name": name, "color": colours[cloud.group]}
        geometry: dict[str, Any] = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
        frame, depth = (position(cloud, axis) for axis in ("frame", "slice"))
        if frame is not None or depth is not None:
            geometry["plane"] = {"c": -1, "z": depth or 0, "t": frame or 0}
        feature = {"type": "Feature", "geometry": geometry, "properties": properties}
        features.append(json.dumps(feature))  # at once, as lists of floats are far larger
    return f'{{"type": "FeatureCollection", "features": [{", ".join(features)}]}}\n'


def tps_text(outlines: Outlines) -> str:
    """Each outline as plain landmarks, the form that geomorph, Momocs and ktch all read.
    geomorph needs as many for every specimen."""
    count = max([_FEWEST_LANDMARKS, *(len(outline) for _, outline in outlines)])
    return tps_specimens([(cloud, _with_points(outline, count)) for cloud, outline in outlines])


def tps_specimens(outlines: Outlines) -> str:
    """geomorph needs a SCALE for all or none, and ktch reads no exponent."""
    is_scaled = any(cloud.pixel_size != (1, 1) for cloud, _ in outlines)
    lines = []
    for cloud, outline in outlines:
        lines.append(f"LM={len(outline)}")
        points = outline.tolist()
        lines.append("\r\n".join(f"{_plain(x)} {_plain(y)}" for x, y in points))
        lines.append(f"ID={' '.join(cloud.name.split())}")
        width, height = cloud.pixel_size
        if width != height:
            lines.append(f"COMMENT=no scale, as pixels are {width:g} by {height:g}")
        elif is_scaled:
            lines.append(f"SCALE={_plain(width)}")
    return "\r\n".join([*lines, ""])


def _all_groups(outlines: Outlines, first: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*first, *(cloud.group for cloud, _ in outlines if cloud.group)]))


def _group_numbers(groups: Sequence[str]) -> dict[str, int]:
    """Groups that are numbered as ImageJ's are keep their numbers. Past its last, there is none."""
    numbers = {str(number): number for number in _IMAGEJ_GROUPS if str(number) in groups}
    free = [number for number in _IMAGEJ_GROUPS if str(number) not in numbers]
    return numbers | dict(zip((each for each in groups if each not in numbers), free))


def _place(roi: ImagejRoi, cloud: Cloud) -> None:
    """ImageJ counts from 1. A plain `position` suits a stack of one axis, whether time or depth."""
    frame, depth = (position(cloud, axis) for axis in ("frame", "slice"))
    if depth is not None:
        roi.z_position = depth + 1
        roi.t_position = 0 if frame is None else frame + 1
    elif frame is not None:
        roi.position = frame + 1


def _colour(number: int) -> list[int]:
    """Hues a golden angle apart stay distinct, however many follow."""
    return [round(255 * part) for part in colorsys.hsv_to_rgb(number * 0.382 % 1, 0.8, 0.9)]


def _plain(value: float) -> str:
    return np.format_float_positional(value, precision=13, fractional=False, trim="-")


def _with_points(outline: np.ndarray, count: int) -> np.ndarray:
    """The same polygon with `count` corners, the new ones shared evenly among its edges."""
    ends = np.arange(len(outline) + 1) * count // len(outline)
    closed = np.vstack([outline, outline[:1]])
    return np.stack([np.interp(np.arange(count), ends, axis) for axis in closed.T], axis=1)


def _from_corner(cloud: Cloud, outline: np.ndarray) -> np.ndarray:
    """ImageJ and QuPath put (0, 0) at the corner of the first pixel, not its centre."""
    return outline + 0.5 * cloud.pixel_centred


def _roi(name: str, corners: np.ndarray) -> ImagejRoi:
    if np.abs(corners).max() > _LARGEST_IMAGEJ_COORDINATE:
        raise TorchrothError(
            f"shape {name} has coordinates past {_LARGEST_IMAGEJ_COORDINATE:,}, which ImageJ "
            "cannot store to 0.1 pixel. GeoJSON and TPS can."
        )
    # The whole-pixel copy of the corners is 16-bit; readers prefer the sub-pixel one.
    roi = ImagejRoi.frompoints(corners.clip(-5000, 60000), name=_basic_plane(name))
    roi.roitype = ROI_TYPE.POLYGON
    roi.subpixel_coordinates = corners.astype(np.float32)
    return roi


def _basic_plane(name: str) -> str:
    """roifile counts a name in characters, not UTF-16 units, and so would cut an emoji in half."""
    return re.sub("[^\0-\uffff]", "\ufffd", name)
