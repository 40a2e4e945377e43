"""The user's landmarks: their places along each outline, and on the population's template."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth._util.text import listing
from torchroth.inference.init.members import Member
from torchroth.inference.init.templates import pilot_polygon
from torchroth.registration.landmarks import goes_round, usual_places
from torchroth.registration.placements import Specimens
from torchroth.registration.register import Registration
from torchroth.registration.transfer import transfer_errors

FAR = 0.25  # of the radius
FINER = 8  # than an outline's own nodes, that a landmark's foot is looked for
# The prior of the error with which a landmark is found, in t: 1.5% of the boundary, worth one
# shape. Each landmark's own error is then drawn towards that of them all.
USUAL_ERROR = 0.1
POOLED_FREEDOM = 2.0


class GivenLandmarks(NamedTuple):
    """`places` is `(shapes, landmarks)`: each one's t, or NaN if it was not given or not usable."""

    names: tuple[str, ...]
    places: Tensor
    notices: tuple[str, ...]


class Landmarks(NamedTuple):
    """Attributes:
    places: The population's t at each.
    scales, freedoms: Of the Student t error, in a shape's own t, with which each is found.
    used: `(shapes, landmarks)` whether the shape was aligned by one that it was given.
    misplaced: The share of the marked shapes that would have been placed wrongly, and with no
        doubt, if they had not been marked.
    """

    names: tuple[str, ...]
    places: np.ndarray
    scales: np.ndarray
    freedoms: np.ndarray
    used: np.ndarray
    misplaced: float = 0.0


NO_LANDMARKS = Landmarks((), np.empty(0), np.empty(0), np.empty(0), np.empty(0))


def given_landmarks(
    members: list[Member], mirror: bool, known: Landmarks | None = None
) -> GivenLandmarks:
    """One that is far from its outline is left out, as are all of a shape that has them out of
    order. They are then found as if they had not been given. `known` are a stored population's."""
    marks = [member.cloud.landmarks for member in members]
    names = _names(marks)
    notices = []
    if known is not None:
        if unknown := [name for name in names if name not in known.names]:
            notices.append(f"The stored population has no landmark {listing(unknown)}.")
        names = list(known.names)
    places = torch.full((len(members), len(names)), math.nan, dtype=torch.float64)
    far = []
    for row, member in enumerate(members):
        for name, (t, distance) in feet(member).items():
            if distance > FAR:
                far.append(f"{name} of {member.cloud.name} ({distance:.2g} radii)")
            elif name in names:
                places[row, names.index(name)] = t
    if far:
        notices.append(
            f"{len(far)} landmark(s) lie far from their outline, and were left out: "
            f"{listing(far)}. Landmarks must be in the outline's own coordinates."
        )
    if len(names) > 2:
        usual = usual_places(places) if known is None else torch.tensor(known.places)
        notices += _drop_disordered(places, usual, names, members, mirror)
    kept = ~places.isnan().all(0) | (known is not None)
    names = [name for name, keep in zip(names, kept) if keep]
    return GivenLandmarks(tuple(names), places[:, kept], tuple(notices))


def feet(member: Member) -> dict[str, tuple[float, float]]:
    """For each landmark given, the t of the outline's nearest point and its distance in radii."""
    if not member.cloud.landmarks:
        return {}
    path = pilot_polygon(member.pilot) if member.trace is None else member.trace.path
    nodes = np.arange(FINER * len(path)) / FINER
    path = np.interp(nodes, np.arange(len(path)), path, period=len(path))
    found = {}
    for name, point in member.cloud.landmarks.items():
        distances = np.abs(path - point)
        found[name] = 2 * math.pi * int(distances.argmin()) / len(path), float(distances.min())
    return found


def landmarks_on(
    given: GivenLandmarks, specimens: Specimens, found: Registration, start: float
) -> Landmarks | None:
    """`start` is where the population's t begins on the template."""
    if not given.names:
        return None
    template = found.templates[0]
    measured, misplaced = transfer_errors(specimens, found.placements, template)
    errors = measured.double().numpy()
    counts = np.isfinite(errors).sum(0)
    # The template's landmark is the mean of those given, which uses up one of them.
    freedoms = (counts - 1).clip(0)
    squares = np.nansum(errors**2, 0)
    pooled = (squares.sum() + USUAL_ERROR**2) / (freedoms.sum() + 1)
    variances = (squares + POOLED_FREEDOM * pooled) / (freedoms + POOLED_FREEDOM)
    scales = np.sqrt(variances * (1 + 1 / counts.clip(1)))
    places = template.landmarks.double().numpy() - start
    used = ~given.places.isnan().numpy()
    return Landmarks(given.names, places, scales, freedoms + POOLED_FREEDOM, used, misplaced)


def _names(marks: list[Mapping[str, complex]]) -> list[str]:
    """In the order of the shape that has most, so that the shapes' own order hardly matters."""
    fullest = sorted(marks, key=lambda each: (-len(each), list(each)))
    return list(dict.fromkeys(name for each in fullest for name in each))


def _drop_disordered(
    places: Tensor, usual: Tensor, names: list[str], members: list[Member], mirror: bool
) -> list[str]:
    """Blanks their rows of `places`."""
    backwards = goes_round(-places, usual)
    wrong = ~(goes_round(places, usual) | (backwards & mirror))
    notices = []
    for rows, advice in (
        (wrong & ~backwards, "Check those names."),
        (wrong & backwards, "If those are mirror images, set model.mirror=true."),
    ):
        if rows.any():
            shapes = [members[i].cloud.name for i in rows.nonzero()[:, 0]]
            own = places[rows][0]
            notices.append(
                f"The landmarks of {len(shapes)} shape(s) are out of order round the outline, and "
                f"were left out: {listing(shapes)}. On {shapes[0]} they run "
                f"{_order(own, names)}, and on most shapes "
                f"{_order(usual.where(~own.isnan(), own), names)}. {advice}"
            )
    places[wrong] = math.nan
    return notices


def _order(places: Tensor, names: list[str]) -> str:
    known = (~places.isnan()).nonzero()[:, 0]
    along = (places[known] - places[known[0]]) % (2 * math.pi)
    return ", ".join(names[index] for index in known[along.argsort()])
