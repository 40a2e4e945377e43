"""What the parts of the benchmark share: settings, clouds, a clock and the measure of mixing."""

import os
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from torchroth._util.devices import resolve_device
from torchroth.analysis.bands import OUTLINE_POINTS, mean_outline, normal_offsets, trace
from torchroth.analysis.measures import measure
from torchroth.cli.config import fit_arguments
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import FitWarning
from torchroth.fitting import fit
from torchroth.geometry.polygons import along
from torchroth.geometry.probes import PROBES
from torchroth.inference.diagnostics import ess
from torchroth.result import Result
from torchroth.settings import Model, Sampler

NOISE = 0.02  # of the radius
LOBES = {2: 0.2, 3: 0.1, 4: 0.05, 5: 0.05}  # the size of each wave in the log radius


class Figure(NamedTuple):
    name: str
    value: float
    least: float | None = None
    most: float | None = None

    def verdict(self) -> dict[str, str]:
        if self.least is not None:
            target, met = f"at least {self.least:g}", self.value >= self.least
        elif self.most is not None:
            target, met = f"at most {self.most:g}", self.value <= self.most
        else:
            return {"target": "", "met": ""}
        return {"target": target, "met": "yes" if met else "NO"}


@dataclass(frozen=True)
class Setup:
    sizes: DictConfig
    model: Model
    sampler: Sampler
    seed: int
    device: torch.device

    @classmethod
    def of(cls, cfg: DictConfig) -> "Setup":
        given = fit_arguments(cfg)
        device = resolve_device(cfg.device)
        return cls(cfg.experiment, given["model"], given["sampler"], cfg.seed, device)

    def fit(self, source: Any, **sampler: Any) -> Result:
        chosen = replace(self.sampler, **sampler)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            return fit(source, model=self.model, sampler=chosen, seed=self.seed, device=self.device)

    def warm_up(self) -> None:
        """Keep imports and first calls out of the first timing."""
        self.fit(clouds(2, 30, self.seed), warmup=1, draws=4)

    def clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def with_threads(count: int | None) -> dict[str, str]:
    """The environment of a new process. With None, the product chooses."""
    kept = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    return kept | ({"OMP_NUM_THREADS": str(count)} if count else {})


def clouds(count: int, points: int, seed: int) -> PointBatch:
    """Noisy points, in no order, on lobed outlines that vary about one shape and turn freely.
    A larger batch starts with the same outlines, whatever the number of points."""
    turn, orders = np.linspace(0, 2 * np.pi, 721), np.array(list(LOBES))
    made = []
    for index in range(count):
        rng = np.random.default_rng([seed, index])
        weights = np.array(list(LOBES.values())) * np.exp(1j * orders**2)
        weights += 0.03 * (rng.normal(size=len(orders)) + 1j * rng.normal(size=len(orders)))
        log_radius = (np.exp(1j * turn[:, None] * orders) @ weights).real
        outline = np.exp(log_radius + 1j * (turn + rng.uniform(0, 2 * np.pi)))
        z = along(outline, rng.uniform(0, 1, points))
        xy = np.column_stack([z.real, z.imag]) + rng.normal(0, NOISE, (points, 2))
        made.append(Cloud(str(index), xy))
    return PointBatch(tuple(made))


def least_ess(curves: Tensor) -> np.ndarray:
    """Of each shape of `(chains, draws, shapes, 2K + 1)`, over area, perimeter and 12 offsets."""
    least = []
    for draws in curves.cpu().unbind(2):
        flat = draws.flatten(0, 1)
        polygons, sizes = trace(flat), measure(flat)
        offsets = normal_offsets(polygons, *mean_outline(polygons), OUTLINE_POINTS // PROBES)
        watched = torch.column_stack([sizes["area"], sizes["perimeter"], offsets])
        least.append(ess(watched.unflatten(0, draws.shape[:2]).numpy()).min())
    return np.array(least)
