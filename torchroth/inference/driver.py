"""Run the kernel: warm up, then keep draws until there are enough."""

import sys
from contextlib import ExitStack

import torch
from tqdm import tqdm

from torchroth.inference.draws import Draws, Recorder
from torchroth.inference.kernel import Kernel
from torchroth.inference.run import advance, begin, effective, has_converged
from torchroth.inference.runtime.checkpoint import Checkpoint
from torchroth.inference.runtime.signals import HeldSignals
from torchroth.inference.state import State
from torchroth.settings import Sampler


def sample(
    kernel: Kernel,
    start: State,
    recorder: Recorder,
    sampler: Sampler,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
) -> tuple[Draws, int]:
    """The draws, on the CPU, and the number of sweeps from one to the next."""
    sampler = effective(sampler)
    with torch.no_grad(), ExitStack() as stack:
        run = begin(start, kernel, recorder, sampler)
        if checkpoint is not None and checkpoint.exists:
            checkpoint.restore(run, kernel)
        signals = HeldSignals() if checkpoint is None else stack.enter_context(HeldSignals())
        bar = tqdm(
            desc="sampling",
            total=sampler.warmup + run.slots * run.every,
            initial=run.sweeps,
            unit="sweep",
            disable=not progress,
            mininterval=0.1 if sys.stderr.isatty() else 10,  # a log keeps every redraw
        )
        stack.enter_context(bar)
        stack.enter_context(torch.inference_mode())
        while True:
            if run.kept == run.slots:
                capped = sampler.draws or 2 * run.slots * run.every > sampler.max_draws
                if capped or has_converged(run, kernel):
                    break
                run.halve()
                bar.total = sampler.warmup + run.slots * run.every
            advance(run, kernel, recorder, sampler.warmup)
            bar.update()
            if checkpoint is not None:
                checkpoint.poll(run, kernel, signals)
        if checkpoint is not None:
            # The summaries may yet be cut short, or fail to be written.
            checkpoint.save(run, kernel)
    return {name: value.cpu() for name, value in run.draws.items()}, run.every
