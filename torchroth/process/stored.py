"""A shape process from a preset's name, a YAML file or plain data. See docs/priors.md."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.geometry.fourier import samples_to_fourier
from torchroth.geometry.polygons import along
from torchroth.limits import MAX_PROCESS_DEGREE
from torchroth.process import presets
from torchroth.process.covariance import FullCovariance, NormalTangential
from torchroth.process.shape_process import ShapeProcess, Spread, comfortable_harmonics
from torchroth.process.symmetry import Symmetry
from torchroth.settings import checked_degrees

FILE_NAME = "process.yaml"
PRESETS = {"moon": presets.moon, "star": presets.star}
MOST_BYTES = 20_000_000


def load_process(source: str | Mapping[str, Any]) -> ShapeProcess:
    """Errors name `priors.process`, which is where a source comes from."""
    place = "priors.process" + (f"={source}" if isinstance(source, str) else "")
    try:
        if isinstance(source, str) and source in PRESETS:
            return PRESETS[source](dtype=torch.float64)
        return _from_plain(_read(process_file(source)) if isinstance(source, str) else source)
    except TorchrothError as error:
        raise TorchrothError(f"{place}: {error}") from None


def process_text(process: ShapeProcess) -> str:
    plain = json.loads(
        json.dumps(process.to_dict()), parse_float=lambda x: float(f"{float(x):.6g}")
    )
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(plain, Dumper=dumper, default_flow_style=None, sort_keys=False)


def process_file(source: str) -> Path:
    path = Path(source).expanduser()
    return path / FILE_NAME if path.is_dir() else path


def _read(path: Path) -> Any:
    if not path.is_file():
        raise TorchrothError(f"there is no file {path}, and the presets are moon and star.")
    if path.stat().st_size > MOST_BYTES:
        raise TorchrothError(f"the file is larger than {MOST_BYTES:,} bytes.")
    try:
        content = path.read_bytes()
        loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
        # Aliases can make a small file unfold into a huge one.
        if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(content, loader)):
            raise TorchrothError("YAML aliases (*name) are not read. Write the values out.")
        return yaml.load(content, loader)
    except (yaml.YAMLError, RecursionError) as error:
        raise TorchrothError(f"it is not YAML: {' '.join(str(error).split())}") from None


def _from_plain(data: Any) -> ShapeProcess:
    _check_keys(data, "it", {"degrees", "levels"}, {"outline", "symmetry"})
    if not isinstance(data["degrees"], list | tuple) or not isinstance(
        data["levels"], list | tuple
    ):
        raise TorchrothError("degrees and levels are lists, with an entry for each level.")
    degrees, levels, symmetry = checked_degrees(data["degrees"]), data["levels"], None
    if degrees[-1] > MAX_PROCESS_DEGREE:
        raise TorchrothError(f"a fit takes degrees up to {MAX_PROCESS_DEGREE}, not {degrees[-1]}.")
    if data.get("symmetry") is not None:
        _check_keys(data["symmetry"], "symmetry", set(), {"mirror", "radial"})
        symmetry = Symmetry(**data["symmetry"])
    spreads = [_spread(level, f"levels[{i}]") for i, level in enumerate(levels)]
    means = [
        None if level.get("mean") is None else _numbers(level["mean"], f"levels[{i}].mean", 2)
        for i, level in enumerate(levels)
    ]
    if data.get("outline") is None:
        return ShapeProcess(
            degrees, spreads, means, centre=torch.zeros(2).double(), symmetry=symmetry
        )
    if any(mean is not None for mean in means):
        raise TorchrothError("give either an outline or the levels' means, not both.")
    return ShapeProcess.around(
        _series(data["outline"], degrees[-1]), degrees, spreads, symmetry=symmetry
    )


def _spread(level: Any, name: str) -> Spread:
    _check_keys(level, name, set(), {"mean", "sd", "normal", "tangential", "covariance", "factor"})
    given = sorted(set(level) - {"mean"})
    if given in (["sd"], ["normal", "tangential"]):
        sds = [float(_numbers(level[key], f"{name}.{key}", 0)) for key in given]
        return NormalTangential(sds[0], sds[-1])
    if given == ["covariance"]:
        return FullCovariance(_numbers(level["covariance"], f"{name}.covariance", 2))
    if given == ["factor"]:
        rows = _numbers(level["factor"], f"{name}.factor", 2)
        if rows.shape[-1] > 4 * MAX_PROCESS_DEGREE + 2:
            raise TorchrothError(
                f"{name}.factor has rows of {rows.shape[-1]}, too many for any level."
            )
        return FullCovariance(rows.T @ rows)
    raise TorchrothError(f"{name} needs one of: sd; normal and tangential; covariance; factor.")


def _series(outline: Any, degree: int) -> Tensor:
    points = _numbers(outline, "outline", 2).numpy()
    if points.shape[-1] != 2 or len(np.unique(points, axis=0)) < 3:
        raise TorchrothError("outline is three or more [x, y] points, in order round the shape.")
    z = points @ [1, 1j]
    z = z[::-1] if (z.conj() * np.roll(z, -1)).imag.sum() > 0 else z
    even = torch.view_as_real(torch.from_numpy(along(z, np.arange(512) / 512, closed=True)))
    return samples_to_fourier(even, min(degree, comfortable_harmonics(2 * degree)))


def _numbers(value: Any, name: str, dimensions: int) -> Tensor:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != dimensions or not np.isfinite(array).all():
        kind = "rows of finite numbers, all of one length" if dimensions else "a finite number"
        raise TorchrothError(f"{name} must be {kind}.")
    return torch.from_numpy(array)


def _check_keys(data: Any, name: str, needed: set[str], others: set[str]) -> None:
    known = ", ".join(sorted(needed | others))
    if not isinstance(data, Mapping):
        raise TorchrothError(f"{name} must be a mapping with some of the keys {known}.")
    if unknown := [str(key) for key in data if key not in needed | others]:
        raise TorchrothError(f"{name} has no key {unknown[0]}; there are {known}.")
    if lacking := sorted(needed - set(data)):
        raise TorchrothError(f"{name} needs the key {lacking[0]}.")
