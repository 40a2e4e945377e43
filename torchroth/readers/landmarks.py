"""The user's landmarks, joined to the shapes that they lie on."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from torchroth import limits
from torchroth._util.text import listing
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers import dispatch, storage
from torchroth.readers.formats.imagej_points import PointSelection, read_point_selections
from torchroth.readers.formats.tps import UNUSED_LANDMARKS, read_tps_landmarks
from torchroth.readers.options import ReadOptions
from torchroth.readers.polygons import FIRST_POINT, has_lost_its_start
from torchroth.readers.seeds import bare_name
from torchroth.readers.sources import Item, find_files, is_path
from torchroth.readers.tables import headings
from torchroth.readers.tables.table import find_table

FIRST = "first"
_HEADINGS = ("landmark", "landmark name", "landmark id", "landmark number", "lm", "point")


class Mark(NamedTuple):
    shape: str
    landmark: str
    x: float
    y: float


def with_landmarks(batch: PointBatch, source: Any, options: ReadOptions) -> PointBatch:
    """`source` is as in `read`. It replaces any landmarks that the shapes had."""
    notices: list[str] = []
    files: list[str] = []
    if source is None:
        return replace(batch, clouds=tuple(map(_without_first_point, batch.clouds)))
    kept = [notice for notice in batch.notices if not notice.endswith(UNUSED_LANDMARKS)]
    if isinstance(source, str) and source == FIRST:
        marks = list(_first_points(batch))
    else:
        items = find_files(source, notices) if is_path(source) else [Item(source, "", "landmarks")]
        marks = [mark for item in items for mark in _read(item, batch, options, notices)]
        files = [str(Path(item.value).absolute()) for item in items if is_path(item.value)]
    by_shape = _by_shape(marks, batch, str(source) if is_path(source) else "landmarks", notices)
    clouds = tuple(replace(cloud, landmarks=by_shape.get(cloud.name, {})) for cloud in batch.clouds)
    return replace(batch, clouds=clouds, notices=(*kept, *notices), files=(*batch.files, *files))


def _without_first_point(cloud: Cloud) -> Cloud:
    if FIRST_POINT not in cloud.landmarks:
        return cloud
    return replace(cloud, landmarks={})


def _first_points(batch: PointBatch) -> Iterator[Mark]:
    if not batch.images and all(has_lost_its_start(c) for c in batch.clouds if not c.problem):
        raise TorchrothError(
            "landmarks=first, but these polygons were read before and no longer start where they "
            "did. Give landmarks=first when you read the source itself."
        )
    for cloud in batch.clouds:
        if FIRST_POINT in cloud.landmarks:
            yield Mark(cloud.name, FIRST, *cloud.landmarks[FIRST_POINT])
        elif cloud.image in batch.images or (cloud.pixel_centred and cloud.complete):
            raise TorchrothError(
                f"landmarks=first, but shape {cloud.name} comes from a picture and so has no first "
                "point. Give a table shape,landmark,x,y."
            )
        elif len(cloud.points):
            yield Mark(cloud.name, FIRST, *cloud.points[0].tolist())


def _read(item: Item, batch: PointBatch, options: ReadOptions, notices: list[str]) -> list[Mark]:
    options = ReadOptions(encoding=options.encoding, decimal=options.decimal)
    table = item.value
    if not is_path(item.value):
        table = dispatch.as_frame(item.value, item.where, options)
        if table is None:
            raise TorchrothError(
                "landmarks must be a table shape,landmark,x,y, a TPS or ImageJ file, or first; "
                f"not a {type(item.value).__name__}."
            )
    elif (suffix := Path(item.value).suffix.lower()) == ".tps":
        text = storage.read_text(item.value, options.encoding, notices)
        return [Mark(*row) for row in read_tps_landmarks(text, item.where)]
    elif suffix in (".roi", ".zip"):
        return list(_from_selections(read_point_selections(item.value), item, batch))
    return _from_table(table, item, batch, options, notices)


def _from_table(
    source: Any, item: Item, batch: PointBatch, options: ReadOptions, notices: list[str]
) -> list[Mark]:
    """With no column of shapes, the file's name is the shape's. With none of landmarks, they are
    numbered in the order of each shape's rows."""
    table = find_table(dispatch.load_grid(source, item.where, options, notices), options, notices)
    faults = table.faults()
    if reason := next((reason for reason in faults.values() if reason), None):
        raise TorchrothError(f"{item.where}, {reason}.")
    named = [n for heading in _HEADINGS for n in headings.columns_named(heading, table.header)]
    others = [n for n in headings.possible_shape_columns(table.header) if n not in named]
    if "shape" in table.roles or others:
        shapes = table.labels(table.roles.get("shape", others[0] if others else 0))
    elif len(batch) == 1 or any(cloud.name == item.label for cloud in batch.clouds):
        shapes = np.full(len(table.points), batch.clouds[0].name if len(batch) == 1 else item.label)
    else:
        raise TorchrothError(f"{item.where}: has no column `shape`, to say whose each landmark is.")
    counts: Counter[str] = Counter()
    names = table.labels(named[0]) if named else None
    marks = []
    for row, (shape, (x, y)) in enumerate(zip(map(str, shapes), table.points.tolist())):
        counts[shape] += 1
        name = str(counts[shape]) if names is None else names[row]
        if row in faults:  # marked as missing
            continue
        if not shape or not name:
            blank = "landmark" if shape else "shape"
            raise TorchrothError(f"{item.where}, {table.grid.place(row)}: `{blank}` is empty.")
        marks.append(Mark(shape, name, x, y))
    return marks


def _from_selections(
    selections: list[PointSelection], item: Item, batch: PointBatch
) -> Iterator[Mark]:
    """Each belongs to the shape that it or its file is named for, or else to the nearest outline,
    among those of the picture that the file is named for if there is one."""
    clouds = {cloud.name: cloud for cloud in batch.clouds if len(cloud.points) > 1}
    label = bare_name(item.label.removesuffix("_landmarks"))
    pool = [c for c in clouds.values() if bare_name(c.image or c.name.split("/")[0]) == label]
    pool = pool or list(clouds.values())
    tree = shapely.STRtree([shapely.LineString(cloud.points) for cloud in pool])
    counts: Counter[str] = Counter()
    for selection in selections:
        cloud = clouds.get(selection.name)
        if cloud is None:
            nearest = tree.nearest(shapely.points(selection.points))
            cloud = pool[int(np.bincount(nearest).argmax())]
        # A point selection counts from a pixel's centre, and an area from its corner.
        points = selection.points + (0.0 if cloud.pixel_centred else 0.5)
        for x, y in points.tolist():
            counts[cloud.name] += 1
            own = selection.landmark if selection.name not in clouds else None
            yield Mark(cloud.name, own or str(counts[cloud.name]), x, y)


def _by_shape(
    marks: list[Mark], batch: PointBatch, where: str, notices: list[str]
) -> dict[str, dict[str, tuple[float, float]]]:
    if not marks:
        raise TorchrothError(f"{where}: holds no landmarks.")
    limits.check_limit(len({m.landmark for m in marks}), limits.MAX_LANDMARKS, "landmarks", where)
    found: dict[str, dict[str, tuple[float, float]]] = defaultdict(dict)
    for shape, landmark, x, y in _spelt_alike(marks, batch, where, notices):
        if found[shape].setdefault(landmark, (x, y)) != (x, y):
            raise TorchrothError(f"{where}: shape {shape} has landmark {landmark} in two places.")
    names = [cloud.name for cloud in batch.clouds]
    unknown = sorted(set(found) - set(names))
    if len(unknown) == len(found):
        raise TorchrothError(
            f"{where}: names no shape of the input. It has {listing(unknown)}, and the shapes are "
            f"{listing(names)}."
        )
    if unknown:
        notices.append(
            f"{where}: there is no shape {listing(unknown)}, so its landmarks were left out."
        )
    return found


def _spelt_alike(
    marks: list[Mark], batch: PointBatch, where: str, notices: list[str]
) -> Iterator[Mark]:
    """Shapes' names may differ invisibly from the input's. Landmarks' may differ in case too,
    unless one shape has both spellings."""
    exact = {cloud.name for cloud in batch.clouds}
    shapes = {_visible(name): name for name in exact}
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for mark in marks:
        spellings[_visible(mark.landmark).casefold()][mark.landmark] += 1
    usual: dict[str, str] = {}
    for counts in (each for each in spellings.values() if len(each) > 1):
        pairs = {mark[:2] for mark in marks if mark.landmark in counts}
        if len({shape for shape, _ in pairs}) == len(pairs):
            usual |= dict.fromkeys(counts, counts.most_common(1)[0][0])
            notices.append(f"{where}: {listing(list(counts))} were taken as one landmark.")
    for mark in marks:
        shape = mark.shape if mark.shape in exact else shapes.get(_visible(mark.shape), mark.shape)
        yield mark._replace(shape=shape, landmark=usual.get(mark.landmark, mark.landmark))


def _visible(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())
