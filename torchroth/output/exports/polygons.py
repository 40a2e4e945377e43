"""Outlines as polygons for ImageJ, QuPath and the TPS programs."""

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

Outlines = Sequence[tuple[Cloud, np.ndarray]]

# ImageJ stores corners as float32, which keeps 0.1 pixel up to here.
_LARGEST_IMAGEJ_COORDINATE = 2**20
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


def roi_set(outlines: Outlines) -> bytes:
    """An ImageJ RoiSet.zip of sub-pixel polygons."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for stem, (cloud, outline) in zip(safe_names([c.name for c, _ in outlines]), outlines):
            entry = zipfile.ZipInfo(f"{stem}.roi")  # undated, so that reruns give the same bytes
            entry.external_attr = 0o644 << 16
            roi = _roi(cloud.name, _from_corner(cloud, outline))
            archive.writestr(entry, roi.tobytes(), zipfile.ZIP_DEFLATED)
    return file.getvalue()


def geojson_text(outlines: Outlines) -> str:
    """A FeatureCollection of QuPath annotations, with each group as a classification."""
    features = []
    for cloud, outline in outlines:
        ring = _from_corner(cloud, outline if signed_area(outline) >= 0 else outline[::-1]).tolist()
        properties: dict[str, Any] = {"objectType": "annotation", "name": cloud.name}
        if cloud.group is not None:
            properties["classification"] = {"name": cloud.group}
        geometry = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def tps_text(outlines: Outlines) -> str:
    """A specimen with one outline for each shape. SCALE is given where pixels are square."""
    lines = []
    for cloud, outline in outlines:
        lines += ["LM=0", "OUTLINES=1", f"POINTS={len(outline)}"]
        lines += [f"{x:.13g} {y:.13g}" for x, y in outline.tolist()]
        lines.append(f"ID={' '.join(cloud.name.split())}")
        width, height = cloud.pixel_size
        if width != height:
            lines.append(f"COMMENT=no scale, as pixels are {width:g} by {height:g}")
        elif width != 1:
            lines.append(f"SCALE={width:.13g}")
    return "\r\n".join([*lines, ""])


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
