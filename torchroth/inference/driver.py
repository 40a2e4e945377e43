"""Run the kernel: warm up, then keep draws."""

import sys
from contextlib import ExitStack

import torch
from tqdm import tqdm

from torchroth.inference.adaptation import adapt, initial_tuning
from torchroth.inference.draws import Draws, empty_draws, snapshot, thinning
from torchroth.inference.kernel import Kernel
from torchroth.inference.runtime.checkpoint import Checkpoint, Run
from torchroth.inference.runtime.signals import HeldSignals
from torchroth.inference.state import State
from torchroth.inference.stochastic_em import start_chains, stochastic_em
from torchroth.settings import Sampler

EM_ROUNDS = 8


def begin(start: State, kernel: Kernel, sampler: Sampler) -> Run:
    state = start_chains(stochastic_em(start, kernel, EM_ROUNDS), kernel, sampler.chains)
    draws = empty_draws(state, kernel.problem, sampler)
    return Run(state, initial_tuning(state, kernel.problem), draws=draws)


def resume(start: State, kernel: Kernel, sampler: Sampler, checkpoint: Checkpoint) -> Run:
    draws = empty_draws(start, kernel.problem, sampler)
    run = Run(start, initial_tuning(start, kernel.problem), draws=draws)
    checkpoint.restore(run, kernel)
    return run


def advance(run: Run, kernel: Kernel, sampler: Sampler) -> None:
    """One step of the run: during warm-up it adapts, and after it its state may be kept."""
    number, problem, warmup = run.sweeps, kernel.problem, sampler.warmup * kernel.repeats
    for sweep in range(number * kernel.repeats, (number + 1) * kernel.repeats):
        run.state, acceptance = kernel.sweep(run.state, run.tuning, sweep)
        if sweep < warmup and not kernel.paper:
            run.tuning = adapt(run.tuning, run.state, problem, acceptance, sweep, warmup)
    run.sweeps += 1
    if number < sampler.warmup:
        return
    every = thinning(problem, sampler)
    slot, skipped = divmod(number - sampler.warmup, every)
    if skipped == every - 1:
        for name, value in snapshot(run.state, problem).items():
            run.draws[name][:, slot] = value
        run.kept = slot + 1


def sample(
    start: State,
    kernel: Kernel,
    sampler: Sampler,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
) -> Draws:
    total = sampler.warmup + sampler.draws
    with torch.inference_mode(), ExitStack() as stack:
        if checkpoint is not None and checkpoint.exists:
            run = resume(start, kernel, sampler, checkpoint)
        else:
            run = begin(start, kernel, sampler)
        signals = HeldSignals() if checkpoint is None else stack.enter_context(HeldSignals())
        bar = tqdm(
            desc="sampling",
            total=total,
            initial=run.sweeps,
            unit="sweep",
            disable=not progress,
            mininterval=0.1 if sys.stderr.isatty() else 10,  # a log keeps every redraw
        )
        stack.enter_context(bar)
        while run.sweeps < total:
            advance(run, kernel, sampler)
            bar.update()
            if checkpoint is not None:
                checkpoint.poll(run, kernel, signals)
        if checkpoint is not None:
            # The summaries may yet be cut short, or fail to be written.
            checkpoint.save(run, kernel)
    return {name: value.cpu() for name, value in run.draws.items()}
