"""Each nearly symmetric shape's axis, and how long its other side says that its gap is."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.spatial import cKDTree

from torchroth.geometry import harmonic_orders
from torchroth.inference.init.clouds import GRID, on_curve, pilot_fits
from torchroth.inference.init.members import Member, follow_templates
from torchroth.inference.init.pilot_fit import PilotFit
from torchroth.inference.init.standardise import Standard, evenly
from torchroth.inference.init.templates import HARMONICS, Match, seen_arc
from torchroth.model.symmetry import best_axis
from torchroth.posterior.placement import Placement
from torchroth.registration.stretches import COVER_RANGE
from torchroth.settings import Model

WEIGHT = 12.0  # the independent points that a seen arc is worth
MISFIT = 0.007  # of a symmetric shape with its own image, in radii
GAP_SD = 0.15  # of a lone fit in the middle of a gap, as a share of the gap's width
HIDDEN = 0.25  # the weight of an image that falls in a gap, where neighbours err together
KEPT_LINES = 24


def lay_on_axes(members: list[Member], model: Model) -> list[Member]:
    """With each pose set so that the axis is the x axis, and t starts on it."""
    broken = [i for i, member in enumerate(members) if member.gaps and member.needs_template]
    some, members = [members[i] for i in broken], list(members)
    if (order := model.symmetry["radial"]) > 1:
        matches = [_turned(member, order) for member in some]
    else:
        doubled = pilot_fits([_with_mirror_image(member) for member in some], model.priors)
        matches = list(map(_mirrored, some, doubled))
    for i, member in zip(broken, follow_templates(some, matches, model, model.priors)):
        members[i] = member
    axes = (best_axis(torch.from_numpy(member.pilot.curve), model.symmetry) for member in members)
    placements = (Placement((0.0, float(rotation), float(phase))) for rotation, phase in axes)
    return [replace(member, placements=(each,)) for member, each in zip(members, placements)]


def unseen_anywhere(member: Member, symmetry: Mapping[str, Any]) -> list[tuple[float, float]]:
    """The start and width in t of the stretches whose symmetric copies all lie in gaps too."""
    count = 360
    t = 2 * math.pi * np.arange(count) / count
    copies = t + 2 * math.pi * np.arange(symmetry["radial"])[:, None] / symmetry["radial"]
    if symmetry["mirror"]:
        copies = np.vstack([copies, -2 * member.placement.pose[2] - copies])
    hidden = member.in_gap(copies).all(0)
    starts = np.flatnonzero(hidden & ~np.roll(hidden, 1))
    return [(t[i], t[np.roll(hidden, -i).argmin()]) for i in starts]


def _turned(member: Member, order: int) -> Match:
    """The radially symmetric curve of best evidence through the seen arc, over the share of the
    boundary that the arc may be."""
    samples, way, _ = seen_arc(member.pilot, member.gaps)
    orders, covers = harmonic_orders(HARMONICS).numpy(), np.linspace(*COVER_RANGE, 200)
    used = ((orders + 1) % order == 0) & (np.abs(orders) <= max(12, 2 * order + 1)) | (orders == 0)
    k, places = orders[used], (np.arange(len(samples)) + 0.5) / len(samples)
    waves = np.exp(2j * math.pi * (covers[:, None] * places)[..., None] * k)
    rows = waves.conj().swapaxes(-1, -2) / len(samples)
    # Harmonics of a curve at even speed fall about as the square of their order.
    gram = rows @ waves + np.diag(MISFIT**2 / WEIGHT * (np.abs(k + 0.5) + 0.5) ** 4.0)
    solved = np.linalg.solve(gram, (rows @ samples)[..., None])
    misfit = (np.abs((waves @ solved)[..., 0] - samples) ** 2).mean(-1)
    best = (WEIGHT * np.log(misfit + MISFIT**2) + np.linalg.slogdet(gram)[1]).argmin()
    template = np.zeros(len(orders), complex)
    template[used] = solved[best, :, 0]
    return Match(2 * math.pi * covers[best] * way, template, 0, 1, False)


def _with_mirror_image(member: Member) -> Standard:
    """Its seen arc, and that arc's image in the line that best takes it onto the shape's own fit.
    That fit is sure where it was seen, and ever less so into a gap."""
    path, sd = (
        on_curve(member.pilot.curve, GRID),
        np.full(len(GRID), MISFIT + member.pilot.noise / 4),
    )
    for start, width in member.gaps:
        share = np.minimum((GRID - start) % (2 * math.pi) / width, 1)
        sd += GAP_SD * width * np.sin(math.pi * share) ** 2
    seen, tree = path[sd < 1.01 * sd.min()], cKDTree(np.column_stack([path.real, path.imag]))
    some = seen[evenly(len(seen), 40)]

    def image(z: np.ndarray, lines: np.ndarray) -> np.ndarray:
        normal, offset = np.exp(1j * lines[..., :1]), lines[..., 1:]
        return z - 2 * (((z - path.mean()) / normal).real - offset) * normal

    def scores(lines: np.ndarray, slack: float) -> np.ndarray:
        z = image(some, lines)
        distance, at = tree.query(np.stack([z.real, z.imag], -1))
        scale = np.hypot(sd[at], slack)
        misfit = 2.5 * np.log1p((distance / scale) ** 2 / 4) + np.log(
            scale / np.hypot(sd.min(), slack)
        )
        return -(misfit * np.where(sd[at] > 2 * sd.min(), HIDDEN, 1)).sum(-1)

    steps = np.array([math.pi / 48, 0.05])
    lines = np.stack(np.meshgrid(np.arange(48), np.arange(-6, 7)), -1).reshape(-1, 2) * steps
    lines = lines[np.argsort(-scores(lines, steps[1]))[:KEPT_LINES]]
    shifts = np.stack(np.meshgrid([-1, 0, 1], [-1, 0, 1]), -1).reshape(-1, 2)
    for share in 0.5 ** np.arange(1, 5):
        tried = lines[:, None] + share * steps * shifts
        lines = tried[np.arange(len(lines)), scores(tried, share * steps[1] / 2).argmax(-1)]
    seen = seen[evenly(len(seen), 100)]
    points = np.r_[seen, image(seen, lines[scores(lines, 0).argmax()])]
    return Standard(points, 0 * points, 0, 1, False, ordered=False)


def _mirrored(member: Member, both: PilotFit) -> Match:
    path = on_curve(both.curve, GRID)
    t = GRID[np.abs(member.cloud.points[:, None] - path).argmin(-1)]
    return Match(t, both.curve, 0, 1, False)
