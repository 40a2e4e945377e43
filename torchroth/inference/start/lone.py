"""The best rough fit of each cloud alone, and what it says about degrees and correlated errors."""

import math
from dataclasses import replace

import numpy as np

from torchroth.geometry import harmonic_orders
from torchroth.inference.start.refine import Guess, Sketch, refine
from torchroth.inference.start.standardise import Standard, evenly
from torchroth.inference.start.tours import candidate_orders
from torchroth.model.levels import Levels, highest_harmonic
from torchroth.model.priors import Priors

LADDERS = ((1, 4, 16), (1, 2, 8, 32), (1, 4, 16, 64), (1, 2, 8, 32, 128))
UNRESOLVED = 0.25  # a harmonic is left to the prior when the data decide less of it than this
CORRELATED = 0.3
STRAY = 0.12  # of the radius


def sketch_clouds(clouds: list[Standard], levels: Levels, priors: Priors) -> list[Sketch]:
    guesses, owners = [], []
    for owner, cloud in enumerate(clouds):
        for order in candidate_orders(cloud.points, cloud.complete):
            t = np.full(len(cloud.points), np.nan)
            t[order.rows] = order.t
            guesses.append(Guess(cloud.points, t, order.traced, cluttered=not cloud.complete))
            owners.append(owner)
    best: dict[int, Sketch] = {}
    for owner, sketch in zip(owners, refine(guesses, levels, priors)):
        if owner not in best or sketch.evidence > best[owner].evidence:
            best[owner] = sketch
    clean = [i for i, s in best.items() if s.cluttered and not _has_clutter(clouds[i], s)]
    again = [Guess(clouds[i].points, best[i].t, best[i].traced, cluttered=False) for i in clean]
    return list((best | dict(zip(clean, refine(again, levels, priors)))).values())


def _has_clutter(cloud: Standard, sketch: Sketch) -> bool:
    """Whether any point lies well off the boundary. If none does, an outlier component could
    only swallow corners that the curve finds hard to follow."""
    away = np.abs(cloud.points - _on_curve(sketch))
    far = away > max(STRAY, 3.5 * sketch.noise, 3.5 * cloud.noise)
    if sketch.traced:  # a run of far points is a spike of the shape, and a lone one a slip
        far &= np.maximum(np.roll(away, 1), np.roll(away, -1)) < away / 4
    return bool(far.any())


def _on_curve(sketch: Sketch) -> np.ndarray:
    orders = harmonic_orders(len(sketch.curve) // 2).numpy()
    return np.exp(1j * sketch.t[:, None] * orders) @ sketch.curve


def ladder_index(sketch: Sketch) -> int:
    """The lowest of `LADDERS` that holds every harmonic which the data resolve."""
    needed = (np.flatnonzero(sketch.resolved > UNRESOLVED).max(initial=0) + 2) // 2
    return sum(highest_harmonic(ladder[-1]) < needed for ladder in LADDERS[:-1])


def correlation_length(sketch: Sketch) -> float:
    """How many neighbouring points carry one point's worth of information."""
    errors = sketch.across[sketch.inlier][np.argsort(sketch.t[sketch.inlier], kind="stable")]
    if len(errors) < 40 or not errors.any():
        return 1.0
    power = np.abs(np.fft.rfft(errors)) ** 2
    correlation = np.fft.irfft(power, len(errors))[1 : len(errors) // 4] / (errors**2).sum()
    if correlation[0] < CORRELATED:
        return 1.0
    return float(1 + 2 * correlation[np.cumprod(correlation > 0) > 0].sum())


def thin(cloud: Standard, sketch: Sketch, harmonics: int) -> tuple[Standard, Sketch]:
    """Keep about one point in each correlation length, lest the bands be falsely narrow."""
    count = len(cloud.points)
    kept = max(math.ceil(count / correlation_length(sketch)), 6 * harmonics)
    if kept >= count:
        return cloud, sketch
    index = np.argsort(sketch.t, kind="stable")[evenly(count, kept)]
    parts = {name: getattr(sketch, name)[index] for name in ("t", "inlier", "across")}
    return cloud.subset(index), replace(sketch, **parts)


def empty_arcs(sketch: Sketch, most: int) -> list[tuple[float, float]]:
    """The start and width in t of the widest stretches that chance would not leave empty."""
    t = np.sort(sketch.t[sketch.inlier] if sketch.inlier.sum() > 2 else sketch.t)
    widths = np.diff(t, append=t[0] + 2 * np.pi)
    # The local spacing allows for clouds that are sampled unevenly.
    beside = sum(np.roll(widths, shift) for shift in (-2, -1, 1, 2)) / 4
    usual = np.maximum(beside / 2, 2 * np.pi / len(t))
    wide = (widths > usual * min(math.log(len(t)) + 2, len(t) / 6)) & (widths > 0.3)
    return [(t[i], widths[i]) for i in np.argsort(-widths * wide)[:most] if wide[i]]
