"""From a traced polygon to its harmonics by arc length, and to what is known of their errors."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import ndimage

from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import arc_shares
from torchroth.inference.init.pilot_fit import PilotFit
from torchroth.inference.init.polygons import Polygon, corners, slips
from torchroth.model.levels import highest_harmonic
from torchroth.priors import Priors

DEGREES = tuple(4**power for power in range(3, 9))
LEAST_NOISE = 0.001
LEAST_VARIANCE = 1e-8  # of a harmonic: it sets how sharply exact corners are followed
NEGLIGIBLE = 1e-6
PILOT_HARMONICS = 34


@dataclass(frozen=True, eq=False)
class Trace:
    """Lengths are standardised, and pairs are a size and the sd of its log.

    Attributes:
        path: The trace at evenly spaced t. `seen` is False where it only bridges a gap.
        vertex_t: Where the polygon's vertices lie on it.
        noise: The vertices' own errors. `weight` is the share of their variance that a harmonic
            gets, up to the harmonic `nyquist`. None past `finest` can be detail.
        smooth_noise: Errors that run on along the boundary, for a length of about `reach`.
        bias_sd: Of a constant offset along the normal, such as all who traced may share.
        sag: The spectrum of the interpolation's error, in the order of an FFT.
    """

    path: np.ndarray
    seen: np.ndarray
    vertex_t: np.ndarray
    noise: tuple[float, float]
    weight: float
    nyquist: float
    finest: int
    sag: np.ndarray
    reach: float
    smooth_noise: tuple[float, float] = (NEGLIGIBLE, 0.0)
    bias_sd: float = 0.0

    @cached_property
    def length(self) -> float:
        return float(np.abs(np.diff(self.path, append=self.path[0])).sum())

    def coefficients(self, harmonics: int) -> np.ndarray:
        return self._rows(np.fft.fft(self.path.astype(complex), norm="forward"), harmonics)

    def error_spectra(self, harmonics: int) -> np.ndarray:
        """`(3, 2K + 1)`, as `Traces.error_spectra` but for each harmonic."""
        orders, reach = _orders(harmonics), 2 * math.pi * self.reach / self.length
        vertex = self.weight / (1 + (orders / self.nyquist) ** 4)
        # An exponential correlation in t (Uhlenbeck and Ornstein 1930), wrapped round the circle.
        smooth = reach / math.pi * math.tanh(math.pi / reach) / (1 + (orders * reach) ** 2)
        # Finer than the vertices, the path is interpolation, which says nothing of their noise.
        told = np.abs(orders) <= 0.8 * self.nyquist
        fixed = (
            self._rows(self.sag, harmonics).astype(float)
            + LEAST_VARIANCE
            + self.noise[0] ** 2 * vertex * ~told
        )
        return np.stack([vertex * told, smooth, fixed])

    def wiener(self, harmonics: int) -> tuple[np.ndarray, np.ndarray]:
        """Roughly, the share of each harmonic that is signal, and its error's variance."""
        sizes = np.array([self.noise[0] ** 2, self.smooth_noise[0] ** 2, 1])
        noise, power = (
            sizes @ self.error_spectra(harmonics),
            np.abs(self.coefficients(harmonics)) ** 2,
        )
        power = ndimage.uniform_filter1d(power, 17, mode="nearest").clip(1e-30)
        return (1 - noise / power).clip(0), noise

    def degree(self) -> int:
        """The lowest whose harmonics hold all that stands clear of the errors."""
        kept = self.wiener(self.finest)[0]
        needed = np.flatnonzero(kept > 0.7).max(initial=0) / 2
        return next((n for n in DEGREES if 0.65 * highest_harmonic(n) >= needed), DEGREES[-1])

    def pilot(self) -> PilotFit:
        kept, noise = self.wiener(PILOT_HARMONICS)
        inlier = self.seen[(self.vertex_t * len(self.seen) / (2 * math.pi)).astype(int) - 1]
        curve, variances = kept * self.coefficients(PILOT_HARMONICS), noise * kept / (1.0001 - kept)
        size = math.hypot(self.noise[0], self.smooth_noise[0])
        spectra = kept[1:].astype(np.float32), variances[1:].astype(np.float32)
        return PilotFit(curve, self.vertex_t, inlier, size, *spectra, 0.0, True, False)

    def _rows(self, spectrum: np.ndarray, harmonics: int) -> np.ndarray:
        orders = _orders(harmonics)
        return spectrum[orders % len(spectrum)] * (2 * np.abs(orders) < len(spectrum))


@cache
def _orders(harmonics: int) -> np.ndarray:
    return harmonic_orders(harmonics).numpy()


def trace_of(polygon: Polygon, priors: Priors) -> Trace:
    lengths = np.abs(polygon.edges)
    vertices = lengths.sum() / polygon.pixel if polygon.pixel else len(lengths)
    # A staircase's finest harmonics are all error, so it needs fewer points than corners do.
    wanted = max(3 * vertices, 256) if polygon.pixel else max(4 * vertices, 512)
    count = 2 ** min(math.ceil(math.log2(wanted)), 14)
    edge, share = np.divmod(_even_places(lengths, 2 * count), 1)
    edge = edge.astype(int)
    straight = polygon.vertices[edge] + share * polygon.edges[edge]
    if polygon.pixel:
        curved, noise = straight, (priors.pixel_noise[0] * polygon.pixel, priors.pixel_noise[1])
        weight = 1 / vertices
        # A staircase is longer on the diagonals, which is no property of the shape.
        smoothed = ndimage.gaussian_filter1d(straight, 2 * count / vertices, mode="wrap")
        steps = np.abs(np.roll(smoothed, -1) - smoothed) + 0.05 * lengths.sum() / len(straight)
    else:
        sharp = corners(polygon)
        curved = straight + _bulge(polygon, sharp, edge, share)
        noise = _vertex_noise(polygon, sharp) or priors.corner_noise
        weight = float((((lengths + np.roll(lengths, 1)) / (2 * lengths.sum())) ** 2).sum())
        steps = np.abs(np.roll(curved, -1) - curved) + 1e-12
    place, index = _even_places(steps, count), np.arange(2 * count)
    path = np.interp(place, np.arange(2 * count + 1), np.append(curved, curved[0]))
    starts = (lengths.cumsum() - lengths) / lengths.sum() * 2 * count
    vertex_t = 2 * math.pi * np.interp(starts, index, (steps.cumsum() - steps) / steps.sum())
    # A large run holds many traces, so what is constant takes no room.
    sag, seen = np.broadcast_to(0.0, count), np.broadcast_to(True, count)
    if not polygon.pixel:
        chords = np.interp(place, index, straight, period=2 * count)
        sag = np.abs(np.fft.fft(priors.sag_share * (path - chords), norm="forward")) ** 2
        sag = ndimage.uniform_filter1d(sag, 9, mode="wrap").clip(0).astype(np.float32)
    if polygon.missing.any():
        seen = ~polygon.missing[edge[place.astype(int)]]
    finest = min(int(vertices / 3) if polygon.pixel else count, count // 4)
    errors = noise, weight, max(vertices / 2, 2), finest, sag, priors.error_reach
    return Trace(path.astype(np.complex64), seen, vertex_t, *errors)


def bridged(polygon: Polygon, pilot: PilotFit, t: np.ndarray) -> Polygon:
    """With each missing edge replaced by the pilot curve, on which the vertices lie at `t`."""
    orders, step = harmonic_orders(len(pilot.curve) // 2).numpy(), np.median(np.abs(polygon.edges))
    parts = [[vertex] for vertex in polygon.vertices]
    for i in np.flatnonzero(polygon.missing):
        after = (i + 1) % len(t)
        width = (t[after] - t[i]) % (2 * math.pi)
        share = np.linspace(0, 1, int(np.clip(width / step, 8, 400)))
        fill = np.exp(1j * (t[i] + width * share)[:, None] * orders) @ pilot.curve
        misses = polygon.vertices[[i, after]] - fill[[0, -1]]
        parts[i] = list(fill + np.interp(share, (0, 1), misses))[:-1]
    missing = np.repeat(polygon.missing, [len(part) for part in parts])
    return Polygon(np.concatenate(parts), missing, polygon.pixel)


def _even_places(lengths: np.ndarray, count: int) -> np.ndarray:
    shares = arc_shares(np.r_[0, lengths.cumsum()])
    return np.interp(np.arange(count) / count, shares, np.arange(len(shares)))


def _bulge(polygon: Polygon, sharp: np.ndarray, edge: np.ndarray, share: np.ndarray) -> np.ndarray:
    """What a cubic Hermite curve adds to the chords (Catmull and Rom 1974), except at corners."""
    edges = polygon.edges
    headings = np.exp(1j * np.angle(edges + np.roll(edges, 1)))
    leaving = (headings * np.abs(edges) - edges) * ~sharp
    arriving = (np.roll(headings, -1) * np.abs(edges) - edges) * ~np.roll(sharp, -1)
    return share * (1 - share) * ((1 - share) * leaving[edge] - share * arriving[edge])


def _vertex_noise(polygon: Polygon, sharp: np.ndarray) -> tuple[float, float] | None:
    """None if too few vertices can show it."""
    # A vertex beside a corner or a gap lies off the cubic without any noise.
    ends = sharp | polygon.missing | np.roll(polygon.missing, 1)
    noise, count = slips(polygon, ~(ends | np.roll(ends, 1) | np.roll(ends, -1)))
    if count < 8:
        return None
    return math.hypot(noise, LEAST_NOISE), min(0.1 + 1.5 / math.sqrt(count), 0.5)
