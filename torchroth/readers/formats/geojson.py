"""GeoJSON, as QuPath writes it."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.polygons import polygon_cloud, unusable

_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")


def read_geojson(text: str, where: str, notices: list[str]) -> list[Cloud]:
    """A cloud for each feature with an area. QuPath's classification becomes the group."""
    limits.check_limit(text.count("["), limits.MAX_POINTS, "points", where)
    with decoding(where, "JSON"):
        features = _features(text)
    if not any(isinstance(f, dict) and ("geometry" in f or "type" in f) for f in features):
        raise TorchrothError(f"{where}: is JSON, but holds no GeoJSON features.")
    limits.check_limit(len(features), limits.MAX_SHAPES, "features", where)
    clouds, skipped = [], []
    for number, feature in enumerate(features, 1):
        properties = _get(feature, "properties")
        name = _label(_get(properties, "name")) or _label(_get(feature, "id")) or str(number)
        geometry = feature.get("geometry", feature) if isinstance(feature, dict) else feature
        try:
            rings = _rings(geometry)
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
            clouds.append(unusable(name, f"feature {number}: not a polygon of [x, y] numbers"))
            continue
        if rings:
            clouds.append(replace(polygon_cloud(name, rings), group=_group(properties)))
        else:
            skipped.append(f"{name} ({_get(geometry, 'type') or 'no geometry'})")
    if skipped:
        notices.append(f"{where}: skipped {listing(skipped)}, which enclose no area.")
    if any(_get(feature, "nucleusGeometry") for feature in features):
        notices.append(f"{where}: cell boundaries were read; their nuclei were not.")
    return clouds


def _features(text: str) -> list[Any]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" or error.lineno == 1 or "\n" in text[: error.pos].strip():
            raise
        document = [json.loads(line) for line in text.split("\n") if line.strip()]
    features = document.get("features", [document]) if isinstance(document, dict) else document
    return features if isinstance(features, list) else []


def _get(value: Any, key: str) -> Any:
    return value.get(key) if isinstance(value, dict) else None


def _label(value: Any) -> str | None:
    if not isinstance(value, str | int | float):
        return None
    # JSON can spell half of a surrogate pair, which no file could later store.
    return str(value).encode(errors="replace").decode().strip() or None


def _group(properties: Any) -> str | None:
    classification = _get(properties, "classification")
    if isinstance(names := _get(classification, "names"), list):
        return _label(": ".join(map(str, names)))
    return _label(_get(classification, "name") or classification or _get(properties, "group"))


def _rings(geometry: Any) -> list[np.ndarray]:
    if geometry is None or geometry["type"] in _WITHOUT_AREA:
        return []
    if geometry["type"] == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in _rings(part)]
    coordinates = geometry["coordinates"]
    polygons = {"Polygon": [coordinates], "MultiPolygon": coordinates}[geometry["type"]]
    rings = [np.array(ring, dtype=float) for polygon in polygons for ring in polygon]
    if any(ring.ndim != 2 or ring.shape[1] < 2 for ring in rings):
        raise ValueError("not a list of positions")
    return [ring[:, :2] for ring in rings]
