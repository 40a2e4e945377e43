"""Which run a result folder belongs to, and which of its files are that run's."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pandas as pd

from torchroth._util.files import atomic, write_csv
from torchroth._util.text import listing
from torchroth.data.batch import PointBatch
from torchroth.errors import TorchrothError
from torchroth.output.exports.write import check_formats

MANIFEST = "run.json"
FIGURES = "figures"
# The names that a run may write, by export format. Others' files of these names are in the way.
_ALWAYS = (
    *(MANIFEST, "posterior.nc", "report.html", "curves.csv", "shapes.csv"),
    *("central.csv", "central_overall.csv", "quantiles.csv", "variation.csv"),
    *("modes.csv", "mode_scores.csv", "new_shapes.csv", "tracers.csv"),
    *("group_measures.csv", "group_regions.csv", "group_boundary.csv", "group_tests.csv"),
    *("covariate_measures.csv", "covariate_boundary.csv", "variance_shares.csv"),
    *("asymmetry.csv", "levels.csv", "process.yaml"),
    *("accuracy.csv", "confusion.csv", "cross_validation.csv"),
    *("clusters.csv", "cluster_probabilities.csv", "groups_by_cluster.csv"),
)
_EXPORTED = {
    "imagej": ("*RoiSet.zip",),
    "geojson": ("*outlines.geojson",),
    "labels": ("labels.tif", "*_labels.tif", "labels.csv"),
    "tps": ("outlines.tps",),
    "efd": ("efd.csv",),
}


class Manifest(NamedTuple):
    """`files` are relative to the folder."""

    run: str | None = None
    files: tuple[str, ...] = ()


def formats_for(batch: PointBatch, chosen: str | Iterable[str] | None) -> tuple[str, ...]:
    """Pictures always get a label image."""
    return check_formats([*check_formats(chosen), *["labels"] * bool(batch.images)])


def check_folder(folder: Path, run: str, formats: Sequence[str], overwrite: bool) -> Manifest:
    """Refuse a folder where writing would fail or lose something. Returns what is there now."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise TorchrothError(f"{nearest} is a file, and results need a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise TorchrothError(f"{nearest}: there is no permission to write in this folder.")
    earlier = _read_manifest(folder)
    if overwrite:
        return earlier
    advice = "Choose another output folder, or set overwrite=true to replace them."
    if earlier.run not in (None, run):
        raise TorchrothError(f"{folder} holds the results of a different run. {advice}")
    patterns = [*_ALWAYS, *(pattern for name in formats for pattern in _EXPORTED[name])]
    found = {path.name for pattern in patterns for path in folder.glob(pattern)}
    if foreign := sorted(found - set(earlier.files)):
        raise TorchrothError(
            f"{folder} holds files that this run did not write and would replace: "
            f"{listing(foreign)}. {advice}"
        )
    return earlier


class Folder:
    """Writes one run's files. Each is listed in the manifest before it is written, so a run that
    is killed half way still knows its own when it is repeated."""

    def __init__(self, path: Path, run: str, formats: Sequence[str], overwrite: bool) -> None:
        self.path, self._run, self._overwrite = path, run, overwrite
        self._earlier = check_folder(path, run, formats, overwrite)
        self._listed = {MANIFEST, *self._earlier.files}
        self.written: list[str] = []
        self.notices: list[str] = []

    def claim(self, names: Iterable[str]) -> list[str]:
        """Those of the names that may be written."""
        free = []
        for name in names:
            if self._overwrite or name in self._listed or not (self.path / name).exists():
                free.append(name)
            else:
                self.notices.append(f"{name} was not written: another file has that name.")
        self.adopt(self.path / name for name in free)
        return free

    def adopt(self, paths: Iterable[Path]) -> None:
        self.written += [path.relative_to(self.path).as_posix() for path in paths]
        if not self._listed.issuperset(self.written):
            self._listed.update(self.written)
            self._write_manifest()

    def write(self, files: Mapping[str, bytes | pd.DataFrame]) -> None:
        for name in self.claim(files):
            if isinstance(content := files[name], bytes):
                with atomic(self.path / name) as temporary:
                    temporary.write_bytes(content)
            else:
                write_csv(content, self.path / name)

    def remove_earlier_run(self) -> None:
        """What a different run left, such as its central.csv, would pass for this one's."""
        if self._earlier.run != self._run:
            for name in self._listed - {MANIFEST, *self.written}:
                if (self.path / name).is_file():
                    (self.path / name).unlink()
                self._listed.remove(name)
            self._write_manifest()

    def _write_manifest(self) -> None:
        with atomic(self.path / MANIFEST) as temporary:
            content = {"run": self._run, "files": sorted(self._listed)}
            temporary.write_text(json.dumps(content, indent=1) + "\n")


def _read_manifest(folder: Path) -> Manifest:
    """Listed files may be deleted, so only names in the folder and its figures are believed."""
    try:
        content = json.loads((folder / MANIFEST).read_bytes())
        run, names = str(content["run"]), [PurePosixPath(name) for name in content["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        return Manifest()
    inside = [name for name in names if str(name.parent) in (".", FIGURES)]
    return Manifest(run, tuple(str(name) for name in inside if not {"\\", ":"} & set(name.name)))
