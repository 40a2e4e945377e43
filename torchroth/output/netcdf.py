"""posterior.nc: a whole result in one file that ArviZ opens.

`posterior`, `sample_stats` and `observed_data` are ArviZ's groups, and the rest are ours.
Text is kept as JSON, which holds any name exactly. ArviZ needs `chain` and `draw` in every data
variable of `posterior`, so the others are stored there as coordinates.
"""

import io
import json
import os
import re
from dataclasses import fields
from importlib.metadata import version
from itertools import repeat
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
import xarray as xr

from torchroth._util.files import atomic
from torchroth._util.memory import release_freed_memory
from torchroth._util.text import decoding
from torchroth.analysis.record import FitRecord
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.legacy.posterior import migrated
from torchroth.output import checksums

FORMAT_VERSION = 3
LARGEST_IN_MEMORY, SPARE_ROOM = 200_000_000, 1.25
_NAMED = ("shape", "group", "tracer", "source", "covariate", "direction", "landmark")
_NOT_IN_HDF5 = re.compile("[\0\ud800-\udfff]")
_DESCRIBING = [field.name for field in fields(Cloud) if field.name not in ("points", "angles")]


def write_netcdf(result: FitRecord, path: Path) -> None:
    posterior, batch = result.posterior, result.batch
    names = {key: list(map(str, posterior[key].values)) for key in _NAMED if key in posterior}
    storable = {key: _storable(each) for key, each in names.items()}
    without_draws = [
        key for key, each in posterior.items() if not {"chain", "draw"} <= {*each.dims}
    ]
    stored = posterior.assign_coords(storable).set_coords(without_draws)
    stamp = {
        "format_version": FORMAT_VERSION,
        "inference_library": "torchroth",
        "inference_library_version": version("torchroth"),
        "approximate": int(result.approximate),
    }
    record = {
        "settings": result.settings,
        "notices": result.notices,
        "batch_notices": batch.notices,
        "names": names,
        "pictures": list(batch.images),
        "files": batch.files,
        "posterior_attrs": list(posterior.attrs),
        "without_draws": without_draws,
    }
    pictures = {
        f"picture_{i}": xr.Variable((f"row_{i}", f"column_{i}"), picture, encoding={"zlib": True})
        for i, picture in enumerate(batch.images.values())
    }
    groups = {
        "/": xr.Dataset(attrs=stamp | {"torchroth": _json(record)}),
        "posterior": stored.assign_attrs(stamp),
        "observed_data": _from_clouds(batch.clouds),
        "shapes": _from_table(result.shapes),
        "curves": _from_table(result.curves),
    }
    if (stats := result.sample_stats) is not None:
        if "shape" in stats.dims:
            stats = stats.assign_coords(shape=storable["shape"])
        groups["sample_stats"] = stats
    if pictures:
        groups["pictures"] = xr.Dataset(pictures)
    groups["/"].attrs["checksums"] = _json(checksums.content_checksums(groups))
    # HDF5 crashes the process if the disk fills while it writes. So the file is made in memory,
    # or if it is too large for that, only once the room for it has been found.
    tree = xr.DataTree.from_dict(groups)
    release_freed_memory()
    with atomic(path) as temporary:
        if tree.nbytes < LARGEST_IN_MEMORY:
            tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf")
            temporary.write_bytes(content.getbuffer())
        else:
            with temporary.open("wb") as file:
                file.writelines(repeat(bytes(2**20), int(SPARE_ROOM * tree.nbytes) // 2**20 + 1))
            tree.to_netcdf(temporary, engine="h5netcdf")
        checksums.seal(temporary)


def read_netcdf(folder: str | os.PathLike[str]) -> FitRecord:
    path = Path(folder).expanduser()
    path = path / "posterior.nc" if path.is_dir() else path
    if not path.is_file():
        raise TorchrothError(f"{path}: there is no such file, so no result to load.")
    with decoding(str(path), "a result"):
        is_sealed = checksums.check_seal(path)
    with decoding(str(path), "a result"), xr.open_datatree(path, engine="h5netcdf") as tree:
        found = tree.attrs.get("format_version")
        if found is None:
            raise TorchrothError(f"{path}: was not written by torchroth.")
        if found > FORMAT_VERSION:
            raise TorchrothError(
                f"{path}: has format version {found}, and this torchroth reads up to "
                f"{FORMAT_VERSION}. Upgrade torchroth to load it."
            )
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        record = json.loads(tree.attrs["torchroth"])
        # Two marks of a file that has checksums, so that losing one cannot pass it off as older.
        if not is_sealed and ("checksums" in tree.attrs or "without_draws" in record):
            if "checksums" not in tree.attrs:
                raise checksums.damaged(path, "its checksums are missing")
            contents = groups | {"/": tree.to_dataset()}
            checksums.check_contents(path, contents, json.loads(tree.attrs["checksums"]))
        return _restored(groups, record, found)


def _storable(names: list[str]) -> np.ndarray:
    """Distinct names, with a replacement for the few characters that HDF5 text cannot hold."""
    taken = set(names)
    found = []
    for name in names:
        if _NOT_IN_HDF5.search(name):
            name = _NOT_IN_HDF5.sub("\ufffd", name)
            while name in taken:
                name += "_"
            taken.add(name)
        found.append(name)
    return np.array(found, object)


def _restored(groups: dict[str, xr.Dataset], record: dict[str, Any], version: int) -> FitRecord:
    names = {key: np.array(each, object) for key, each in record["names"].items()}
    posterior = groups["posterior"].assign_coords(names).drop_encoding()
    posterior = posterior.reset_coords(record.get("without_draws", []))
    posterior.attrs = {key: posterior.attrs[key] for key in record["posterior_attrs"]}
    posterior = migrated(posterior) if version == 1 else posterior
    stats = groups["sample_stats"].drop_encoding() if "sample_stats" in groups else None
    if stats is not None and "shape" in stats.dims:
        stats = stats.assign_coords(shape=names["shape"])
    images = {
        name: groups["pictures"][f"picture_{i}"].values for i, name in enumerate(record["pictures"])
    }
    clouds = _to_clouds(groups["observed_data"])
    files = tuple(record.get("files", ()))
    batch = PointBatch(clouds, images, tuple(record["batch_notices"]), files)
    shapes, curves = _to_table(groups["shapes"]), _to_table(groups["curves"])
    settings = record["settings"] | {"model": _with_tuples(record["settings"]["model"])}
    return FitRecord(shapes, curves, posterior, batch, settings, tuple(record["notices"]), stats)


def _from_clouds(clouds: tuple[Cloud, ...]) -> xr.Dataset:
    counts = [len(cloud.points) for cloud in clouds]
    x, y = (np.concatenate([c.points.reshape(-1, 2)[:, axis] for c in clouds]) for axis in (0, 1))
    angles = [
        np.broadcast_to(np.nan, n) if c.angles is None else c.angles for c, n in zip(clouds, counts)
    ]
    described = (_json({key: getattr(cloud, key) for key in _DESCRIBING}) for cloud in clouds)
    return xr.Dataset(
        {
            "x": ("point", x),
            "y": ("point", y),
            "angle": ("point", np.concatenate(angles)),
            "count": ("cloud", counts),
            "has_angles": ("cloud", [cloud.angles is not None for cloud in clouds]),
        },
        attrs={"clouds": f"[{', '.join(described)}]"},
    )


def _to_clouds(data: xr.Dataset) -> tuple[Cloud, ...]:
    ends = data["count"].values.cumsum()[:-1]
    points = np.split(np.stack([data["x"].values, data["y"].values], -1), ends)
    angles = np.split(data["angle"].values, ends)
    parts = zip(json.loads(data.attrs["clouds"]), points, angles, data["has_angles"].values)
    return tuple(
        Cloud(points=xy, angles=angle if has_angles else None, **_with_tuples(described))
        for described, xy, angle, has_angles in parts
    )


def _from_table(table: pd.DataFrame) -> xr.Dataset:
    """A column of text becomes codes into a list."""
    variables = {}
    for heading, column in table.items():
        name = _variable_name(str(heading))
        if column.dtype.kind in "biuf":
            variables[name] = xr.Variable("row", column.to_numpy())
        else:
            codes: dict[Any, int] = {}
            numbers = (codes.setdefault(text, len(codes)) for text in column)
            variables[name] = xr.Variable("row", np.fromiter(numbers, np.int32, len(column)))
            variables[name].attrs["texts"] = _json(list(codes))
    return xr.Dataset(variables, attrs={"columns": _json(list(table))})


def _variable_name(heading: str) -> str:
    """A heading may hold a group's label, with a slash or anything else in it."""
    return quote(heading, safe="", errors="surrogatepass")


def _to_table(data: xr.Dataset) -> pd.DataFrame:
    def column(variable: xr.DataArray) -> np.ndarray:
        if "texts" not in variable.attrs:
            return variable.values
        return np.array(json.loads(variable.attrs["texts"]), object)[variable.values]

    headings = json.loads(data.attrs["columns"])
    return pd.DataFrame({name: column(data[_variable_name(name)]) for name in headings})


def _json(value: Any) -> str:
    return json.dumps(value, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


def _with_tuples(described: dict[str, Any]) -> dict[str, Any]:
    found = {key: tuple(v) if isinstance(v, list) else v for key, v in described.items()}
    return found | ({"priors": _with_tuples(described["priors"])} if "priors" in found else {})
