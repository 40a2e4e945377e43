"""Templates for shapes whose own points leave their t in doubt, and the stretch that each one is.

One with a missing arc is matched to every stretch of the template, since its own fit says little
of how long that arc is.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import along, arc_shares
from torchroth.inference.init.clouds import GRID
from torchroth.inference.init.pilot_fit import PilotFit
from torchroth.model.levels import resized
from torchroth.registration.kinds import find_kinds
from torchroth.registration.placements import Specimens
from torchroth.registration.register import canonical_order
from torchroth.registration.stretches import (
    SAMPLES,
    SeenArcs,
    arc_template,
    fit_stretches,
    stretch_similarities,
)
from torchroth.settings import Model

HARMONICS = 34
SEEDS = 6

Gaps = tuple[tuple[float, float], ...]


class Match(NamedTuple):
    """A shape is `offset + factor * template`, mirrored first if `mirrored`. `t` is each point's
    place on that template; `template` holds its Fourier coefficients. `score` is 1 at best."""

    t: np.ndarray
    template: np.ndarray
    offset: complex
    factor: complex
    mirrored: bool
    score: float = 1.0


class Seen(NamedTuple):
    """Shapes' seen arcs, and for each shape its points' shares of the way along its arc."""

    arcs: SeenArcs
    ways: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, pilots: list[PilotFit], gaps: list[Gaps], model: Model) -> "Seen":
        samples, ways, closed = zip(*map(seen_arc, pilots, gaps))
        tensors = torch.tensor(np.array(samples)), torch.tensor(closed)
        return cls(SeenArcs(*tensors, model.mirror, model.rotation == "keep"), ways)

    def matches(self, template: Tensor) -> list[Match]:
        """The stretch that each matches best, of one clockwise `even_template`."""
        fits = fit_stretches(self.arcs, template)
        factors, offsets, _ = stretch_similarities(self.arcs, fits, template)
        curve = torch.fft.fft(template, norm="forward")[harmonic_orders(HARMONICS)].numpy()
        found = []
        each = zip(self.ways, offsets[:, 0].numpy(), factors[:, 0].numpy(), *fits)
        for way, offset, factor, score, places, mirrored in each:
            cover = float(places[-1] - places[0]) * SAMPLES / (SAMPLES - 1)
            start = float(places[0]) - cover / SAMPLES / 2
            if mirrored:  # it runs through the template backwards, and so through -t
                start = -start - cover
                offset = -offset.conjugate()
                factor = -factor.conjugate()
            t = 2 * np.pi * (start + cover * way)
            found.append(Match(t, curve, offset, factor, bool(mirrored), float(score)))
        return found


def match_templates(pilots: list[PilotFit], gaps: list[Gaps], model: Model) -> list[Match]:
    """Each kind of shape has a template, and each shape takes the one that it matches best."""
    seen = Seen.of(pilots, gaps, model)
    curves = torch.stack([resized(torch.from_numpy(pilot.curve), HARMONICS) for pilot in pilots])
    specimens = Specimens.of(curves[:, 1:], model.mirror, model.rotation == "keep")
    order = canonical_order(specimens)
    whole = order[seen.arcs.closed[order]]
    # Closed alone, broken shapes would form kinds by where they broke.
    kinds = find_kinds(specimens[whole]) if len(whole) else whole
    if kinds.any():
        templates = [_template(seen.arcs, pilots, whole[kinds == kind]) for kind in kinds.unique()]
    else:
        templates = [_template(seen.arcs, pilots, order)]
    return [max(each, key=lambda match: match.score) for each in zip(*map(seen.matches, templates))]


def seen_arc(pilot: PilotFit, gaps: Gaps) -> tuple[np.ndarray, np.ndarray, bool]:
    """Even samples of the seen arc, each point's share of the way along it, and if it closes."""
    start, width = gaps[0] if gaps else (0.0, 0.0)
    t = np.linspace(0, 2 * np.pi - width, 400)
    path = np.interp(t + start + width, GRID, pilot_polygon(pilot), period=2 * np.pi)
    samples = along(path, (np.arange(SAMPLES) + 0.5) / SAMPLES)
    # Cut in the middle of the gap, as a point at its end may lie just inside it.
    places = (pilot.t - start - width / 2 + 1e-9) % (2 * np.pi) - width / 2
    return samples, np.interp(places, t, arc_shares(path)), not gaps


def pilot_polygon(pilot: PilotFit) -> np.ndarray:
    """At `GRID`."""
    spectrum = np.zeros(len(GRID), complex)
    spectrum[harmonic_orders(len(pilot.curve) // 2).numpy()] = pilot.curve
    return np.fft.ifft(spectrum, norm="forward")


def _template(arcs: SeenArcs, pilots: list[PilotFit], rows: Tensor) -> Tensor:
    """Of these shapes, started from a few whole ones if there are any."""
    pool = rows[arcs.closed[rows]] if arcs.closed[rows].any() else rows
    seeds = [pilot_polygon(pilots[i]) for i in pool[:: -(-len(pool) // SEEDS)]]
    return arc_template(arcs.subset(rows), torch.tensor(np.array(seeds)))
