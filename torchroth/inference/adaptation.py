"""What warm-up tunes: window anchors, the metric and step sizes. Nothing adapts after it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchroth.inference.gap_transport import gap_jacobian
from torchroth.inference.kernel import Acceptance
from torchroth.inference.metric import TANGENTIAL_WEIGHT, aligned_information, information
from torchroth.inference.moves.latent_t import nearest_nodes
from torchroth.inference.state import (
    OUTLIER,
    BlockTuning,
    PopulationTuning,
    Problem,
    State,
    Tuning,
)

TARGETS = {"log_step": (0.7, 0.5), "log_rescale_step": (0.45, 1.5)}  # acceptance, longest step
ANCHOR_PERIOD = 20


def initial_tuning(state: State, problem: Problem, tangential: float = TANGENTIAL_WEIGHT) -> Tuning:
    blocks = tuple(
        BlockTuning(
            anchor=shapes.node.where(shapes.node != OUTLIER, nearest_nodes(shapes, block)),
            information=information(block, shapes, problem.priors, tangential),
            shear=gap_jacobian(block, shapes),
            log_step=torch.full_like(shapes.precision, math.log(0.2)),
            log_rescale_step=torch.full_like(shapes.precision, math.log(0.3)),
        )
        for block, shapes in zip(problem.blocks, state.blocks)
    )
    if state.population is None:
        return Tuning(blocks, None)
    step = torch.full_like(state.population.log_noise_rate, math.log(0.2))
    pooled = _pooled(state, problem, [tuned.information for tuned in blocks])
    return Tuning(blocks, PopulationTuning(pooled, step, step + 1))


def adapt(
    tuning: Tuning, state: State, problem: Problem, acceptance: Acceptance, number: int, warmup: int
) -> Tuning:
    """After warm-up sweep `number`. Averages forget quickly at first, and slowly by the end."""
    memory = 1 / (3 + number / 4)
    gain = 0.6 if number < warmup / 2 else 0.6 / (1 + (number - warmup / 2) / 6)
    blocks, fresh = [], []
    for index, (block, shapes, tuned) in enumerate(
        zip(problem.blocks, state.blocks, tuning.blocks)
    ):
        fresh.append(information(block, shapes, problem.priors))
        size = block.grid.size
        drift = (shapes.node - tuned.anchor + size // 2) % size - size // 2
        # Short drifts are averaged; a long one means that the point has changed branch.
        drift = drift.where(drift.abs() > size // 12, (drift / 3).round().long())
        anchor = (tuned.anchor + drift.where(shapes.node != OUTLIER, 0)) % size
        if number % ANCHOR_PERIOD == ANCHOR_PERIOD - 1:
            anchor = anchor.where(shapes.node != OUTLIER, nearest_nodes(shapes, block))
        latest = {"information": fresh[-1], "shear": gap_jacobian(block, shapes)}
        means = {name: getattr(tuned, name).lerp(value, memory) for name, value in latest.items()}
        steps = _steps(tuned, index, acceptance, gain)
        blocks.append(replace(tuned, anchor=anchor, **means, **steps))
    population = tuning.population
    if population is not None:
        mean = population.information.lerp(_pooled(state, problem, fresh), memory)
        population = replace(
            population, information=mean, **_steps(population, None, acceptance, gain)
        )
    return Tuning(tuple(blocks), population)


def _steps(
    tuned: BlockTuning | PopulationTuning, index: int | None, acceptance: Acceptance, gain: float
) -> dict[str, Tensor]:
    return {
        name: (getattr(tuned, name) + gain * (acceptance[index, name] - target)).clamp(
            math.log(1e-3), math.log(longest)
        )
        for name, (target, longest) in TARGETS.items()
        if (index, name) in acceptance
    }


def _pooled(state: State, problem: Problem, spectra: list[Tensor]) -> Tensor:
    parts = [
        torch.view_as_real(aligned_information(each, shapes.pose, shapes.mirrored).sum(1))
        for shapes, each in zip(state.blocks, spectra)
    ]
    return torch.view_as_complex(problem.sum(parts)) / problem.count
