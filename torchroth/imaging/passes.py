"""Two passes over a picture: learn what its objects are like, then find those that fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.imaging import colour
from torchroth.imaging.boundary import choose_boundary, cross_sections, describe_edge
from torchroth.imaging.candidates import Candidates, gather
from torchroth.imaging.evidence import Traits, assess
from torchroth.imaging.prior import Prior, plain_odds
from torchroth.imaging.refine import refine
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.selection import ANYWHERE
from torchroth.imaging.tasks import Task
from torchroth.settings import ImageSettings

ROUNDS = 2  # of refitting the prior to the chosen outlines and choosing again
ADAPT = 0.7  # their say against the first pass's: below 1, or the prior could drift off to noise


@dataclass(frozen=True)
class Appearance:
    """What objects look like, as learnt from a first pass or from examples.

    Attributes:
        direction: The mix of channels that shows them.
        boundary: Their type of boundary in that mix.
        traits: Those of the objects that this was learnt from.
        weights: The say of each of them.
        margin: How far outside the boundary the examples were drawn, in pixels.
        allowance: The log odds added so that objects as faint as the examples are found.
        strict: How much likeness to them counts.
    """

    direction: Tensor
    boundary: str
    traits: Traits
    weights: Tensor
    margin: float = 0.0
    allowance: float = 0.0
    strict: float = 1.0


class _Trial(NamedTuple):
    """The objects of each picture under one mix of channels and one type of boundary."""

    direction: Tensor
    spaces: list[ScaleSpace]
    found: list[Candidates]
    votes: Tensor


def view(channels: Tensor, direction: Tensor, boundary: str, settings: ImageSettings) -> ScaleSpace:
    # Absorption saturates, so dark objects need no tone curve to tame their darkest specks.
    plane = colour.project(channels, direction)
    return ScaleSpace(plane, boundary, settings.smoothing, tone=boundary == "falling")


def survey(
    pictures: Sequence[Tensor], tasks: Sequence[Task], settings: ImageSettings
) -> tuple[Appearance, list[ScaleSpace], list[Candidates]] | None:
    """The look that most objects agree on, the pictures seen that way, and those objects."""
    sides = ("rising", "falling") if settings.boundary == "auto" else (settings.boundary,)
    trials = max(
        (
            [_try(pictures, tasks, direction, side, settings) for side in sides]
            for direction in colour.principal_directions(pictures[0])
        ),
        key=lambda trials: max(map(_support, trials)),
    )
    best, boundary = max(trials, key=_support), settings.boundary
    if not _support(best) > 0:
        return None
    if boundary == "auto":
        edges = (describe_edge(_sections(trial), trial.votes) for trial in trials)
        boundary = choose_boundary(*edges)

    shapes = [found.shapes for found in best.found]
    beyond = 0.15 if boundary.endswith("ridge") else 0.4
    contrasts = torch.cat([colour.contrasts(*pair, beyond) for pair in zip(pictures, shapes)])
    direction = colour.discriminant(contrasts, best.votes, best.direction)

    spaces, settled = [view(each, direction, boundary, settings) for each in pictures], []
    for space, found in zip(spaces, best.found):
        moved = refine(space, found.shapes, 2, compete=False)
        settled.append(found._replace(shapes=moved, traits=assess(space, moved)))
    traits = Traits.join(*(found.traits for found in settled))
    return Appearance(direction, boundary, traits, best.votes), spaces, settled


def find(
    space: ScaleSpace,
    task: Task,
    look: Appearance,
    settings: ImageSettings,
    known: Candidates | None = None,
) -> tuple[Candidates, Tensor]:
    """The outlines that fit the population best, and the log odds of those left out.

    Choosing afresh among overlapping candidates splits, merges, drops and recovers objects.
    """
    prior = Prior.fit(look.traits, look.weights)

    def judge(traits: Traits) -> Tensor:
        return prior.odds(traits, settings.threshold is not None, look.strict) + look.allowance

    pool = gather(space, task, prior.width, judge, settings, known)
    best = pool.chosen(task)
    for _ in range(ROUNDS):
        votes = task.votes(best.traits, best.odds) * (best.odds > 0)
        if not votes.sum() > 0:
            break
        weights = torch.cat([look.weights / look.weights.sum(), ADAPT * votes / votes.sum()])
        prior = Prior.fit(Traits.join(look.traits, best.traits), weights)
        best = pool._replace(odds=judge(pool.traits) + pool.fitness).chosen(task)
    strong = best.traits.strength >= (settings.threshold or 0) * prior.strength
    kept = (best.owners != ANYWHERE) | ((best.odds > 0) & strong)
    return best.take(kept), best.odds[~kept & strong]


def _try(
    pictures: Sequence[Tensor],
    tasks: Sequence[Task],
    direction: Tensor,
    boundary: str,
    settings: ImageSettings,
) -> _Trial:
    planes = (colour.project(channels, direction) for channels in pictures)
    spaces = [ScaleSpace(plane, boundary, settings.smoothing) for plane in planes]
    found = [
        gather(space, task, None, plain_odds, settings).chosen(task)
        for space, task in zip(spaces, tasks)
    ]
    votes = [task.votes(each.traits, each.odds) for task, each in zip(tasks, found)]
    return _Trial(direction, spaces, found, torch.cat(votes))


def _support(trial: _Trial) -> float:
    return float(trial.votes.sum())


def _sections(trial: _Trial) -> Tensor:
    return torch.cat([cross_sections(s, f.shapes) for s, f in zip(trial.spaces, trial.found)])
