"""The templates that filled gaps under checkpoints of format 2, one for each group. Rounding can
decide between two starts, so this must stay as it is, operation for operation."""

from typing import NamedTuple

import numpy as np
import torch

from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import along
from torchroth.geometry.procrustes import similarity
from torchroth.inference.init.pilot_fit import PilotFit
from torchroth.inference.init.templates import Gaps, Match, pilot_polygon, seen_arc

SAMPLES = 96
SHIFTS = 192
COVERS = np.linspace(0.4, 0.98, 30)  # the shares of the template that a broken outline may span
SEEDS = 6
ROUNDS = 4
HARMONICS = 34
GROUP_TEMPLATE = 3  # the fewest members that give a group a template of its own


class _Arcs(NamedTuple):
    """`(shapes, SAMPLES)` points along what was seen of each shape, and whether it closes."""

    samples: np.ndarray
    closed: np.ndarray


class _Fits(NamedTuple):
    score: np.ndarray
    shift: np.ndarray
    cover: np.ndarray
    mirrored: np.ndarray


def match_templates(
    pilots: list[PilotFit], gaps: list[Gaps], groups: np.ndarray, mirror: bool
) -> list[Match]:
    arcs = _seen_arcs(pilots, gaps)[0]
    pool = np.flatnonzero(arcs.closed) if arcs.closed.any() else np.arange(len(pilots))
    seeds = [_resample(pilot_polygon(pilots[i])) for i in pool[:: -(-len(pool) // SEEDS)]]
    few = _Arcs(*(part[:: -(-len(pilots) // 200)] for part in arcs))
    parent = max(seeds, key=lambda seed: _search(few, seed, mirror).score.sum())
    for _ in range(ROUNDS):
        parent = _average(few, _search(few, parent, mirror), parent)

    matches: dict[int, Match] = {}
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        own, template = _Arcs(*(part[members] for part in arcs)), parent
        for _ in range(ROUNDS if GROUP_TEMPLATE <= len(members) < len(groups) else 0):
            template = _average(own, _search(own, template, mirror), template)
        own_gaps = [gaps[i] for i in members]
        found = match_template([pilots[i] for i in members], own_gaps, template, mirror)
        matches.update(zip(members, found))
    return [matches[i] for i in range(len(pilots))]


def match_template(
    pilots: list[PilotFit], gaps: list[Gaps], polygon: np.ndarray, mirror: bool
) -> list[Match]:
    """The stretch of one clockwise polygon that each shape matches best."""
    (arcs, ways), template, matches = _seen_arcs(pilots, gaps), _resample(polygon), []
    fits = _search(arcs, template, mirror)
    offsets, factors, _, _ = _regress(arcs, fits, template)
    coefficients = np.fft.fft(template)[harmonic_orders(HARMONICS).numpy()] / SHIFTS
    for way, offset, factor, _, shift, cover, flip in zip(ways, offsets, factors, *fits):
        # A mirror image runs through the template backwards, and so through -t.
        t = 2 * np.pi * (shift + cover * (way - flip) - 2 * shift * flip)
        matches.append(Match(t, coefficients, offset, factor, bool(flip)))
    return matches


def _seen_arcs(pilots: list[PilotFit], gaps: list[Gaps]) -> tuple[_Arcs, tuple[np.ndarray, ...]]:
    samples, ways, closed = zip(*map(seen_arc, pilots, gaps))
    return _Arcs(np.array(samples), np.array(closed)), ways


def _resample(polygon: np.ndarray) -> np.ndarray:
    """Evenly by arc length, centred, and of unit size."""
    even = along(polygon, np.arange(SHIFTS) / SHIFTS, closed=True)
    return (even - even.mean()) / even.std()


def _places(shift: np.ndarray, cover: np.ndarray) -> np.ndarray:
    return shift[:, None] + cover[:, None] * (np.arange(SAMPLES) + 0.5) / SAMPLES


def _read(template: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.interp(places, np.arange(SHIFTS) / SHIFTS, template, period=1)


def _unit(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(-1, keepdims=True)
    return (centred / np.linalg.norm(centred, axis=-1, keepdims=True)).astype(np.complex64)


def _search(arcs: _Arcs, template: np.ndarray, mirror: bool) -> _Fits:
    """The stretch of the template that each arc matches best, up to a similarity."""
    count = len(arcs.closed)
    fits = _Fits(np.zeros(count), np.zeros(count), np.ones(count), np.zeros(count, bool))
    for closed, covers in ((True, np.ones(1)), (False, COVERS)):
        rows = np.flatnonzero(arcs.closed == closed)
        if len(rows) == 0:
            continue
        shift, cover = (a.ravel() for a in np.meshgrid(np.arange(SHIFTS) / SHIFTS, covers))
        stretches = _unit(_read(template, _places(shift, cover))).conj().T
        for part in np.array_split(rows, -(-len(rows) // 500)):
            for flip in (False, True)[: 1 + mirror]:
                samples = arcs.samples[part, ::-1].conj() if flip else arcs.samples[part]
                scores = np.abs(_unit(samples) @ stretches)
                best, score = scores.argmax(-1), scores.max(-1)
                better = score > fits.score[part]
                for field, value in zip(fits, (score, shift[best], cover[best], flip)):
                    field[part] = np.where(better, value, field[part])
    return fits


def _regress(arcs: _Arcs, fits: _Fits, template: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each shape's offset and factor, its samples in the template's frame, and their places."""
    flip = fits.mirrored[:, None]
    samples = np.where(flip, arcs.samples[:, ::-1].conj(), arcs.samples)
    places = _places(fits.shift, fits.cover)
    pair = torch.from_numpy(_read(template, places)), torch.from_numpy(samples)
    factor, offset = (part[:, 0].numpy() for part in similarity(*pair))
    aligned = (samples - offset[:, None]) / factor[:, None]
    offset, factor = (np.where(fits.mirrored, z.conj(), z) for z in (offset, factor))
    return offset, factor, aligned, places


def _average(arcs: _Arcs, fits: _Fits, template: np.ndarray) -> np.ndarray:
    _, _, aligned, places = _regress(arcs, fits, template)
    bins = np.round(places * SHIFTS).astype(int).ravel() % SHIFTS
    sums, counts = np.zeros(SHIFTS, complex), np.bincount(bins, minlength=SHIFTS).astype(float)
    np.add.at(sums, bins, (aligned - _read(template, places)).ravel())
    sums, counts = (2 * a + np.roll(a, 1) + np.roll(a, -1) for a in (sums, counts))
    return _resample(template + sums / (counts + 0.1))
