"""Each shape's start: its rough fit, its degrees and, in a population, its alignment."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchroth.geometry import harmonic_orders
from torchroth.inference.init.alignment import Match, align_pilots
from torchroth.inference.init.independent import (
    DEGREE_SEQUENCES,
    correlation_length,
    pilot_fits,
    sequence_index,
    thin,
)
from torchroth.inference.init.pilot_fit import Guess, PilotFit, refine
from torchroth.inference.init.standardise import Standard
from torchroth.model.levels import Levels
from torchroth.model.pose import align, pose_factors
from torchroth.model.priors import Priors
from torchroth.settings import Model

SMALLEST_BUCKET = 12  # fewer shapes than this join the next degree up, to save a batch
FEWEST_TO_TELL = 6  # any two or three shapes can be turned to look alike
ORIENTED = 6.0  # aligning shapes that share nothing gives a ratio of 1 or 2


@dataclass(frozen=True, eq=False)
class Member:
    """One shape as the sampler starts it. `pose` and `mirrored` matter in a population."""

    cloud: Standard
    pilot: PilotFit
    degrees: tuple[int, ...]
    correlation_length: float
    group: int = 0
    log_size: float = 0.0
    pose: tuple[float, float, float] = (0.0, 0.0, 0.0)
    mirrored: bool = False


def start_members(
    clouds: list[Standard], groups: np.ndarray, model: Model, priors: Priors, joint: bool
) -> list[Member]:
    """Rough fits, on the CPU so that every device and process starts from the same ones."""
    rich = Levels(model.degrees or _richest_sequence(clouds))
    pilots = pilot_fits(clouds, rich, priors)
    sequences = [model.degrees] * len(clouds) if model.degrees else _choose_sequences(pilots, joint)
    log_sizes = np.log([cloud.size for cloud in clouds])
    harmonics = {sequence: Levels(sequence).harmonics for sequence in set(sequences)}
    members = [
        Member(*thin(cloud, pilot, harmonics[sequence]), sequence, correlation_length(pilot), *rest)
        for cloud, pilot, sequence, *rest in zip(
            clouds, pilots, sequences, groups.tolist(), log_sizes - log_sizes.mean()
        )
    ]
    if joint:
        complete = [cloud.complete or priors.gaps == 0 for cloud in clouds]
        matches = align_pilots([m.pilot for m in members], complete, groups, priors.mirror)
        members = follow_templates(
            members, matches, Levels(rich.degrees, posed=True), priors, centred=True
        )
    return [pin_phase(member) for member in members]


def _richest_sequence(clouds: list[Standard]) -> tuple[int, ...]:
    """Few points cannot resolve the highest degrees, and the lower ones are quicker to try."""
    return (
        DEGREE_SEQUENCES[1]
        if max(len(cloud.points) for cloud in clouds) < 48
        else DEGREE_SEQUENCES[-1]
    )


def _choose_sequences(pilots: list[PilotFit], joint: bool) -> list[tuple[int, ...]]:
    index = np.array([sequence_index(pilot) for pilot in pilots])
    if joint:
        return [DEGREE_SEQUENCES[int(np.quantile(index, 0.7, method="higher"))]] * len(pilots)
    for lower in range(index.max()):
        if (index == lower).sum() < SMALLEST_BUCKET:
            index[index == lower] += 1
    return [DEGREE_SEQUENCES[i] for i in index]


def follow_templates(
    members: list[Member],
    matches: list[Match],
    levels: Levels,
    priors: Priors,
    centred: bool = False,
) -> list[Member]:
    """Refit each shape in its template's parametrisation, which also fills its gaps.

    `centred` rescales the templates so that the mean log scale is zero, as its prior has it.
    """
    guesses = []
    for member, match in zip(members, matches):
        template = match.factor * (match.template.conj() if match.mirrored else match.template)
        template[0] += match.offset
        t = np.where(member.pilot.inlier, match.t, np.nan)
        guesses.append(
            Guess(member.cloud.points, t, member.pilot.traced, template, member.pilot.cluttered)
        )
    typical = np.log([abs(match.factor) for match in matches]).mean() if centred else 0.0
    return [
        replace(
            member,
            pilot=pilot,
            pose=(math.log(abs(match.factor)) - typical, float(np.angle(match.factor)), 0.0),
            mirrored=match.mirrored,
        )
        for member, match, pilot in zip(members, matches, refine(guesses, levels, priors))
    ]


def pin_phase(member: Member) -> Member:
    """Start t where the first harmonic points along x, as the prior has it."""
    pilot, phase = member.pilot, float(np.angle(member.pilot.curve[1]))
    curve = pilot.curve * np.exp(1j * phase * harmonic_orders(len(pilot.curve) // 2).numpy())
    moved = replace(pilot, curve=curve, t=(pilot.t - phase) % (2 * np.pi))
    return replace(member, pilot=moved, pose=(*member.pose[:2], member.pose[2] + phase))


def has_orientation(members: list[Member]) -> bool:
    """Whether the aligned shapes differ from a circle far more than from one another."""
    if len(members) < FEWEST_TO_TELL:
        return False
    orders = harmonic_orders(len(members[0].pilot.curve) // 2)[1:]
    outlines = torch.from_numpy(np.array([member.pilot.curve[1:] for member in members]))
    factors = pose_factors(torch.tensor([member.pose for member in members]).double(), orders)
    aligned = align(outlines, factors, torch.tensor([member.mirrored for member in members]))[:, 1:]
    return bool((aligned.mean(0).abs() ** 2).sum() > ORIENTED * aligned.var(0).sum())
