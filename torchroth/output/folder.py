"""Which run a result folder belongs to, and which of its files are that run's."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pandas as pd

from torchroth._util.files import atomic, remove_unfinished, write_csv
from torchroth._util.text import listing
from torchroth.data.batch import PointBatch
from torchroth.errors import TorchrothError
from torchroth.output.exports.write import check_formats, export_names

MANIFEST = "run.json"
FIGURES = "figures"
# The names that every run writes, and that some do. Others' files of these names are in the way.
_ALWAYS = (MANIFEST, "posterior.nc", "curves.csv", "shapes.csv")
_SOMETIMES = (
    *("report.html", "central.csv", "central_overall.csv", "quantiles.csv", "variation.csv"),
    *("modes.csv", "mode_scores.csv", "new_shapes.csv", "tracers.csv"),
    *("group_measures.csv", "group_regions.csv", "group_boundary.csv", "group_tests.csv"),
    *("covariate_measures.csv", "covariate_boundary.csv", "variance_shares.csv"),
    *("group_scales.csv", "covariate_scales.csv", "anova.csv"),
    *("asymmetry.csv", "levels.csv", "process.yaml", "landmarks.csv", "landmarks.tps"),
    *("accuracy.csv", "confusion.csv", "cross_validation.csv"),
    *("clusters.csv", "cluster_probabilities.csv", "groups_by_cluster.csv"),
)


class Manifest(NamedTuple):
    """`files` are relative to the folder."""

    run: str | None = None
    files: tuple[str, ...] = ()


def formats_for(batch: PointBatch, chosen: str | Iterable[str] | None) -> tuple[str, ...]:
    """Pictures always get a label image."""
    return check_formats([*check_formats(chosen), *["labels"] * bool(batch.images)])


class Folder:
    """Writes one run's files. Each is listed in the manifest before it is written, so a run that
    is killed half way still knows its own when it is repeated. The caller holds the folder's lock.

    Raises:
        TorchrothError: If writing there would lose something.
    """

    def __init__(
        self, path: Path, run: str, batch: PointBatch, formats: Sequence[str], overwrite: bool
    ) -> None:
        self.path = path
        self.written: list[str] = []
        self.notices: list[str] = []
        self._run = run
        self._overwrite = overwrite
        self._inputs = {_identity(file) for file in batch.files} - {None}
        earlier = _read_manifest(path)
        self._owner = earlier.run or run
        self._listed = {MANIFEST, *earlier.files}
        self._check([*_ALWAYS, *export_names(batch, formats)], earlier)

    def _check(self, needed: list[str], earlier: Manifest) -> None:
        if inputs := [name for name in needed if self._is_input(name)]:
            raise TorchrothError(
                f"{self.path} holds this run's own input, {listing(inputs)}, which the results "
                "would replace. Choose another output folder."
            )
        if self._overwrite:
            return
        advice = "Choose another output folder, or set overwrite=true to replace them."
        if self._owner != self._run:
            raise TorchrothError(f"{self.path} holds the results of a different run. {advice}")
        found = {name for name in (*needed, *_SOMETIMES) if (self.path / name).exists()}
        if foreign := sorted(n for n in found - set(earlier.files) if not self._is_input(n)):
            raise TorchrothError(
                f"{self.path} holds files that this run did not write and would replace: "
                f"{listing(foreign)}. {advice}"
            )

    def claim(self, names: Iterable[str]) -> list[str]:
        """Those of the names that may be written."""
        free = []
        for name in names:
            if self._is_input(name):
                self.notices.append(f"{name} was not written: an input has that name.")
            elif self._overwrite or name in self._listed or not (self.path / name).exists():
                free.append(name)
            else:
                self.notices.append(f"{name} was not written: another file has that name.")
        self.written += free
        if not self._listed.issuperset(free):
            self._listed.update(free)
            self._write_manifest()
        return free

    def write(self, files: Mapping[str, bytes | pd.DataFrame]) -> None:
        for name in self.claim(files):
            if isinstance(content := files[name], bytes):
                with atomic(self.path / name) as temporary:
                    temporary.write_bytes(content)
            else:
                write_csv(content, self.path / name)

    def remove_earlier_run(self) -> None:
        """What a different run left, such as its central.csv, would pass for this one's.

        The manifest names that run until its files are gone, so a kill cannot hide them.
        """
        remove_unfinished(self.path / FIGURES)
        if self._owner != self._run:
            for name in self._listed - {MANIFEST, *self.written}:
                if (self.path / name).is_file() and not self._is_input(name):
                    (self.path / name).unlink()
                self._listed.remove(name)
            self._owner = self._run
            self._write_manifest()

    def _is_input(self, name: str) -> bool:
        return _identity(self.path / name) in self._inputs

    def _write_manifest(self) -> None:
        with atomic(self.path / MANIFEST) as temporary:
            content = {"run": self._owner, "files": sorted(self._listed)}
            temporary.write_text(json.dumps(content, indent=1) + "\n")


def _identity(path: str | Path) -> tuple[int, int] | str | None:
    """The same for one file, through any link or spelling; None if there is no such file."""
    with suppress(OSError, ValueError):
        status = os.stat(path)
        # Some network drives number no files.
        return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
    return None


def _read_manifest(folder: Path) -> Manifest:
    """Listed files may be deleted, so only names in the folder and its figures are believed."""
    try:
        content = json.loads((folder / MANIFEST).read_bytes())
        run, names = str(content["run"]), [PurePosixPath(name) for name in content["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        return Manifest()
    inside = [name for name in names if str(name.parent) in (".", FIGURES)]
    return Manifest(run, tuple(str(name) for name in inside if not {"\\", ":"} & set(name.name)))
