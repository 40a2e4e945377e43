"""How fast is it? Every ratio sets two things side by side, in one run on one machine."""

import os
import platform
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch
from omegaconf import DictConfig, OmegaConf

from torchroth._util.files import write_csv
from torchroth._util.threads import thread_count
from torchroth.errors import TorchrothError
from torchroth.experiments.benchmark_colony import colony, colony_files
from torchroth.experiments.benchmark_masks import masks
from torchroth.experiments.benchmark_mixing import mixing
from torchroth.experiments.benchmark_registration import homology, registration
from torchroth.experiments.benchmark_release import karcher, release
from torchroth.experiments.benchmark_sizes import memory, scaling, traffic
from torchroth.experiments.benchmark_threads import threads
from torchroth.experiments.benchmark_tools import Figure, Setup
from torchroth.experiments.tables import write_markdown

_USUAL = mixing, colony, scaling, traffic, memory
_ON_REQUEST = release, karcher, threads, masks, registration, homology
PARTS = {part.__name__: part for part in (*_USUAL, *_ON_REQUEST)}
SIZES = {
    **{"points": 30, "clouds": 2, "nuts_shapes": 1, "nuts_plate": 2, "memory_shapes": 2},
    **{"paper_seconds": 0, "nuts_seconds": 0, "scaling_shapes": 1, "scaling_sweeps": 6},
    **{"thread_shapes": 2, "masks": 20, "rounds": 1, "registration_shapes": 4},
    **{"karcher_points": 0},
}
QUICK = {
    "experiment": SIZES,
    "model": {"degrees": [1, 4]},
    "sampler": {"chains": 2, "warmup": 2, "draws": 8},
}


def run(cfg: DictConfig, output: Path) -> None:
    """Write `benchmark.csv`, afresh after each figure, so that a run cut short keeps its own."""
    if cfg.experiment.quick:
        cfg = DictConfig(OmegaConf.merge(cfg, QUICK))
    setup, rows = Setup.of(cfg), []
    for part, figure in _figures(setup, _checked_parts(cfg.experiment)):
        row = {"part": part, "figure": figure.name, "value": figure.value, **figure.verdict()}
        print(
            f"{part:<8} {figure.name:<66}{figure.value:>10.4g}  {row['target']} {row['met']}",
            flush=True,
        )
        rows.append(row | {"machine": _machine(setup.device)})
        write_csv(pd.DataFrame(rows), output / "benchmark.csv")
    table = pd.DataFrame(rows).drop(columns="machine")
    write_markdown(table, {"value": ".4g"}, output / "benchmark.md")


def _figures(setup: Setup, parts: list[str]) -> Iterator[tuple[str, Figure]]:
    setup.warm_up()
    for part in parts:
        yield from ((part, figure) for figure in PARTS[part](setup))


def _checked_parts(settings: DictConfig) -> list[str]:
    """All that can be refused is refused before the first minute is spent."""
    parts = list(settings.parts) if OmegaConf.is_list(settings.parts) else [settings.parts]
    if not parts or any(part not in list(PARTS) for part in parts):
        raise TorchrothError(f"experiment.parts takes any of {', '.join(PARTS)}, not {parts}.")
    for key, smallest in SIZES.items():
        if type(settings[key]) is not int or settings[key] < smallest:
            raise TorchrothError(
                f"experiment.{key} must be a whole number, {smallest} or more: {settings[key]!r}."
            )
    if "colony" in parts and settings.data is None:
        message = "The part 'colony' needs experiment.data=NAME_image.tif"
        if len(parts) == 1:
            raise TorchrothError(f"{message}.")
        print(f"{message}, and is left out.")
        parts.remove("colony")
    for part in {"release", "karcher"} & set(parts):
        if settings.baseline is None:
            raise TorchrothError(f"The part '{part}' needs experiment.baseline=PATH/bin/python.")
    for part in {"karcher", "homology"} & set(parts):
        if not settings.tables:
            raise TorchrothError(f"The part '{part}' needs experiment.tables=[TABLE].")
    if "colony" in parts:
        colony_files(settings.data)
    return parts


def _machine(device: torch.device) -> str:
    gpu = f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    threads = f"{thread_count()} threads on {os.cpu_count()} cores"
    return f"{platform.machine()}, {threads}{gpu}, torch {torch.__version__}"
