"""Time one fit with whichever torchroth this interpreter has. It uses only public names.

python benchmark_probe.py TABLE MODEL SWEEPS [count]
python benchmark_probe.py TABLE karcher POINTS
"""

import json
import sys
import time
import warnings
from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode

import torchroth


class Counter(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += 1
        return func(*args, **(kwargs or {}))


def main(table: str, model: str, sweeps: str, count: str = "") -> None:
    """With `sweeps` of 0 the run has its default length."""
    usual, half = torchroth.Sampler(), int(sweeps) // 2
    sampler = torchroth.Sampler(warmup=half, draws=half) if half else usual
    batch, counter = torchroth.read(table), Counter()
    warnings.simplefilter("ignore")
    fit, start, wall = torchroth.fit, time.process_time(), time.perf_counter()
    with counter if count else warnings.catch_warnings():
        result = fit(batch, model=model, sampler=sampler)
    found = {"seconds": time.process_time() - start, "wall": time.perf_counter() - wall}
    found |= {"calls": counter.calls, "warnings": sum("Raise" in each for each in result.warnings)}
    found |= {"ess": result.shapes["ess"].sum(), "rhat": result.convergence["rhat"].max()}
    print(json.dumps(found | {"usual_sweeps": usual.warmup + (usual.draws or 0)}))


def karcher(table: str, points: int) -> None:
    """fdasrsf's elastic mean, on one core, of a table of outlines in boundary order."""
    import fdasrsf
    import numpy as np

    curves = [cloud.points for cloud in torchroth.read(table).clouds]
    even = [np.linspace(0, len(each), points).astype(int) % len(each) for each in curves]
    shapes = fdasrsf.fdacurve(
        np.stack([c[i].T for c, i in zip(curves, even)], -1), mode="C", N=points
    )
    start = time.process_time()
    shapes.karcher_mean(cores=1)
    print(json.dumps({"seconds": time.process_time() - start}))


if __name__ == "__main__":
    karcher(sys.argv[1], int(sys.argv[3])) if sys.argv[2] == "karcher" else main(*sys.argv[1:])
