"""List the files in a folder or glob, or the members of a list or dict."""

import difflib
import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchroth import limits
from torchroth._util.text import decoding, listing
from torchroth.data.batch import PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers.storage import unzipped_name
from torchroth.readers.unread import format_name

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".bmp", ".webp")
_SUFFIXES = (
    *PICTURE_SUFFIXES,
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".xy", ".xls", ".xlsx", ".xlsm"),
    *(".roi", ".zip", ".tps", ".geojson", ".json", ".npy", ".npz"),
    *(".svg", ".wkt", ".shp", ".chc", ".nef"),
    *(".parquet", ".geoparquet", ".nii", ".dcm", ".mat"),
)
# Files that belong to a shapefile.
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg", ".sbn", ".sbx", ".qix", ".qmd")
_RESULT_MARKERS = ("posterior.nc", ".hydra", "checkpoint.*")


@dataclass(frozen=True, eq=False)
class Item:
    """A file or an object in memory. `label` is unique in its list; `where` is for messages."""

    value: Any
    label: str
    where: str
    group: str | None = None


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def as_path(value: Any) -> Path:
    """The path as typed, or with `~` expanded if nothing has that very name."""
    return Path(value if os.path.lexists(value) else os.path.expanduser(value))


def find_files(source: Any, notices: list[str], ignore: Sequence[Any] = ()) -> list[Item]:
    """A file, or the files in a folder or glob. What lies at the `ignore` paths is left out."""
    if not os.fspath(source):
        raise TorchrothError("The path to read is empty.")
    path = as_path(source)
    with decoding(str(path), "a path"):
        if path.is_file():
            return [Item(path, path_text(unzipped_name(path).stem), path_text(path))]
        matches = [path] if path.is_dir() else _matches(path)
        ignored = [as_path(other).resolve() for other in ignore if is_path(other)]
        ignored = [other for other in ignored if not path.resolve().is_relative_to(other)]
        files: set[Path] = set()
        for match in matches:
            for file in _walk(match, notices) if match.is_dir() else [match]:
                if file.is_file() and not any(map(file.resolve().is_relative_to, ignored)):
                    files.add(file)
                    limits.check_limit(len(files), limits.MAX_FILES, "files", str(path))
    files -= {file for file in files if _is_sidecar(file, files)}
    if twins := sorted(file for file in files if _is_twin(file, files)):
        notices.append(
            f"{path}: skipped {listing([f.name for f in twins])}, as other forms of a file."
        )
        files -= set(twins)
    unknown = ""
    if path.is_dir() or any(map(_is_known, files)):
        if others := sorted(file for file in files if not _is_known(file)):
            names = [f"{f.name} ({kind})" if (kind := format_name(f)) else f.name for f in others]
            notices.append(f"{path}: skipped {listing(names)}, of no type that is read.")
            unknown = f" It has {listing(names)}."
        files -= set(others)
    if not files:
        raise TorchrothError(
            f"{path}: holds no file of a known type ({', '.join(_SUFFIXES)}).{unknown}"
        )
    return _file_items(sorted(files))


def list_members(source: Any, where: str) -> list[Item]:
    """The members of a dict under their keys, or of a list under their positions or file names."""
    if not len(source):
        raise TorchrothError(f"{where}: is empty.")
    limits.check_limit(len(source), limits.MAX_SHAPES, "shapes", where)
    if not isinstance(source, Mapping) and all(map(is_path, source)):
        return _file_items([as_path(each) for each in source])
    pairs = source.items() if isinstance(source, Mapping) else enumerate(source)
    return [Item(value, str(key), f"{where}[{key!r}]") for key, value in pairs]


def source_files(items: Iterable[Item]) -> Iterator[str]:
    """The absolute paths of the items that are files, or that were read from files."""
    for item in items:
        if isinstance(item.value, PointBatch):
            yield from item.value.files
        elif is_path(item.value):
            yield os.path.abspath(as_path(item.value))


def without_suffix(name: str) -> str:
    """Only that of a known type of file, since a name such as `dose 0.5` has a dot too."""
    bare = name[:-3] if name.lower().endswith(".gz") else name
    stem, dot, suffix = bare.rpartition(".")
    return stem if stem and dot + suffix.lower() in _SUFFIXES else name


def _matches(pattern: Path) -> list[Path]:
    if pattern.exists():
        raise TorchrothError(f"{pattern}: is neither an ordinary file nor a folder.")
    # Brackets are far more often part of a name than a set of characters.
    for text in (str(pattern).replace("[", "[[]"), str(pattern)):
        if found := glob.glob(text, recursive=True):
            return [Path(match) for match in found]
    if any(wildcard in str(pattern) for wildcard in "*?"):
        raise TorchrothError(f"{pattern}: no file matches this pattern.")
    siblings = os.listdir(pattern.parent) if pattern.parent.is_dir() else []
    close = difflib.get_close_matches(pattern.name, siblings, n=1, cutoff=0.8)
    hint = f" Did you mean {pattern.with_name(close[0])}?" if close else ""
    raise TorchrothError(f"{pattern}: no such file or folder.{hint}")


def _walk(root: Path, notices: list[str]) -> Iterator[Path]:
    def report(error: OSError) -> None:
        notices.append(f"{error.filename}: skipped ({error.strerror}).")

    seen = set()
    for folder, folders, names in os.walk(root, onerror=report, followlinks=True):
        folders[:] = sorted(name for name in folders if not _is_hidden(name))
        if (real := os.path.realpath(folder)) in seen:
            folders.clear()
        elif Path(folder) != root and any(any(Path(folder).glob(n)) for n in _RESULT_MARKERS):
            notices.append(f"{folder}: skipped, as it holds the results of a run.")
            folders.clear()
        else:
            yield from (Path(folder, name) for name in names if not _is_hidden(name))
        seen.add(real)


def _is_known(file: Path) -> bool:
    return unzipped_name(file).suffix.lower() in _SUFFIXES


def _is_twin(file: Path, files: set[Path]) -> bool:
    """Instruments write one table in several forms, of which the plainest is read."""
    if file.suffix.lower() == ".parquet":
        return bool({file.with_suffix(".csv"), file.with_suffix(".csv.gz")} & files)
    return file.suffix.lower() == ".gz" and unzipped_name(file) in files


def _is_sidecar(file: Path, files: set[Path]) -> bool:
    is_part = file.suffix.lower() in _SIDECARS
    return is_part and bool({file.with_suffix(".shp"), file.with_suffix(".SHP")} & files)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$", "__MACOSX"))


def _file_items(files: list[Path]) -> list[Item]:
    """Label files by their paths below the deepest shared folder, whose sub-folders are groups."""
    absolute = [Path(os.path.abspath(file)) for file in files]
    root = os.path.commonpath([file.parent for file in absolute])
    relative = [file.relative_to(root) for file in absolute]
    uses = Counter(path.parent / unzipped_name(path).stem for path in relative)
    items = []
    for file, path in zip(files, relative):
        bare = path.parent / unzipped_name(path).stem
        label = (bare if uses[bare] == 1 else path).as_posix()
        group = path_text(path.parts[0]) if len(path.parts) > 1 else None
        items.append(Item(file, path_text(label), path_text(file), group))
    return items


def path_text(name: str | Path) -> str:
    """A file name that can be written out again, even if its bytes are not UTF-8."""
    return os.fsencode(name).decode(errors="replace")
