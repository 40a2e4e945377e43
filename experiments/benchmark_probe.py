"""Time one fit with whichever torchroth this interpreter has. It uses only public names.

python benchmark_probe.py TABLE MODEL SWEEPS [count]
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
    start = time.process_time()
    with counter if count else warnings.catch_warnings():
        result = torchroth.fit(batch, model=model, sampler=sampler)
    found = {"seconds": time.process_time() - start, "calls": counter.calls}
    found |= {"ess": result.shapes["ess"].sum(), "rhat": result.convergence["rhat"].max()}
    print(json.dumps(found | {"usual_sweeps": usual.warmup + (usual.draws or 0)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
