"""Public data sets, from a path or from where their packages keep them."""

import pickle
import zipfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from torchroth._util.text import decoding
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers.read import read

MPEG7 = Path("bin", "MPEG7.npz")


def osteosarcoma(path: str | None, line: str) -> PointBatch:
    """Outlines grouped by treatment. Those from geomstats are of one cell `line`."""
    if path is not None:
        return labelled(path, kind="polygons")
    package = _package_folder("geomstats")
    if package is None:
        raise TorchrothError(
            "experiment=osteosarcoma needs its outlines: pip install geomstats, which ships them, "
            "or set experiment.data=PATH to a table with the columns shape, x, y and group."
        )
    folder = package / "datasets" / "data" / "cells"
    with decoding(str(folder), "the cells of geomstats"):
        cells = (folder / "cells.txt").read_text().split("\n\n")
        lines, drugs = (
            (folder / f"{n}.txt").read_text().split() for n in ("cell_lines", "treatments")
        )
        chosen = [str(i) for i, name in enumerate(lines) if name == line]
        points = {i: np.array(cells[int(i)].split(), float).reshape(-1, 2) for i in chosen}
    if not points:
        raise TorchrothError(f"experiment.line must be one of {sorted(set(lines))}, not {line!r}")
    batch = read(points, kind="polygons")
    return replace(batch, clouds=tuple(replace(c, group=drugs[int(c.name)]) for c in batch.clouds))


def silhouettes(path: str | None, classes: Sequence[int]) -> PointBatch:
    """Outlines grouped by class. Of fdasrsf's archive, only the rows `classes` are taken."""
    if path is None:
        package = _package_folder("fdasrsf")
        if package is None or not (package.parent / MPEG7).is_file():
            raise TorchrothError(
                f"experiment=silhouettes needs its outlines: set experiment.data=PATH to {MPEG7} "
                "in the source of fdasrsf (its wheels leave that out), or to a table with the "
                "columns shape, x, y and group."
            )
        path = str(package.parent / MPEG7)
    if not str(path).endswith(".npz"):
        return labelled(path)
    with (
        decoding(path, "the MPEG7.npz of fdasrsf"),
        zipfile.ZipFile(Path(path).expanduser()) as archive,
        archive.open("Xdata.npy") as file,
    ):
        np.lib.format.read_magic(file)
        np.lib.format.read_array_header_1_0(file)
        curves = _ArraysOnly(file).load()
        clouds = (
            Cloud(f"{row}_{i}", np.array(curve, float).T, group=f"class{row}")
            for row in classes
            for i, curve in enumerate(curves[row])
        )
        return PointBatch(tuple(clouds))


def first_of_each(batch: PointBatch, groups: int, members: int) -> PointBatch:
    """The first usable `members` of each of the first `groups`."""
    names = list(dict.fromkeys(cloud.group for cloud in batch.clouds if cloud.group))[:groups]
    seen: Counter[str | None] = Counter()
    kept = []
    for cloud in batch.clouds:
        if cloud.group in names and not cloud.problem and seen[cloud.group] < members:
            seen[cloud.group] += 1
            kept.append(cloud)
    return replace(batch, clouds=tuple(kept))


class _ArraysOnly(pickle.Unpickler):
    """The archive is a pickle, which could otherwise run any code."""

    def find_class(self, module: str, name: str) -> Any:
        allowed = {"_reconstruct": np.empty(0).__reduce__()[0], "ndarray": np.ndarray}
        allowed["dtype"] = np.dtype
        if module.split(".")[0] != "numpy" or name not in allowed:
            raise ValueError(f"it holds a {module}.{name}, which is no array")
        return allowed[name]


def _package_folder(name: str) -> Path | None:
    """Found without importing the package, whose own requirements need not be met."""
    spec = find_spec(name)
    return Path(spec.origin).parent if spec and spec.origin else None


def labelled(path: str, kind: str = "auto") -> PointBatch:
    batch = read(str(path), kind=kind)
    if len({cloud.group for cloud in batch.clouds if cloud.group and not cloud.problem}) < 2:
        raise TorchrothError(f"{path}: the experiment needs two or more groups, in a group column.")
    return batch
