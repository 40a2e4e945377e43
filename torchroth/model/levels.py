"""The levels of a fitted curve, as fixed linear maps into the harmonics that reach it.

Here and in `inference`, plane vectors are complex numbers, and a curve is its Fourier
coefficients in the order k = 0, -1, 1, -2, 2, ... An *outline* is a curve without k = 0.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_real, turn
from torchroth.geometry import harmonic_orders
from torchroth.geometry.gains import harmonic_gains

LEAST_GAIN = 0.01
PROFILE_HARMONICS = 4


def highest_harmonic(degree: int) -> int:
    """The last harmonic that a fitted curve of this degree keeps."""
    return int((harmonic_gains(degree) > LEAST_GAIN).sum()) - 1


def with_centre(outline: Tensor) -> Tensor:
    """An outline as a curve centred on the origin."""
    return pad(outline, (1, 0))


class Levels:
    """What the degrees fix. The control points of all levels lie along one axis.

    Attributes:
        orders: `(2K,)` the harmonics of an outline.
        reach: `(2K, J)` the outline's change for a move of each control point, scaled so that
            standard normal moves of a whole level displace the curve by one in x and in y.
        spectra: `(levels, 2K)` the variance that such moves give each harmonic.
        slope: `(J, 2K)` the hodograph at each control point's place, from an outline.
        features: `(J, levels + profile terms)` what the log spread of a control point is linear in.
    """

    def __init__(
        self, degrees: Sequence[int], device: torch.device | str = "cpu", posed: bool = False
    ) -> None:
        """A population's levels are `posed`: the first makes an outline more or less elliptical,
        but does not turn or scale it. That is left to the pose, which the data could not
        otherwise tell from it."""
        self.degrees = tuple(degrees)
        self.harmonics = highest_harmonic(self.degrees[-1])
        counts = [2 * degree + 1 for degree in self.degrees]
        self.spans = [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]
        orders = harmonic_orders(self.harmonics)[1:]
        gains = torch.stack([self._gains(degree)[orders.abs()] for degree in self.degrees])
        if posed and len(counts) > 1:
            gains[0, 0] = 0
        spectra = gains**2 / (gains**2).sum(-1, keepdim=True)
        level = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
        places = torch.cat([-2 * math.pi * torch.arange(n).double() / n for n in counts])
        waves = turn(places[:, None] * orders)
        reach = (spectra / torch.tensor(counts)[:, None]).sqrt()[level] * waves.conj()
        # A level's few control points would alias the profile's finer terms, and so tie it to t.
        terms = torch.arange(1, PROFILE_HARMONICS + 1)
        resolved = 2 * terms <= torch.tensor(self.degrees)[level, None]
        profile = as_real(turn(places[:, None] * terms) * resolved)
        features = torch.cat([torch.eye(len(counts)).double()[level], profile], -1)

        self.orders = orders.double().to(device)
        self.spectra = spectra.to(device)
        self.reach = reach.T.contiguous().to(device)
        self.slope = (1j * orders * waves).to(device)
        self.features = features.to(device)
        self.log_degrees = torch.tensor(self.degrees).double().log().to(device)
        self.first_tangents = (-1j * turn(-places[:3])).to(device)

    def _gains(self, degree: int) -> Tensor:
        return pad(harmonic_gains(degree), (0, self.harmonics))

    def __len__(self) -> int:
        return len(self.degrees)

    def variances(self, log_scales: Tensor) -> Tensor:
        """Each harmonic's variance, per real part, when every control point varies alike."""
        return (2 * log_scales).exp() @ self.spectra

    def spreads(self, log_scales: Tensor, profile: Tensor | None = None) -> Tensor:
        """`(..., J)` the standard deviation of each control point's deformation."""
        weights = log_scales if profile is None else torch.cat([log_scales, profile], -1)
        return (weights @ self.features[:, : weights.shape[-1]].T).exp()

    def covariance(self, spreads: Tensor) -> Tensor:
        """`(..., 2K, 2K)` Hermitian covariance of the outline. Orientation drops out of it."""
        return (self.reach * spreads[..., None, :] ** 2) @ self.reach.mH

    def tangents(self, level: int, outline: Tensor) -> Tensor:
        """The orienting matrices of a level, as unit tangents of the outline before it."""
        if level == 0:
            return self.first_tangents
        velocity = outline @ self.slope[self.spans[level]].T
        return velocity / velocity.abs().clamp_min(1e-12)

    def deform(self, base: Tensor, deformations: Tensor) -> list[Tensor]:
        """The outline before any level and after each, from `(..., J)` deformations."""
        outlines = [base]
        for level, span in enumerate(self.spans):
            moves = self.tangents(level, outlines[-1]) * deformations[..., span]
            outlines.append(outlines[-1] + moves @ self.reach[:, span].T)
        return outlines

    def orient(self, base: Tensor, moves: Tensor) -> Tensor:
        """The deformations that give these `(..., J)` moves of the control points."""
        parts, outline = [], base
        for level, span in enumerate(self.spans):
            parts.append(self.tangents(level, outline).conj() * moves[..., span])
            outline = outline + moves[..., span] @ self.reach[:, span].T
        return torch.cat(parts, -1)
