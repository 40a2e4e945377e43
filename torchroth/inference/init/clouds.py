"""The best pilot fit of each cloud alone, and what it says about degrees and gaps."""

import math
from itertools import chain

import numpy as np

from torchroth._util.threads import in_parallel
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.ordering import candidate_orders
from torchroth.inference.init.pilot_fit import Guess, PilotFit, refine
from torchroth.inference.init.standardise import Standard
from torchroth.model.levels import degrees_up_to, highest_harmonic
from torchroth.model.priors import Priors

DEGREES = (32, 64, 128, 256)
UNRESOLVED = 0.25  # a harmonic is left to the prior when the data decide less of it than this
STRAY = 0.12  # of the radius
FEW_POINTS = 48  # cannot resolve the highest degrees, and the lower ones are quicker to try
GRID = np.linspace(0, 2 * np.pi, 512, endpoint=False)


def pilot_fits(clouds: list[Standard], priors: Priors) -> list[PilotFit]:
    """Of several guesses at each cloud's order, the one with the best evidence."""
    each = in_parallel(_guesses, clouds)
    guesses, owners = list(chain(*each)), [i for i, own in enumerate(each) for _ in own]
    best: dict[int, PilotFit] = {}
    for owner, pilot in zip(owners, refine(guesses, priors)):
        if owner not in best or pilot.evidence > best[owner].evidence:
            best[owner] = pilot
    again = []
    for cloud, pilot in zip(clouds, best.values()):
        cluttered = _has_clutter(cloud, pilot)
        t = np.where(pilot.inlier | (not cluttered), pilot.t, np.nan)
        again.append(Guess(cloud.points, t, richest_degrees(cloud), pilot.traced, None, cluttered))
    return refine(again, priors, even=True)


def _guesses(cloud: Standard) -> list[Guess]:
    degrees, guesses = degrees_up_to(32 if len(cloud.points) < FEW_POINTS else 128), []
    if cloud.start is not None:
        t = GRID[np.abs(cloud.points[:, None] - on_curve(cloud.start, GRID)).argmin(-1)]
        return [Guess(cloud.points, t, degrees, False)]
    for order in candidate_orders(cloud.points, cloud.ordered):
        t = np.full(len(cloud.points), np.nan)
        t[order.rows] = order.t
        guesses.append(Guess(cloud.points, t, degrees, order.traced))
    return guesses


def richest_degrees(cloud: Standard) -> tuple[int, ...]:
    return degrees_up_to(DEGREES[1] if len(cloud.points) < FEW_POINTS else DEGREES[-1])


def _has_clutter(cloud: Standard, pilot: PilotFit) -> bool:
    """Whether any point lies well off the boundary. If none does, an outlier component could
    only swallow corners that the curve finds hard to follow."""
    away = np.abs(cloud.points - on_curve(pilot.curve, pilot.t))
    far = away > max(STRAY, 3.5 * pilot.noise, 3.5 * cloud.noise)
    if pilot.traced:  # a run of far points is a spike of the shape, and a lone one a slip
        far &= np.maximum(np.roll(away, 1), np.roll(away, -1)) < away / 4
    return bool(far.any())


def on_curve(curve: np.ndarray, t: np.ndarray, derivative: int = 0) -> np.ndarray:
    orders = harmonic_orders(len(curve) // 2).numpy()
    return np.exp(1j * t[:, None] * orders) @ (curve * (1j * orders) ** derivative)


def needed_degree(pilot: PilotFit) -> int:
    """The lowest of `DEGREES` that holds every harmonic which the data resolve."""
    needed = (np.flatnonzero(pilot.resolved > UNRESOLVED).max(initial=0) + 2) // 2
    return next((n for n in DEGREES if highest_harmonic(n) >= needed), DEGREES[-1])


def empty_arcs(pilot: PilotFit, most: int) -> list[tuple[float, float]]:
    """The start and width in t of the widest stretches that chance would not leave empty."""
    t = np.sort(pilot.t[pilot.inlier] if pilot.inlier.sum() > 2 else pilot.t)
    widths = np.diff(t, append=t[0] + 2 * np.pi)
    # The local spacing allows for clouds that are sampled unevenly.
    beside = sum(np.roll(widths, shift) for shift in (-2, -1, 1, 2)) / 4
    usual = np.maximum(beside / 2, 2 * np.pi / len(t))
    wide = (widths > usual * min(math.log(len(t)) + 2, len(t) / 6)) & (widths > 0.3)
    return [(t[i], widths[i]) for i in np.argsort(-widths * wide)[:most] if wide[i]]
