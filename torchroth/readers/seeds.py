"""What the user tells of the objects in photographs: their centres, or rough labels."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from torchroth import limits
from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers import arrays, dispatch
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures.masks import Objects, label_objects
from torchroth.readers.pictures.planes import Picture
from torchroth.readers.sources import Item, find_files, is_path, list_members
from torchroth.readers.tables import headings
from torchroth.readers.tables.records import as_attributes
from torchroth.readers.tables.table import find_table

_ROLE_SUFFIX = re.compile(r"[-_ .](cp_masks|masks?|labels?|seg|image|img)$", re.IGNORECASE)


@dataclass(frozen=True)
class Centres:
    """A one-point cloud for each object, by the picture it is in; "" if no picture is named."""

    where: str
    by_image: dict[str, list[Cloud]]

    def key_for(self, item: Item) -> str | None:
        """The key that means this picture: its path, label or name, with or without a suffix."""
        path = item.where.replace("\\", "/")
        forms = (path, path.rpartition(".")[0], item.label)
        fitting = [
            key
            for key in self.by_image
            if not key
            or any(f"/{form}".endswith(f"/{key}") or key.endswith(f"/{form}") for form in forms)
        ]
        return max(fitting, key=len, default=None)


def read_centres(source: Any, options: ReadOptions, notices: list[str]) -> Centres:
    """From a table `shape,x,y`, a dict of `(x, y)` by name, or an `(N, 2)` array."""
    options = ReadOptions(encoding=options.encoding, decimal=options.decimal)
    where = "centres"
    if is_path(source):
        files = find_files(source, notices)
        if len(files) > 1:
            raise TorchrothError(f"{source}: `centres` must be one table, not {len(files)} files.")
        table, where = files[0].value, files[0].where
    else:
        table = dispatch.as_frame(source, where, options)
    clouds = _from_array(source) if table is None else _from_table(table, where, options, notices)
    limits.check_limit(len(clouds), limits.MAX_SHAPES, "centres", where)
    by_image: dict[str, dict[str, Cloud]] = defaultdict(dict)
    for cloud in clouds:
        named = by_image[(cloud.image or "").replace("\\", "/").removeprefix("./")]
        if cloud.name in named:
            raise TorchrothError(
                f"{where}: shape {cloud.name} has two centres in one picture. Give each object "
                "one row; for several pictures add an `image` column."
            )
        named[cloud.name] = cloud
    return Centres(where, {key: list(named.values()) for key, named in by_image.items()})


def _from_array(source: Any) -> list[Cloud]:
    is_named = isinstance(source, Mapping)
    points = np.atleast_2d(arrays.as_array([*source.values()] if is_named else source, "centres"))
    if points.shape[1:] != (2,) or not len(points) or not np.isfinite(points).all():
        raise TorchrothError(f"centres: need (N, 2) finite x and y, and got shape {points.shape}.")
    names = source if is_named else range(1, len(points) + 1)
    return [Cloud(str(name), point[None].astype(float)) for name, point in zip(names, points)]


def _from_table(source: Any, where: str, options: ReadOptions, notices: list[str]) -> list[Cloud]:
    table = find_table(dispatch.load_grid(source, where, options, notices), options, notices)
    table.roles.pop("missing", None)  # a centre is no boundary, so this is carried as any column is
    for column in headings.possible_shape_columns(table.header):
        if len(set(zip(table.cells("image"), table.grid.column(column)))) == len(table.points):
            table.roles.setdefault("shape", column)
    faults = {
        row: f"{where}, {reason or table.grid.place(row) + ': x and y are missing'}"
        for row, reason in table.faults().items()
    }
    if len(faults) == len(table.points):
        raise TorchrothError(f"{faults[0]}.")
    others = set(range(len(table.header))) - set(table.roles.values())
    columns = [(table.header[n], table.grid.column(n).tolist()) for n in sorted(others)]
    attributes = as_attributes(columns, len(table.points), table.mark)
    rows = enumerate(zip(table.cells("shape"), table.cells("group"), table.cells("image")))
    return [
        Cloud(
            name or str(row + 1),
            table.points[:0] if row in faults else table.points[row, None],
            group=group or None,
            image=image,
            problem=faults.get(row),
            attributes=attributes[row],
        )
        for row, (name, group, image) in rows
    ]


def list_label_images(source: Any, notices: list[str]) -> list[Item]:
    if is_path(source):
        return find_files(source, notices)
    if isinstance(source, Mapping):
        return list_members(source, "labels")
    return [Item(source, "", "labels")]


def bare_name(label: str) -> str:
    """Without an ending such as `_image` or `_labels`."""
    return _ROLE_SUFFIX.sub("", label)


def match_labels(candidates: list[Item], item: Item) -> Item:
    """The label image named as this picture is, apart from an ending such as `_labels`."""
    wanted = bare_name(item.label)
    bare = {each: bare_name(bare_name(each.label)) for each in candidates}
    found = [each for each in candidates if bare[each] == wanted] or [
        each for each in candidates if PurePosixPath(bare[each]).name == PurePosixPath(wanted).name
    ]
    if len(found) != 1:
        labels = listing([each.label for each in found or candidates])
        raise TorchrothError(f"{item.where}: no one label image has its name, among {labels}.")
    return found[0]


def read_labels(item: Item, picture: Picture, options: ReadOptions, notices: list[str]) -> Objects:
    def load(page: int | str | None) -> Picture | None:
        content = dispatch.load(item, ReadOptions(kind="labels", page=page), notices)
        return next(content) if isinstance(content, Iterator) else None

    try:
        rough = load(picture.page if options.page == "all" else options.page)
    except TorchrothError:  # one label image may serve every page of a stack
        rough = load(None)
    if rough is None or "layer" in rough.position:
        raise TorchrothError(f"{item.where}: `labels` must be one label image or mask.")
    if rough.grey.shape != picture.grey.shape:
        raise TorchrothError(
            f"{item.where}: has (rows, columns) {rough.grey.shape}, but {picture.where} has "
            f"{picture.grey.shape}."
        )
    if not (rough.is_segmented or rough.is_cutout):
        raise TorchrothError(f"{item.where}: looks like a photograph, so cannot serve as `labels`.")
    objects = label_objects(rough, "auto", options.background, notices)
    notices.append(f"{item.where}: was read as {objects.reading}.")
    return objects
