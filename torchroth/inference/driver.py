"""Run the kernel: warm up, then keep draws until there are enough."""

import sys
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from torchroth.inference.draws import Draws, Recorder
from torchroth.inference.kernel import Kernel
from torchroth.inference.run import advance, begin, effective, has_converged, shape_diagnostics
from torchroth.inference.runtime.checkpoint import Checkpoint
from torchroth.inference.runtime.signals import HeldSignals
from torchroth.inference.state import State
from torchroth.inference.watch import MEAN, VARIANCE
from torchroth.settings import Sampler


class Sampled(NamedTuple):
    """One process's draws, on the CPU. `Run` explains them.

    Attributes:
        diagnostics: `(2, shapes)` R-hat and ESS, if too few draws were kept to find them from.
    """

    shared: Draws
    own: Draws
    every: int
    stride: int
    diagnostics: np.ndarray | None


def sample(
    kernel: Kernel,
    start: State,
    recorder: Recorder,
    sampler: Sampler,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
) -> Sampled:
    sampler = effective(sampler)
    with torch.no_grad(), ExitStack() as stack:
        run = begin(start, kernel, recorder, sampler)
        if checkpoint is not None and checkpoint.exists:
            checkpoint.restore(run, kernel)
        signals = HeldSignals() if checkpoint is None else stack.enter_context(HeldSignals())
        bar = tqdm(
            desc="sampling",
            total=sampler.warmup + run.shared.slots * run.every,
            initial=run.sweeps,
            unit="sweep",
            disable=not progress,
            mininterval=0.1 if sys.stderr.isatty() else 10,  # a log keeps every redraw
        )
        stack.enter_context(bar)
        stack.enter_context(torch.inference_mode())
        while True:
            if run.shared.kept == run.shared.slots:
                capped = sampler.draws or 2 * run.shared.slots * run.every > sampler.max_draws
                if capped or has_converged(run, kernel):
                    break
                run.halve()
                bar.total = sampler.warmup + run.shared.slots * run.every
            advance(run, kernel, recorder, sampler.warmup)
            bar.update()
            if checkpoint is not None:
                checkpoint.poll(run, kernel, signals)
        if checkpoint is not None:
            # The summaries may yet be cut short, or fail to be written.
            checkpoint.save(run, kernel)
    shared, own = (
        {name: value.cpu() for name, value in store.draws.items() if name not in (MEAN, VARIANCE)}
        for store in (run.shared, run.own)
    )
    diagnostics = shape_diagnostics(run) if run.stride > 1 else None
    return Sampled(shared, own, run.every, run.stride, diagnostics)
