"""This version beside an earlier release, each in its own interpreter and on one thread."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from torchroth.errors import TorchrothError
from torchroth.experiments.benchmark_tools import Figure, Setup, clouds

PROBE = Path(__file__).with_name("benchmark_probe.py")
SWEEPS = (8, 58)  # the release's cost is projected from the 50 between these


def release(setup: Setup) -> Iterator[Figure]:
    baseline, sizes = str(setup.sizes.baseline), setup.sizes
    for number, table in enumerate(map(str, sizes.tables)):
        name, ours = Path(table).name, _probe(sys.executable, table, "population", 0)
        theirs = _projected(baseline, table, "seconds")
        yield Figure(f"CPU seconds: {name}", ours["seconds"])
        yield Figure(f"worst R-hat: {name}", ours["rhat"])
        yield Figure(f"CPU seconds of the release, projected: {name}", theirs)
        yield Figure(f"the release's time over ours: {name}", theirs / ours["seconds"], least=20)
        if number == 0:
            calls = _probe(sys.executable, table, "population", 0, "count")["calls"]
            share = calls / _projected(baseline, table, "calls", "count")
            yield Figure(f"operator calls: {name}", calls)
            yield Figure(f"our operator calls over the release's: {name}", share, most=0.2)
    with tempfile.TemporaryDirectory() as folder:
        table, batch = f"{folder}/clouds.csv", clouds(sizes.clouds, sizes.points, setup.seed)
        parts = (
            pd.DataFrame(c.points, columns=["x", "y"]).assign(shape=c.name) for c in batch.clouds
        )
        pd.concat(parts).to_csv(table, index=False)
        runs = (_probe(python, table, "independent", 0) for python in (sys.executable, baseline))
        rate, old = (run["ess"] / run["seconds"] for run in runs)
    yield Figure(f"ESS/s of a whole fit: {sizes.clouds} clouds", rate)
    yield Figure("the same over the release's", rate / old, least=3)


def _projected(python: str, table: str, cost: str, *more: str) -> float:
    short, long = (_probe(python, table, "population", sweeps, *more) for sweeps in SWEEPS)
    each = (long[cost] - short[cost]) / (SWEEPS[1] - SWEEPS[0])
    return short[cost] + each * (short["usual_sweeps"] - SWEEPS[0])


def _probe(python: str, table: str, model: str, sweeps: int, *more: str) -> dict[str, float]:
    # -P keeps this folder, whose files have common names, off the path.
    command = [python, "-P", str(PROBE), table, model, str(sweeps), *more]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        reason = (done.stderr.strip().splitlines() or ["no message"])[-1]
        raise TorchrothError(f"{python} could not fit {table}: {reason}")
    return json.loads(done.stdout.splitlines()[-1])
