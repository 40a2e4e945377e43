"""Columns from where a shape was found: its picture and label, its folders and its file."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchroth._util.text import listing, quoted
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers.labels import as_text
from torchroth.readers.sources import (
    Item,
    as_path,
    find_files,
    is_path,
    path_text,
    without_suffix,
)

FILE = "file"
_PATH = "\0path"  # an attribute that lasts only until `with_folders`


def folder_names(folders: Any) -> tuple[str, ...]:
    if folders is None:
        return ()
    names = folders.replace("/", ",").split(",") if isinstance(folders, str) else folders
    names = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise TorchrothError(f"folders={folders} must list headings, as in [treatment,well].")
    names = [name.strip() for name in names]
    if len(set(names)) < len(names) or {"shape", "image", "label", FILE} & set(names):
        raise TorchrothError(
            f"folders={folders} needs a heading of its own for each level, other than shape, "
            "image, label and file."
        )
    return tuple(names)


def with_picture_columns(batch: PointBatch, picture: str) -> PointBatch:
    """One picture's shapes, which still have the names that they have in it."""
    clouds = []
    for cloud in batch.clouds:
        is_number = cloud.name.isdecimal() and len(cloud.name) < 16
        is_plain = is_number and str(int(cloud.name)) == cloud.name
        own = {
            "image": cloud.image or picture,
            "label": int(cloud.name) if is_plain else cloud.name,
        }
        implied = tuple(heading for heading in own if heading not in cloud.attributes)
        added: dict[str, Any] = {heading: own[heading] for heading in implied}
        clouds.append(replace(cloud, attributes=added | dict(cloud.attributes), implied=implied))
    return replace(batch, clouds=tuple(clouds))


def with_path(batch: PointBatch, item: Item) -> PointBatch:
    """One file's shapes, each of which remembers it for `with_folders`."""
    if not is_path(item.value):
        return batch
    path = {_PATH: os.path.abspath(find_files(item.value, [])[0].value)}
    clouds = (replace(cloud, attributes={**cloud.attributes, **path}) for cloud in batch.clouds)
    return replace(batch, clouds=tuple(clouds))


def with_folders(
    clouds: Sequence[Cloud], source: Any, names: Sequence[str], notices: list[str]
) -> list[Cloud]:
    """A column for each named level of folders, and `file` unless the input has its own."""
    paths = [cloud.attributes.get(_PATH) for cloud in clouds]
    files = [Path(str(path)) for path in dict.fromkeys(paths) if path]
    if not files:
        if names:
            raise TorchrothError(f"folders={listing(names)}: the input was not read from files.")
        return list(clouds)
    root = _root(source, files, len(names))
    has_file = any(FILE in cloud.attributes for cloud in clouds)
    columns: dict[Any, dict[str, str | None]] = {}
    for file in files:
        below = file.relative_to(root)
        levels = [path_text(part) for part in below.parent.parts]
        columns[str(file)] = dict.fromkeys(names) | dict(zip(names, levels))
        if not has_file:
            columns[str(file)][FILE] = without_suffix(path_text(below.as_posix()))
    if names:
        _mention_levels(columns, names, notices)
    return [_with_columns(cloud, columns.get(path, {})) for cloud, path in zip(clouds, paths)]


def _root(source: Any, files: list[Path], levels: int) -> Path:
    """The folder that was given, or one above it if the files lie fewer levels down than that."""
    root = Path(os.path.commonpath([file.parent for file in files]))
    if is_path(source) and as_path(source).is_dir():
        root = Path(os.path.abspath(as_path(source)))
    deepest = max(len(file.parent.relative_to(root).parts) for file in files)
    for _ in range(levels - deepest):
        root = root.parent
    return root


def _mention_levels(
    columns: dict[Any, dict[str, str | None]], names: Sequence[str], notices: list[str]
) -> None:
    shallow = [path_text(file) for file, own in columns.items() if own[names[-1]] is None]
    for file, own in columns.items():
        if own[names[-1]] is not None:
            values = ", ".join(f"{name} {quoted(str(own[name]))}" for name in names)
            notices.append(f"Folders were read as in {path_text(file)}, which has {values}.")
            break
    if shallow:
        notices.append(f"{listing(shallow, width=1000)}: in too few folders to have a {names[-1]}.")


def _with_columns(cloud: Cloud, columns: dict[str, str | None]) -> Cloud:
    attributes = {key: value for key, value in cloud.attributes.items() if key != _PATH}
    for heading, value in columns.items():
        own = as_text(attributes.get(heading))
        if own and value and own != value:
            raise TorchrothError(
                f"Shape {cloud.name} has {heading} {quoted(own)} in its file, but lies in folder "
                f"{quoted(value)}. Give that level of `folders` another heading."
            )
        if not own and heading != "group":
            attributes[heading] = value
    return replace(cloud, attributes=attributes, group=columns.get("group", cloud.group))
