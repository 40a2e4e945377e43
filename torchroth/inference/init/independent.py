"""The best rough fit of each cloud alone, and what it says about degrees and correlated errors."""

import math
from dataclasses import replace

import numpy as np

from torchroth.geometry import harmonic_orders
from torchroth.inference.init.ordering import candidate_orders
from torchroth.inference.init.pilot_fit import Guess, PilotFit, refine
from torchroth.inference.init.standardise import Standard, evenly
from torchroth.model.levels import Levels, highest_harmonic
from torchroth.model.priors import Priors

DEGREE_SEQUENCES = ((1, 4, 16), (1, 2, 8, 32), (1, 4, 16, 64), (1, 2, 8, 32, 128))
UNRESOLVED = 0.25  # a harmonic is left to the prior when the data decide less of it than this
CORRELATED = 0.3
STRAY = 0.12  # of the radius


def pilot_fits(clouds: list[Standard], levels: Levels, priors: Priors) -> list[PilotFit]:
    guesses, owners = [], []
    for owner, cloud in enumerate(clouds):
        for order in candidate_orders(cloud.points, cloud.complete):
            t = np.full(len(cloud.points), np.nan)
            t[order.rows] = order.t
            guesses.append(Guess(cloud.points, t, order.traced, cluttered=not cloud.complete))
            owners.append(owner)
    best: dict[int, PilotFit] = {}
    for owner, pilot in zip(owners, refine(guesses, levels, priors)):
        if owner not in best or pilot.evidence > best[owner].evidence:
            best[owner] = pilot
    clean = [i for i, s in best.items() if s.cluttered and not _has_clutter(clouds[i], s)]
    again = [Guess(clouds[i].points, best[i].t, best[i].traced, cluttered=False) for i in clean]
    return list((best | dict(zip(clean, refine(again, levels, priors)))).values())


def _has_clutter(cloud: Standard, pilot: PilotFit) -> bool:
    """Whether any point lies well off the boundary. If none does, an outlier component could
    only swallow corners that the curve finds hard to follow."""
    away = np.abs(cloud.points - _on_curve(pilot))
    far = away > max(STRAY, 3.5 * pilot.noise, 3.5 * cloud.noise)
    if pilot.traced:  # a run of far points is a spike of the shape, and a lone one a slip
        far &= np.maximum(np.roll(away, 1), np.roll(away, -1)) < away / 4
    return bool(far.any())


def _on_curve(pilot: PilotFit) -> np.ndarray:
    orders = harmonic_orders(len(pilot.curve) // 2).numpy()
    return np.exp(1j * pilot.t[:, None] * orders) @ pilot.curve


def sequence_index(pilot: PilotFit) -> int:
    """The lowest of `DEGREE_SEQUENCES` that holds every harmonic which the data resolve."""
    needed = (np.flatnonzero(pilot.resolved > UNRESOLVED).max(initial=0) + 2) // 2
    return sum(highest_harmonic(sequence[-1]) < needed for sequence in DEGREE_SEQUENCES[:-1])


def correlation_length(pilot: PilotFit) -> float:
    """How many neighbouring points carry one point's worth of information."""
    errors = pilot.across[pilot.inlier][np.argsort(pilot.t[pilot.inlier], kind="stable")]
    if len(errors) < 40 or not errors.any():
        return 1.0
    power = np.abs(np.fft.rfft(errors)) ** 2
    correlation = np.fft.irfft(power, len(errors))[1 : len(errors) // 4] / (errors**2).sum()
    if correlation[0] < CORRELATED:
        return 1.0
    return float(1 + 2 * correlation[np.cumprod(correlation > 0) > 0].sum())


def thin(cloud: Standard, pilot: PilotFit, harmonics: int) -> tuple[Standard, PilotFit]:
    """Keep about one point in each correlation length, lest the bands be falsely narrow."""
    count = len(cloud.points)
    kept = max(math.ceil(count / correlation_length(pilot)), 6 * harmonics)
    if kept >= count:
        return cloud, pilot
    index = np.argsort(pilot.t, kind="stable")[evenly(count, kept)]
    parts = {name: getattr(pilot, name)[index] for name in ("t", "inlier", "across")}
    return cloud.subset(index), replace(pilot, **parts)


def empty_arcs(pilot: PilotFit, most: int) -> list[tuple[float, float]]:
    """The start and width in t of the widest stretches that chance would not leave empty."""
    t = np.sort(pilot.t[pilot.inlier] if pilot.inlier.sum() > 2 else pilot.t)
    widths = np.diff(t, append=t[0] + 2 * np.pi)
    # The local spacing allows for clouds that are sampled unevenly.
    beside = sum(np.roll(widths, shift) for shift in (-2, -1, 1, 2)) / 4
    usual = np.maximum(beside / 2, 2 * np.pi / len(t))
    wide = (widths > usual * min(math.log(len(t)) + 2, len(t) / 6)) & (widths > 0.3)
    return [(t[i], widths[i]) for i in np.argsort(-widths * wide)[:most] if wide[i]]
