"""Each shape's start: its rough fit, its degrees and, in a population, its alignment."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchroth.geometry import harmonic_orders
from torchroth.inference.start.alignment import Match, align_sketches
from torchroth.inference.start.lone import (
    LADDERS,
    correlation_length,
    ladder_index,
    sketch_clouds,
    thin,
)
from torchroth.inference.start.refine import Guess, Sketch, refine
from torchroth.inference.start.standardise import Standard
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
    sketch: Sketch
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
    rich = Levels(model.degrees or _richest_ladder(clouds))
    sketches = sketch_clouds(clouds, rich, priors)
    ladders = [model.degrees] * len(clouds) if model.degrees else _choose_ladders(sketches, joint)
    log_sizes = np.log([cloud.size for cloud in clouds])
    harmonics = {ladder: Levels(ladder).harmonics for ladder in set(ladders)}
    members = [
        Member(*thin(cloud, sketch, harmonics[ladder]), ladder, correlation_length(sketch), *rest)
        for cloud, sketch, ladder, *rest in zip(
            clouds, sketches, ladders, groups.tolist(), log_sizes - log_sizes.mean()
        )
    ]
    if joint:
        complete = [cloud.complete or priors.gaps == 0 for cloud in clouds]
        matches = align_sketches([m.sketch for m in members], complete, groups, priors.mirror)
        members = follow_templates(
            members, matches, Levels(rich.degrees, posed=True), priors, centred=True
        )
    return [pin_phase(member) for member in members]


def _richest_ladder(clouds: list[Standard]) -> tuple[int, ...]:
    """Few points cannot resolve the highest degrees, and the lower ones are quicker to try."""
    return LADDERS[1] if max(len(cloud.points) for cloud in clouds) < 48 else LADDERS[-1]


def _choose_ladders(sketches: list[Sketch], joint: bool) -> list[tuple[int, ...]]:
    index = np.array([ladder_index(sketch) for sketch in sketches])
    if joint:
        return [LADDERS[int(np.quantile(index, 0.7, method="higher"))]] * len(sketches)
    for lower in range(index.max()):
        if (index == lower).sum() < SMALLEST_BUCKET:
            index[index == lower] += 1
    return [LADDERS[i] for i in index]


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
        t = np.where(member.sketch.inlier, match.t, np.nan)
        guesses.append(
            Guess(member.cloud.points, t, member.sketch.traced, template, member.sketch.cluttered)
        )
    typical = np.log([abs(match.factor) for match in matches]).mean() if centred else 0.0
    return [
        replace(
            member,
            sketch=sketch,
            pose=(math.log(abs(match.factor)) - typical, float(np.angle(match.factor)), 0.0),
            mirrored=match.mirrored,
        )
        for member, match, sketch in zip(members, matches, refine(guesses, levels, priors))
    ]


def pin_phase(member: Member) -> Member:
    """Start t where the first harmonic points along x, as the prior has it."""
    sketch, phase = member.sketch, float(np.angle(member.sketch.curve[1]))
    curve = sketch.curve * np.exp(1j * phase * harmonic_orders(len(sketch.curve) // 2).numpy())
    moved = replace(sketch, curve=curve, t=(sketch.t - phase) % (2 * np.pi))
    return replace(member, sketch=moved, pose=(*member.pose[:2], member.pose[2] + phase))


def has_orientation(members: list[Member]) -> bool:
    """Whether the aligned shapes differ from a circle far more than from one another."""
    if len(members) < FEWEST_TO_TELL:
        return False
    orders = harmonic_orders(len(members[0].sketch.curve) // 2)[1:]
    outlines = torch.from_numpy(np.array([member.sketch.curve[1:] for member in members]))
    factors = pose_factors(torch.tensor([member.pose for member in members]).double(), orders)
    aligned = align(outlines, factors, torch.tensor([member.mirrored for member in members]))[:, 1:]
    return bool((aligned.mean(0).abs() ** 2).sum() > ORIENTED * aligned.var(0).sum())
