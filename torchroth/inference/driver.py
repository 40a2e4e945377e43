"""Run the kernel: warm up, then keep draws."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from tqdm import tqdm

from torchroth.inference.adaptation import adapt, initial_tuning
from torchroth.inference.draws import Draws, snapshot, thinning
from torchroth.inference.kernel import Kernel
from torchroth.inference.mode import climb, start_chains
from torchroth.inference.state import State, Tuning
from torchroth.settings import Sampler

CLIMB_ROUNDS = 8


@dataclass
class Run:
    """How far the chains have got. With the kernel's two generators, it is all that a run is."""

    state: State
    tuning: Tuning
    sweeps: int = 0
    draws: dict[str, Tensor] = field(default_factory=dict)


def begin(start: State, kernel: Kernel, sampler: Sampler) -> Run:
    state = start_chains(climb(start, kernel, CLIMB_ROUNDS), kernel, sampler.chains)
    return Run(state, initial_tuning(state, kernel.problem))


def advance(run: Run, kernel: Kernel, sampler: Sampler) -> None:
    """One sweep, after which warm-up adapts and a later sweep may be kept."""
    number, problem = run.sweeps, kernel.problem
    run.state, acceptance = kernel.sweep(run.state, run.tuning, number)
    run.sweeps += 1
    if number < sampler.warmup:
        if not kernel.paper:
            run.tuning = adapt(run.tuning, run.state, problem, acceptance, number, sampler.warmup)
        return
    every = thinning(problem, sampler)
    slot, skipped = divmod(number - sampler.warmup, every)
    if skipped == every - 1:
        for name, value in snapshot(run.state, problem).items():
            if name not in run.draws:
                size = (len(value), sampler.draws // every, *value.shape[1:])
                run.draws[name] = value.new_zeros(size)
            run.draws[name][:, slot] = value


def sample(start: State, kernel: Kernel, sampler: Sampler, progress: bool = False) -> Draws:
    total = sampler.warmup + sampler.draws
    with torch.inference_mode():
        run = begin(start, kernel, sampler)
        for _ in tqdm(range(run.sweeps, total), "sampling", unit="sweep", disable=not progress):
            advance(run, kernel, sampler)
    return {name: value.cpu() for name, value in run.draws.items()}
