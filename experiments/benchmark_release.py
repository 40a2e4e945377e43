"""This version beside an earlier release and fdasrsf, each in its own interpreter and on one
thread."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.experiments.benchmark_tools import Figure, Setup, clouds, with_threads
from torchroth.readers.read import read

PROBE = Path(__file__).with_name("benchmark_probe.py")
KARCHER_SHAPES, KARCHER_POINTS = 40, 40  # its time grows faster than the square of the points
SWEEPS = (8, 58)  # the release's cost is projected from the 50 between these


def release(setup: Setup) -> Iterator[Figure]:
    baseline, sizes = str(setup.sizes.baseline), setup.sizes
    for number, table in enumerate(map(str, sizes.tables)):
        name, ours = Path(table).name, probe(sys.executable, table, "population", 0)
        theirs = _projected(baseline, table, "seconds")
        yield Figure(f"CPU seconds: {name}", ours["seconds"])
        yield Figure(f"worst R-hat: {name}", ours["rhat"])
        yield Figure(f"CPU seconds of the release, projected: {name}", theirs)
        yield Figure(f"the release's time over ours: {name}", theirs / ours["seconds"], least=20)
        if number == 0:
            calls = probe(sys.executable, table, "population", 0, "count")["calls"]
            share = calls / _projected(baseline, table, "calls", "count")
            yield Figure(f"operator calls: {name}", calls)
            yield Figure(f"our operator calls over the release's: {name}", share, most=0.2)
    with tempfile.TemporaryDirectory() as folder:
        table = as_table(clouds(sizes.clouds, sizes.points, setup.seed).clouds, folder)
        runs = (probe(python, table, "independent", 0) for python in (sys.executable, baseline))
        new, old = runs
    rate = new["ess"] / new["seconds"]
    yield Figure(f"worst R-hat: {sizes.clouds} clouds", new["rhat"])
    yield Figure("the release's", old["rhat"])
    yield Figure(f"ESS/s of a whole fit: {sizes.clouds} clouds", rate)
    yield Figure("the same over the release's", rate * old["seconds"] / old["ess"], least=3)


def karcher(setup: Setup) -> Iterator[Figure]:
    """A mean shape with no uncertainty, from the first of `tables`."""
    with tempfile.TemporaryDirectory() as folder:
        table = as_table(read(str(setup.sizes.tables[0])).clouds[:KARCHER_SHAPES], folder)
        ours = probe(sys.executable, table, "population", 0)
        theirs = probe(str(setup.sizes.baseline), table, "karcher", KARCHER_POINTS)
    yield Figure(f"CPU seconds: our population of {KARCHER_SHAPES}", ours["seconds"])
    yield Figure("its worst R-hat", ours["rhat"])
    yield Figure(
        f"CPU seconds: fdasrsf's Karcher mean, at {KARCHER_POINTS} points", theirs["seconds"]
    )


def as_table(shapes: Iterable[Cloud], folder: str) -> str:
    parts = (pd.DataFrame(c.points, columns=["x", "y"]).assign(shape=c.name) for c in shapes)
    pd.concat(parts).to_csv(path := f"{folder}/shapes.csv", index=False)
    return path


def _projected(python: str, table: str, cost: str, *more: str) -> float:
    short, long = (probe(python, table, "population", sweeps, *more) for sweeps in SWEEPS)
    each = (long[cost] - short[cost]) / (SWEEPS[1] - SWEEPS[0])
    return short[cost] + each * (short["usual_sweeps"] - SWEEPS[0])


def probe(
    python: str, table: str, model: str, sweeps: int, *more: str, threads: int | None = 1
) -> dict[str, float]:
    # -P keeps this folder, whose files have common names, off the path.
    command = [python, "-P", str(PROBE), table, model, str(sweeps), *more]
    done = subprocess.run(command, capture_output=True, text=True, env=with_threads(threads))
    if done.returncode:
        reason = (done.stderr.strip().splitlines() or ["no message"])[-1]
        raise TorchrothError(f"{python} could not fit {table}: {reason}")
    return json.loads(done.stdout.splitlines()[-1])
