"""What a few outlines that the user drew say about the objects to find."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchroth.errors import TorchrothError
from torchroth.imaging import colour, outlines, passes
from torchroth.imaging.candidates import Candidates
from torchroth.imaging.channels import to_channels
from torchroth.imaging.clouds import visible
from torchroth.imaging.evidence import Traits
from torchroth.imaging.kinds import other_kinds
from torchroth.imaging.points import read_boundary
from torchroth.imaging.prior import Prior, features
from torchroth.imaging.proposals import THINNEST
from torchroth.imaging.regions import polygon_outlines
from torchroth.imaging.scales import ScaleSpace
from torchroth.imaging.selection import ANYWHERE
from torchroth.imaging.tasks import Drawn, Task, Unaided
from torchroth.settings import ImageSettings

PASS = 1.0  # the log odds that half of the examples should reach themselves
VOUCHED = 10.0  # the log odds that an example earns in its own picture
ADAPT = 0.7  # the say of a picture's objects against the examples': below 1, or it could drift
UNSEEN = -3.0  # evidence below which no boundary runs along an outline
FLOORS = (0.12, 0.03, 0.12, 0.08, 0.3)  # of the prior's features within one kind of object
HUE = 0.04  # and of each part of a unit vector of colour


class Examples(NamedTuple):
    """Outlines drawn on one picture.

    Attributes:
        name: The picture's name in messages.
        picture: `(rows, columns)` brightness.
        outlines: `(N, 2)` corners by name, with `(0, 0)` at the centre of the first pixel.
        colours: `(rows, columns, channels)`, if the picture has them.
    """

    name: str
    picture: np.ndarray
    outlines: Sequence[tuple[str, np.ndarray]]
    colours: np.ndarray | None = None


@dataclass(frozen=True)
class Appearance:
    """What was learnt from examples.

    Attributes:
        look: Their colour, boundary, size and profile.
        margin: How far outside the boundary they were drawn, in pixels.
        hues: The direction of each one's contrast in colour.
        sources: Each picture's channels, and its examples moved onto their boundaries.
    """

    look: passes.Look
    margin: float
    hues: Tensor
    sources: list[tuple[Tensor, Candidates]]


def learn(
    drawn: Sequence[Examples],
    settings: ImageSettings | None = None,
    device: str | torch.device = "cpu",
) -> Appearance:
    """What `extract` is to look for.

    Raises:
        TorchrothError: An example is off its picture or too thin, or none has a boundary.
    """
    pictures = [to_channels(each.picture, each.colours, each.name, device)[1] for each in drawn]
    for each, channels in zip(drawn, pictures):
        check_channels(channels, len(pictures[0]), each.name)
    tasks = [Drawn(_shapes(each).to(device)) for each in drawn]
    surveyed = passes.survey(pictures, tasks, settings or ImageSettings())
    if surveyed is None or not _are_visible(surveyed[0].traits):
        raise TorchrothError(
            f"{drawn[0].name}: no boundary is visible along the examples. Check that they were "
            "drawn on this picture, in pixels."
        )
    look, spaces, found = surveyed

    margins = []
    for space, task, moved in zip(spaces, tasks, found):
        readings = read_boundary(space, moved.shapes)
        offsets = outlines.signed_distance(readings.points, task.shapes)[0]
        margins.append(-offsets[readings.supported])
    margin = torch.cat(margins)
    weights = torch.ones_like(look.weights)  # the user vouches for each of them
    odds = Prior.fit(look.traits, weights).odds(look.traits)
    return Appearance(
        replace(look, weights=weights, allowance=max(PASS - float(odds.quantile(0.5)), 0.0)),
        float(margin.quantile(0.5)) if len(margin) else 0.0,
        torch.cat([_hues(channels, each.shapes, look) for channels, each in zip(pictures, found)]),
        list(zip(pictures, found)),
    )


def find_alike(
    examples: Appearance, channels: Tensor, space: ScaleSpace, task: Task, settings: ImageSettings
) -> tuple[Candidates, int]:
    """The chosen outlines, and how many more were left out as another kind of object."""
    look, unaided = examples.look, isinstance(task, Unaided)
    pool = passes.find(space, task, look, settings, None)
    for source, own in examples.sources:
        if unaided and torch.equal(source, channels):
            vouched = torch.full_like(own.odds, VOUCHED)
            own = Candidates(
                own.shapes, torch.full_like(own.owners, ANYWHERE), own.traits, vouched, vouched
            )
            pool = pool.joined(own)

    def choose(pool: Candidates) -> tuple[Candidates, int]:
        best = pool.chosen(task)
        others = _others(examples, channels, best) if unaided else best.odds.isnan()
        return best.take(~others), int((others & (best.odds > 0)).sum())

    # The objects that are found tell their spread better than a few examples do.
    best, dropped = choose(pool)
    votes = task.votes(best.traits, best.odds) * (best.odds > 0)
    if not votes.sum() > 0:
        return best, dropped
    weights = torch.cat([look.weights / look.weights.sum(), ADAPT * votes / votes.sum()])
    prior = Prior.fit(Traits.join(look.traits, best.traits), weights)
    odds = prior.odds(pool.traits, settings.threshold is not None) + look.allowance
    return choose(pool._replace(odds=odds + pool.fitness))


def check_channels(channels: Tensor, count: int, name: str) -> None:
    if len(channels) != count:
        raise TorchrothError(
            f"{name}: has {len(channels)} channels, but the examples were drawn on a picture "
            f"with {count}. `channel` picks one in every picture."
        )


def _are_visible(traits: Traits) -> bool:
    return bool((visible(traits, None) & (traits.evidence > UNSEEN)).sum() >= len(traits.noise) / 3)


def _hues(channels: Tensor, shapes: Tensor, look: passes.Look) -> Tensor:
    contrasts = colour.contrasts(channels, shapes, look.boundary, look.direction)
    return functional.normalize(contrasts.mean(1))


def _others(examples: Appearance, channels: Tensor, found: Candidates) -> Tensor:
    look = examples.look
    usual = Prior.fit(look.traits, look.weights).profile

    def describe(traits: Traits, hues: Tensor) -> np.ndarray:
        values = torch.cat([features(traits, usual), hues], 1)
        values[traits.whole < 0.9, :2] = torch.nan  # the border hides size and form
        return values.cpu().numpy()

    others = other_kinds(
        describe(found.traits, _hues(channels, found.shapes, look)),
        (found.odds > 0).cpu().numpy(),
        describe(look.traits, examples.hues),
        np.array([*FLOORS, *[HUE] * len(channels)]),
    )
    return torch.from_numpy(others).to(channels.device) & (found.fitness < VOUCHED)


def _shapes(drawn: Examples) -> Tensor:
    rows, columns = drawn.picture.shape
    shapes = polygon_outlines([corners @ [1, 1j] for _, corners in drawn.outlines])
    for (name, _), middle, width in zip(drawn.outlines, shapes.mean(-1), outlines.widths(shapes)):
        if not (-1 <= middle.real <= columns and -1 <= middle.imag <= rows):
            raise TorchrothError(
                f"{drawn.name}: the example {name} lies outside the picture, which is {columns} "
                f"pixels wide (x) and {rows} high (y). Examples are in pixels."
            )
        if not THINNEST < width < max(rows, columns):
            raise TorchrothError(
                f"{drawn.name}: the example {name} is too thin to learn from. Examples are closed "
                "outlines, in pixels."
            )
    return shapes
