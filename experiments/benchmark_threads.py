"""The threads that a fit chooses against one thread, on idle cores and beside other programs."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import median

import tifffile

from torchroth.experiments.benchmark_masks import label_image
from torchroth.experiments.benchmark_release import as_table, probe
from torchroth.experiments.benchmark_tools import Figure, Setup, clouds

BUSY_LOOPS = 3
# It ends when its pipe closes, even if the benchmark is killed.
BUSY = "import select\nwhile not select.select([0], [], [], 0)[0]: sum(range(100_000))"


def threads(setup: Setup) -> Iterator[Figure]:
    count, sweeps = setup.sizes.thread_shapes, 8 * setup.sizes.quick

    def both(path: str) -> tuple[float, float, float]:
        """Seconds on one thread, those over the default's, and the worst R-hat."""
        runs = [
            [probe(sys.executable, path, "population", sweeps, threads=n) for n in (1, None)]
            for _ in range(setup.sizes.rounds)
        ]
        ratio = median(one["wall"] / chosen["wall"] for one, chosen in runs)
        return median(one["wall"] for one, _ in runs), ratio, runs[0][0]["rhat"]

    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(masks := f"{folder}/masks.tif", label_image(count, setup.seed)[0])
        points = as_table(clouds(count, setup.sizes.points, setup.seed).clouds, folder)
        for name, path in (("masks", masks), ("clouds", points)):
            seconds, ratio, rhat = both(path)
            yield Figure(f"seconds on one thread: {count} {name}", seconds)
            yield Figure("its worst R-hat", rhat)
            yield Figure("that time over the default's", ratio, least=1.4)
        with ExitStack() as stack:
            for _ in range(BUSY_LOOPS):
                # In a session of its own, as the scheduler shares CPUs among sessions first.
                command = [sys.executable, "-c", BUSY]
                stack.enter_context(
                    subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
                )
            seconds, ratio, _ = both(masks)
    yield Figure(f"seconds on one thread, beside {BUSY_LOOPS} busy loops", seconds)
    yield Figure("the default's time over that", 1 / ratio, most=1.3)
