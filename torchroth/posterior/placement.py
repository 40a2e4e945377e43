"""How one shape lies on its population's frame, and curves taken from one frame to the other."""

import math
from dataclasses import dataclass

import numpy as np

from torchroth.geometry import harmonic_orders

TABLE = 1024  # values of a curve, between which a warp interpolates
SAMPLES = 256
WARP_NODES = 512  # of a broken shape's warp, which has a kink at each end of a gap
SAME_TURN = 0.4  # radians


@dataclass(frozen=True, eq=False)
class Placement:
    """Attributes:
    pose: The log scale, rotation and phase that take the population's frame to the shape's own.
    warp: At evenly spaced t of the population's, how much later the matching point comes by
        arc length. None if points match by arc length.
    log_prior: Beside the shape's other placements.
    probability: Given the template, which knows nothing of groups.
    reordered: Each inlier's own t, if this placement takes them in another order than the pilot.
    """

    pose: tuple[float, float, float] = (0.0, 0.0, 0.0)
    mirrored: bool = False
    warp: np.ndarray | None = None
    log_prior: float = 0.0
    probability: float = 1.0
    reordered: np.ndarray | None = None

    @property
    def direction(self) -> int:
        """A mirror image runs through the population's t backwards."""
        return -1 if self.mirrored else 1

    def is_like(self, other: "Placement") -> bool:
        """Whether they put the shape the same way up, and so differ only in how much is lost."""
        turn = math.remainder(self.pose[1] - other.pose[1], 2 * math.pi)
        return self.mirrored == other.mirrored and abs(turn) < SAME_TURN

    def own_t(self, t: np.ndarray) -> np.ndarray:
        return self.direction * self._warped(t) - self.pose[2]

    def population_t(self, t: np.ndarray) -> np.ndarray:
        along = self.direction * (t + self.pose[2])
        if self.warp is None:
            return along
        nodes = self._warped(_even_t(len(self.warp)))
        return along - np.interp(along, nodes, self.warp, period=2 * math.pi)

    def unposed_points(self, points: np.ndarray) -> np.ndarray:
        """Points or vectors, in the population's frame."""
        moved = points * np.exp(-self.pose[0] - 1j * self.pose[1])
        return moved.conj() if self.mirrored else moved

    def unposed(self, curve: np.ndarray) -> np.ndarray:
        """A curve in the population's frame, with its t still arc length."""
        orders = harmonic_orders(len(curve) // 2).numpy()
        return self.unposed_points(curve * np.exp(-1j * orders * self.pose[2]))

    def aligned(self, curve: np.ndarray, harmonics: int) -> np.ndarray:
        """A curve in the population's frame and at its t, to this many harmonics."""
        curve = self.unposed(curve)[: SAMPLES + 1]
        spectrum = np.zeros(TABLE, complex)
        spectrum[harmonic_orders(len(curve) // 2).numpy()] = curve
        if self.warp is not None:
            table = np.fft.ifft(spectrum, norm="forward")
            places = self._warped(_even_t(SAMPLES)) % (2 * math.pi) * (TABLE / (2 * math.pi))
            points = np.interp(places, np.arange(TABLE + 1), np.append(table, table[0]))
            spectrum = np.fft.fft(points, norm="forward")
        return spectrum[harmonic_orders(harmonics).numpy()]

    def _warped(self, t: np.ndarray) -> np.ndarray:
        if self.warp is None:
            return t
        return t + np.interp(t, _even_t(len(self.warp)), self.warp, period=2 * math.pi)


def _even_t(count: int) -> np.ndarray:
    return np.arange(count) * (2 * math.pi / count)
