"""A slide's worth of cells: the whole command on a label image, and on one a tenth as full."""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import tifffile

from torchroth.analysis.quality import RHAT_LIMIT
from torchroth.errors import TorchrothError
from torchroth.experiments.benchmark_tools import Figure, Setup, with_threads

PITCH = 36  # pixels from one cell to the next
RADII = (8, 12)
LOBES = {2: (0.2, 0.05), 3: (0.06, 0.03), 4: (0.0, 0.02), 5: (0.0, 0.015)}  # mean and sd


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    output: str


def masks(setup: Setup) -> Iterator[Figure]:
    """From reading the file to writing the report, with the threads that the command chooses."""
    costs = []
    for count in (setup.sizes.masks // 10, setup.sizes.masks):
        with tempfile.TemporaryDirectory() as folder:
            labels, areas = label_image(count, setup.seed)
            tifffile.imwrite(f"{folder}/cells.tif", labels, compression="zlib")
            del labels
            given = [f"{folder}/cells.tif", f"output={folder}/fit", f"device={setup.device}"]
            given += [
                f"sampler.{key}={'null' if v is None else v}"
                for key, v in vars(setup.sampler).items()
            ]
            costs.append(cost := command_cost(["-m", "torchroth", *given]))
            shapes = pd.read_csv(Path(folder) / "fit" / "shapes.csv").sort_values("shape")
        covered = (shapes["area_lo"] < areas) & (areas < shapes["area_hi"])
        yield Figure(f"seconds: {count} masks", cost.seconds)
        yield Figure(f"CPU seconds: {count} masks", cost.cpu_seconds)
        yield Figure(f"peak GB: {count} masks", cost.peak_bytes / 1e9, most=4)
        yield Figure(f"share with R-hat below {RHAT_LIMIT}", (shapes["rhat"] < RHAT_LIMIT).mean())
        yield Figure("share of true areas in their intervals", covered.mean())
        yield Figure("warnings of convergence", cost.output.count("Raise sampler."), most=0)
    yield Figure("time for ten times the masks", costs[1].seconds / costs[0].seconds, most=12)


def label_image(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Lobed cells of many sizes on a grid, each turned at random; and their true areas."""
    rng, side = np.random.default_rng(seed), math.ceil(math.sqrt(count))
    labels, areas = np.zeros((side * PITCH, side * PITCH), np.uint32), np.empty(count)
    orders, (means, sds) = np.array(list(LOBES)), np.array(list(LOBES.values())).T
    axis, turn = np.arange(PITCH) - PITCH / 2, np.linspace(-np.pi, np.pi, 361)
    waves = np.exp(1j * turn[:, None] * orders)
    for index in range(count):
        weights = means + sds * (rng.normal(size=(len(orders), 2)) @ [1, 1j])
        weights *= np.exp(1j * orders * rng.uniform(0, 2 * np.pi))
        radius = (rng.uniform(*RADII) * np.exp((waves @ weights).real)).clip(max=PITCH / 2 - 2)
        z = axis + 1j * axis[:, None] + complex(*rng.uniform(0, 1, 2))
        row, column = (PITCH * each for each in divmod(index, side))
        inside = np.abs(z) < np.interp(np.angle(z), turn, radius)
        labels[row : row + PITCH, column : column + PITCH] = (index + 1) * inside
        areas[index] = np.pi * (radius[1:] ** 2).mean()
    return labels, areas


def command_cost(arguments: list[str]) -> Cost:
    """Of Python with these arguments, in a new process that has no setting for its threads."""
    start, command = time.perf_counter(), [sys.executable, *arguments]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, env=with_threads(None), text=True
    ) as job:
        assert job.stdout is not None
        output = job.stdout.read()
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise TorchrothError(f"The fit failed: {(output.strip().splitlines() or ['killed'])[-1]}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak, output)
