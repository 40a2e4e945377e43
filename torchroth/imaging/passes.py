"""Two passes over a picture: learn what its objects are like, then find those that fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.imaging import colour
from torchroth.imaging.boundary import choose_boundary, cross_sections, describe_edge
from torchroth.imaging.candidates import Candidates, gather, settle
from torchroth.imaging.evidence import Traits
from torchroth.imaging.prior import Prior, plain_odds
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.tasks import Drawn, Task, Unaided
from torchroth.settings import ImageSettings

SIDES, RIMS = ("rising", "falling"), ("bright_ridge", "dark_ridge")
# A rim or a mixed boundary fits beside any edge, so it needs this many times the support of:
OVER_ONE = 1.7  # the better edge
OVER_BOTH = 1.4  # both edges together, or a mixed boundary


@dataclass(frozen=True)
class Look:
    """What objects look like, as learnt from a first pass or from examples.

    Attributes:
        direction: The mix of channels that shows them.
        boundary: Their type of boundary in that mix.
        traits: Those of the objects that this was learnt from.
        weights: The say of each of them.
        allowance: The log odds added so that objects as faint as the examples are found.
    """

    direction: Tensor
    boundary: str
    traits: Traits
    weights: Tensor
    allowance: float = 0.0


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
) -> tuple[Look, list[ScaleSpace], list[Candidates]] | None:
    """The look that most objects agree on, the pictures seen that way, and those objects."""
    sides = SIDES if settings.boundary == "auto" else (settings.boundary,)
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
        best, boundary = _settle_type(pictures, tasks, trials, settings)

    pairs = zip(pictures, (found.shapes for found in best.found))
    contrasts = torch.cat([colour.contrasts(*pair, boundary, best.direction) for pair in pairs])
    direction = colour.discriminant(contrasts, best.votes, best.direction)

    spaces = [view(each, direction, boundary, settings) for each in pictures]
    settled = [settle(*pair, rounds=2, compete=False) for pair in zip(spaces, best.found)]
    traits = Traits.join(*(found.traits for found in settled))
    return Look(direction, boundary, traits, best.votes), spaces, settled


def find(
    space: ScaleSpace, task: Task, look: Look, settings: ImageSettings, known: Candidates | None
) -> Candidates:
    """Fresh outlines of about the usual size, and those `known`, judged against the population.

    Choosing afresh among them splits, merges, drops and recovers objects.
    """
    prior = Prior.fit(look.traits, look.weights)

    def judge(traits: Traits) -> Tensor:
        return prior.odds(traits, settings.threshold is not None) + look.allowance

    return gather(space, task, prior.width, judge, settings, known)


def _settle_type(
    pictures: Sequence[Tensor], tasks: Sequence[Task], edges: list[_Trial], settings: ImageSettings
) -> tuple[_Trial, str]:
    """The trial to learn from and the type of boundary, given the rising and the falling trial."""
    best = max(edges, key=_support)
    boundary = choose_boundary(*(describe_edge(_sections(trial), trial.votes) for trial in edges))
    drawn = isinstance(tasks[0], Drawn)  # a few outlines show no balance, but cost little to try
    if boundary in RIMS or (boundary in SIDES and not drawn):
        return best, boundary
    trials = [_try(pictures, tasks, best.direction, other, settings) for other in (*RIMS, "mixed")]
    rim, mixed = max(trials[:2], key=_support), trials[2]
    rival = rim if _support(rim) > OVER_BOTH * _support(mixed) else mixed
    # Unaided, the other polarity may be the gaps between objects, so finding both is no gain.
    both = OVER_BOTH * sum(map(_support, edges))
    if _support(rival) > (both if isinstance(tasks[0], Unaided) else OVER_ONE * _support(best)):
        return rival, rival.spaces[0].boundary
    return best, boundary if boundary in SIDES else best.spaces[0].boundary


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
