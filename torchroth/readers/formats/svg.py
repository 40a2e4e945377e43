"""Closed paths and shapes in SVG, in the drawing's own units."""

import io
import re
from dataclasses import dataclass, replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.data.batch import Cloud
from torchroth.readers.curves import RING_POINTS
from torchroth.readers.loops import closes
from torchroth.readers.markup import tag
from torchroth.readers.polygons import polygon_cloud, unusable, with_holes

_SHAPES = ("path", "polygon", "polyline", "rect", "circle", "ellipse")
_CONTAINERS = ("svg", "g", "a", "switch")
_INKSCAPE = "{http://www.inkscape.org/namespaces/inkscape}"
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_FEWEST_CURVE_POINTS = 8
# Illustrator and CorelDRAW name styles as in cls-1, st0 and fil2. Other short names, such as a or
# s3, count as styles where a style sheet defines them.
_NUMBERED_STYLE = re.compile(r"(.+[-_])?(cls|st|fil|str|fnt|style)[-_]?\d+")
_SHORT_STYLE = re.compile(r"\.([a-zA-Z]{1,2}|[a-zA-Z]{1,3}[-_]?\d+)\s*[{,]")


@dataclass(frozen=True)
class _Drawn:
    name: str
    layer: str | None
    classes: str


def read_svg(root: ElementTree.Element, where: str, notices: list[str]) -> list[Cloud]:
    """A shape for each closed subpath that is not a hole. Classes, or else layers, are groups."""
    import svgelements

    if any(tag(element) == "use" for element in root.iter()):
        notices.append(f"{where}: copies made with <use>, such as clones and text, were not read.")
    drawn: list[_Drawn] = []
    with decoding(where, "SVG"), np.errstate(all="ignore"):
        _prune(root, None, drawn)
        limits.check_limit(len(drawn), limits.MAX_SHAPES, "shapes", where)
        _use_own_units(root)
        text = ElementTree.tostring(root, encoding="unicode")
        count = sum(1 for _ in _NUMBER.finditer(text)) // 2
        limits.check_limit(count, limits.MAX_SVG_POINTS, "points", where)
        document = svgelements.SVG.parse(io.StringIO(text), reify=False, on_error="raise")
        shapes = [each for each in document.elements() if isinstance(each, svgelements.Shape)]
        found = [
            (drawn[int(shape.values["number"])], *_rings(shape))
            for shape in shapes
            if shape.values.get("visibility") not in ("hidden", "collapse")
        ]
    if opened := [each.name for each, _, is_open in found if is_open]:
        notices.append(f"{where}: skipped the open lines of {listing(opened)}.")
    styles = {
        name for sheet in root.iter("style") for name in _SHORT_STYLE.findall(sheet.text or "")
    }
    clouds = []
    is_layered = len({each.layer for each, rings, _ in found if rings}) > 1
    pages = _pages([rings for _, rings, _ in found])
    if pages:
        names = listing([found[number][0].name for number in sorted(pages)])
        notices.append(f"{where}: skipped {names}, as rectangles round other shapes.")
    for number, (each, rings, _) in enumerate(found):
        group = _kind(each.classes, styles) or (each.layer if is_layered else None)
        if not all(map(_is_finite, rings)):
            clouds.append(unusable(each.name, "a corner is not a finite number"))
            continue
        parts = [] if number in pages else with_holes(rings)
        for count, part in enumerate(parts, 1):
            name = each.name if len(parts) == 1 else f"{each.name}-{count}"
            clouds.append(replace(polygon_cloud(name, part), group=group))
    return clouds


def _prune(parent: ElementTree.Element, layer: str | None, drawn: list[_Drawn]) -> None:
    """Keep only what is drawn in place, so that no link is followed and no copy multiplied."""
    parent.tag = tag(parent)
    for element in parent:
        own = element.get(f"{_INKSCAPE}label")
        if tag(element) in _CONTAINERS:
            is_layer = element.get(f"{_INKSCAPE}groupmode") == "layer"
            _prune(element, own if is_layer else layer, drawn)
        elif tag(element) in _SHAPES:
            only = parent.get("id") if len(parent) == 1 and parent.tag == "g" else None
            name = own or element.get("id") or only or str(len(drawn) + 1)
            element.set("number", str(len(drawn)))
            element.tag, element[:] = tag(element), []
            drawn.append(_Drawn(name, layer, element.get("class", "")))
        else:  # of all else, only style sheets bear on what shows
            styles = [each.text or "" for each in element.iter() if tag(each) == "style"]
            element.clear()
            element.tag, element.text = "style", "\n".join(styles)
    parent[:] = [element for element in parent if element.tag != "style" or element.text]


def _kind(classes: str, styles: set[str]) -> str | None:
    """Its classes, without those that a drawing program made up for its styles."""
    own = [n for n in classes.split() if n not in styles and not _NUMBERED_STYLE.fullmatch(n)]
    return " ".join(own) or None


def _use_own_units(root: ElementTree.Element) -> None:
    """Undo the scaling from the viewBox to the page."""
    if len(box := _NUMBER.findall(root.attrib.pop("viewBox", ""))) == 4:
        root.attrib.update(width=box[2], height=box[3])


def _rings(shape: Any) -> tuple[list[np.ndarray], bool]:
    """The closed subpaths, and whether any is open. A fill closes a subpath, as it is drawn."""
    import svgelements as svg

    matrix, is_filled = shape.transform, shape.values.get("fill") not in ("none", "transparent")
    subpaths: list[list[Any]] = []
    for segment in shape.segments(transformed=False):
        if not subpaths or isinstance(segment, svg.Move) or isinstance(subpaths[-1][-1], svg.Close):
            subpaths.append([])
        subpaths[-1].append(segment)
    rings, is_open = [], False
    for segments in subpaths:
        steps = max(_FEWEST_CURVE_POINTS, -(-RING_POINTS // max(len(segments) - 2, 1)))
        stops = np.linspace(0, 1, steps + 1)[1:]
        points = [] if isinstance(segments[0], svg.Move) else [[*segments[0].start]]
        for segment in segments:
            is_straight = isinstance(segment, svg.Move | svg.Linear)
            points += [[*segment.end]] if is_straight else np.array(segment.npoint(stops)).tolist()
        ring = np.array(points, dtype=float) @ [[matrix.a, matrix.b], [matrix.c, matrix.d]]
        ring += [float(matrix.e), float(matrix.f)]
        if len(ring) >= 3 and (is_filled or isinstance(segments[-1], svg.Close) or closes(ring)):
            rings.append(ring)
        else:
            is_open |= len(ring) > 1
    return rings, is_open


def _is_finite(ring: np.ndarray) -> bool:
    return bool((np.abs(ring) < limits.MAX_COORDINATE).all())


def _pages(shapes: list[list[np.ndarray]]) -> set[int]:
    """Which shapes are upright rectangles round another shape, as a page or a plot's axes are."""
    whole = [n for n, rings in enumerate(shapes) if rings and all(map(_is_finite, rings))]
    boxes = [shapely.box(*np.vstack(shapes[n]).min(0), *np.vstack(shapes[n]).max(0)) for n in whole]
    tree = shapely.STRtree(boxes)
    return {
        number
        for number, box in zip(whole, boxes)
        if len(shapes[number]) == 1
        and shapely.Polygon(shapes[number][0]).area > 0.999 * box.area
        and any(boxes[other].area < box.area for other in tree.query(box, "covers"))
    }
