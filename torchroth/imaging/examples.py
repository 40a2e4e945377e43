"""What a few outlines that the user drew say about the objects to find."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchroth.errors import TorchrothError
from torchroth.imaging import outlines
from torchroth.imaging.channels import to_channels
from torchroth.imaging.passes import Appearance, survey
from torchroth.imaging.points import read_boundary
from torchroth.imaging.prior import Prior
from torchroth.imaging.proposals import THINNEST
from torchroth.imaging.regions import polygon_outlines
from torchroth.imaging.tasks import Drawn
from torchroth.settings import ImageSettings

STRICT = 2.0
PASS = 1.0  # the log odds that half of the examples should reach themselves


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


def learn(
    drawn: Sequence[Examples],
    settings: ImageSettings | None = None,
    device: str | torch.device = "cpu",
    notices: list[str] | None = None,
) -> Appearance:
    """The colour, boundary, size and profile of the examples, for `extract` to look for.

    Raises:
        TorchrothError: An example is off its picture or too thin, or none has a boundary.
    """
    pictures = [to_channels(each.picture, each.colours, each.name, device)[1] for each in drawn]
    for each, channels in zip(drawn, pictures):
        check_channels(channels, len(pictures[0]), each.name)
    tasks = [Drawn(_shapes(each).to(device)) for each in drawn]
    surveyed = survey(pictures, tasks, settings or ImageSettings())
    if surveyed is None or not (surveyed[0].traits.strength > surveyed[0].traits.noise).any():
        raise TorchrothError(f"{drawn[0].name}: no boundary is visible along the examples.")
    look, spaces, found = surveyed

    margins = []
    for space, task, moved in zip(spaces, tasks, found):
        readings = read_boundary(space, moved.shapes)
        margins.append(
            -outlines.signed_distance(readings.points, task.shapes)[0][readings.supported]
        )
    margin = torch.cat(margins)
    weights = torch.ones_like(look.weights)  # the user vouches for each of them
    odds = Prior.fit(look.traits, weights).odds(look.traits, strict=STRICT)
    return replace(
        look,
        weights=weights,
        strict=STRICT,
        margin=float(margin.quantile(0.5)) if len(margin) else 0.0,
        allowance=max(PASS - float(odds.quantile(0.5)), 0.0),
    )


def check_channels(channels: torch.Tensor, count: int, name: str) -> None:
    if len(channels) != count:
        raise TorchrothError(
            f"{name}: has {len(channels)} channels, but the examples were drawn on a picture "
            f"with {count}. `channel` picks one in every picture."
        )


def _shapes(drawn: Examples) -> torch.Tensor:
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
