"""GeoJSON, as QuPath and map programs write it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchroth import limits
from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.readers.formats.documents import MALFORMED, get, label, members, positions, scalars
from torchroth.readers.polygons import polygon_cloud, unusable

_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")
_TYPES = ("Feature", "Polygon", "MultiPolygon", "GeometryCollection", *_WITHOUT_AREA)
_NOT_CARRIED = ("name", "group", "classification", "objectType", "object_type", "isLocked", "color")

# QuPath writes a plane only where it is not this one.
_DEFAULT_PLANE: dict[str, str | float | None] = {"frame": 0, "slice": 0}


def list_features(document: Any) -> list[Any]:
    """Empty if the document is not GeoJSON."""
    document = get(document, "root") or document  # QuPath's whole hierarchy
    if get(document, "type") == "GeometryCollection":
        return [_as_feature(each) for each in members(document, "geometries")]
    if _is_layered(document):
        return [_on_layer(each, key) for key in document for each in list_features(document[key])]
    features = document.get("features", [document]) if isinstance(document, dict) else document
    if not isinstance(features, list):
        return []
    return features * any(get(each, "geometry") or get(each, "type") in _TYPES for each in features)


def coordinate_system(document: Any) -> str:
    """As GeoJSON of 2008 names it; empty if it is not named."""
    described = get(get(document, "crs"), "properties")
    return label(get(described, "name") or get(described, "code")) or ""


def is_on_picture(features: list[Any]) -> bool:
    """Whether QuPath or Baysor wrote these, in pixels or micrometres."""
    return any(_object_type(each) or get(get(each, "properties"), "cell") for each in features)


def read_geojson(features: list[Any], where: str, notices: list[str]) -> list[Cloud]:
    """A cloud for each feature with an area. QuPath's classification becomes the group."""
    leaves = _leaves(features, where, notices)
    kinds = sorted({kind for feature, _ in leaves if (kind := _object_type(feature))})
    has_planes = any(get(get(feature, "geometry"), "plane") for feature, _ in leaves)
    clouds, skipped = [], []
    for number, (feature, parent) in enumerate(leaves, 1):
        name, properties = _name(feature) or str(number), get(feature, "properties")
        geometry = feature.get("geometry", feature) if isinstance(feature, dict) else feature
        try:
            found = rings(geometry)
        except MALFORMED:
            clouds.append(unusable(name, f"feature {number}: not a polygon of [x, y] numbers"))
            continue
        if not found:
            skipped.append(f"{name} ({get(geometry, 'type') or 'no geometry'})")
            continue
        plane = get(geometry, "plane")
        place = {"parent": parent, "frame": get(plane, "t"), "slice": get(plane, "z")}
        attributes = scalars(properties, _NOT_CARRIED) | scalars(get(properties, "metadata"))
        attributes = (_DEFAULT_PLANE if has_planes else {}) | attributes | scalars(place)
        attributes |= {"object_type": _object_type(feature)} if len(kinds) > 1 else {}
        cloud = polygon_cloud(name, found)
        clouds.append(replace(cloud, group=_group(properties), attributes=attributes))
    if skipped:
        notices.append(f"{where}: skipped {listing(skipped)}, which enclose no area.")
    if len(kinds) > 1:
        notices.append(f"{where}: mixes objects of types {listing(kinds)}; all were read.")
    if any(get(feature, "nucleusGeometry") for feature, _ in leaves):
        notices.append(f"{where}: cell boundaries were read; their nuclei were not.")
    return clouds


def with_default_plane(clouds: Sequence[Cloud]) -> tuple[Cloud, ...]:
    """Of several of QuPath's files, one that lies wholly on the first plane names none."""
    if not any(_DEFAULT_PLANE.keys() <= cloud.attributes.keys() for cloud in clouds):
        return tuple(clouds)
    return tuple(replace(c, attributes={**_DEFAULT_PLANE, **c.attributes}) for c in clouds)


def rings(geometry: Any) -> list[np.ndarray]:
    if geometry is None or geometry["type"] in _WITHOUT_AREA:
        return []
    if geometry["type"] == "GeometryCollection":
        return [ring for part in geometry["geometries"] for ring in rings(part)]
    coordinates = geometry["coordinates"]
    polygons = {"Polygon": [coordinates], "MultiPolygon": coordinates}[geometry["type"]]
    return [positions(ring) for polygon in polygons for ring in polygon]


def _as_feature(geometry: Any) -> dict[str, Any]:
    """A member of a collection that is the whole file. Baysor names each by its `cell`."""
    properties = scalars(geometry, ("type", "id"))
    name = get(geometry, "id") if get(geometry, "cell") is None else geometry["cell"]
    return {"id": name, "geometry": geometry, "properties": properties}


def _is_layered(document: Any) -> bool:
    """Baysor's 3D outlines are a collection for each layer, under the layer's name."""
    if not isinstance(document, dict) or not document:
        return False
    kinds = ("FeatureCollection", "GeometryCollection")
    return all(get(each, "type") in kinds for each in document.values())


def _on_layer(feature: Any, layer: str) -> Any:
    if not isinstance(feature, dict):
        return feature
    properties = get(feature, "properties")
    properties = {**(properties if isinstance(properties, dict) else {}), "layer": layer}
    if name := _name(feature):
        properties["name"] = f"{layer}/{name}"
    return feature | {"properties": properties}


def _leaves(features: list[Any], where: str, notices: list[str]) -> list[tuple[Any, str | None]]:
    """QuPath's objects, each with its parent's name. A region gives way to the objects in it."""
    leaves: list[tuple[Any, str | None]] = []
    regions: list[str] = []
    waiting: list[tuple[Any, str | None]] = [(feature, None) for feature in reversed(features)]
    while waiting:
        limits.check_limit(len(leaves) + len(waiting), limits.MAX_SHAPES, "features", where)
        feature, parent = waiting.pop()
        properties = get(feature, "properties")
        children = members(properties, "childObjects") or members(properties, "children")
        areas = [each for each in children if get(get(each, "geometry"), "type") in _TYPES[1:4]]
        if areas and _object_type(feature) != "cell":
            regions.append(_name(feature) or f"region {len(regions) + 1}")
            waiting += [(child, regions[-1]) for child in reversed(children)]
            continue
        leaves.append((feature, parent))
        if areas:
            notices.append(f"{where}: the child objects within cells were not read.")
    if regions:
        notices.append(
            f"{where}: the child objects of {listing(regions)} were read in their place."
        )
    return leaves


def _object_type(feature: Any) -> str | None:
    properties = get(feature, "properties")
    return label(get(properties, "objectType") or get(properties, "object_type"))


def _name(feature: Any) -> str | None:
    key = label(get(feature, "id"))
    is_type = re.fullmatch(r"Path\w+Object", key or "")  # as QuPath 0.2 wrote
    return label(get(get(feature, "properties"), "name")) or (None if is_type else key)


def _group(properties: Any) -> str | None:
    classification = get(properties, "classification")
    if names := members(classification, "names"):
        return label(": ".join(map(str, names)))
    return label(get(classification, "name") or classification or get(properties, "group"))
