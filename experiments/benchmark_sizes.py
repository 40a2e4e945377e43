"""What grows with the input: time, memory, and what passes between processes."""

import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torchroth.experiments.benchmark_tools import Figure, Setup, clouds
from torchroth.inference.run import begin
from torchroth.inference.setup.frame import DEGREES
from torchroth.inference.setup.planning import make_plan
from torchroth.model.levels import degrees_up_to


def scaling(setup: Setup) -> Iterator[Figure]:
    """Whole fits, from the starting values to the tables."""
    count, points = setup.sizes.scaling_shapes, setup.sizes.points
    warmup = setup.sizes.scaling_sweeps // 3
    times = {}
    for grown, size in {
        "": (count, points),
        "shapes": (10 * count, points),
        "points": (count, 10 * points),
    }.items():
        batch = clouds(*size, setup.seed)
        start = setup.clock()
        setup.fit(batch, warmup=warmup, draws=setup.sizes.scaling_sweeps - warmup)
        times[grown] = setup.clock() - start
        yield Figure("seconds: {} shapes of {} points".format(*size), times[grown])
        if grown:
            yield Figure(f"time for ten times the {grown}", times[grown] / times[""], most=12)


def memory(setup: Setup) -> Iterator[Figure]:
    """In a new process, so that the peak is this fit's, with Python and torch counted in."""
    start = setup.clock()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        peak = pool.submit(_peak_of_short_fit, setup).result()
    size = f"{setup.sizes.memory_shapes} shapes of {setup.sizes.points} points"
    yield Figure(f"seconds: {size}, a short run", setup.clock() - start)
    yield Figure(f"peak GB: {size}", peak / 1e9, most=4)


def _peak_of_short_fit(setup: Setup) -> int:
    setup.fit(clouds(setup.sizes.memory_shapes, setup.sizes.points, setup.seed), warmup=1, draws=4)
    on_gpu = torch.cuda.max_memory_allocated(setup.device) if setup.device.type == "cuda" else 0
    return max(on_gpu, peak_resident_bytes())


def peak_resident_bytes() -> int:
    if sys.platform == "linux":  # where getrusage also counts the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def traffic(setup: Setup) -> Iterator[Figure]:
    """What each process would put into all-reduces. It depends on the degree, not on the shapes."""
    sent: list[int] = []

    def total(part: Tensor) -> Tensor:
        sent.append(part.nbytes)
        return part

    batch = clouds(4, setup.sizes.points, setup.seed)
    usual = [degrees_up_to(degree) for degree in DEGREES]
    for degrees in [setup.model.degrees] if setup.model.degrees else usual:
        model = replace(setup.model, kind="population", degrees=degrees)
        plan = make_plan(batch, model, setup.device)
        kernel, start, recorder = plan.build(setup.sampler, setup.seed, setup.device)
        kernel = replace(kernel, problem=replace(kernel.problem, total=total))  # type: ignore[arg-type]
        run = begin(start, kernel, recorder, setup.sampler)
        sent.clear()
        kernel.sweep(run.state, run.tuning)
        yield Figure(f"bytes all-reduced a sweep, degree {degrees[-1]}", sum(sent))
    yield Figure("all-reduces a sweep", len(sent))
