"""The paper's recursion from deformations to a curve (section 2.5), and its linearisation.

Deformations are flat: each level's `(tangential, outward)` pairs in turn. As complex numbers an
orienting matrix is the unit tangent T, and a change of the curve turns it by `Im(dH / H)`. That is
section 7.1's approximation, taken about the present curve.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth import geometry
from torchroth._util.linalg import as_complex, as_real
from torchroth.geometry.deformation import circle_tangents
from torchroth.geometry.fourier import control_parameters
from torchroth.model.levels import highest_harmonic, resized


class Level(NamedTuple):
    """`control` is `base + tangent * deformation`. `velocity` is that of the level before."""

    control: Tensor
    base: Tensor
    velocity: Tensor
    tangent: Tensor


class Cascade:
    """Attributes:
    sizes: The number of reals in each level's deformations.
    fourier: `(J, 2K + 1)` what takes the last control points to the curve.
    """

    def __init__(self, degrees: Sequence[int], device: torch.device | str = "cpu") -> None:
        self.degrees, self.harmonics = tuple(degrees), highest_harmonic(degrees[-1])
        self.sizes = [4 * degree + 2 for degree in degrees]
        self._first = torch.view_as_complex(circle_tangents(1)).to(device)
        self._units = [as_complex(torch.eye(size).double()).to(device) for size in self.sizes]
        points = [torch.view_as_real(torch.eye(2 * n + 1).to(torch.complex128)) for n in degrees]
        self._elevations, self._slopes = [], []
        for control, degree in zip(points, degrees[1:]):
            slopes = geometry.hodograph(control, control_parameters(degree))
            self._elevations.append(_complex(geometry.elevate(control, degree), device))
            self._slopes.append(_complex(slopes, device))
        self.fourier = resized(_complex(geometry.to_fourier(points[-1]), device), self.harmonics)

    def split(self, flat: Tensor) -> list[Tensor]:
        return list(flat.split(self.sizes, -1))

    def level(self, index: int, before: Level | None, deformation: Tensor) -> Level:
        if before is None:
            control = self._first * as_complex(deformation)
            return Level(control, 0 * control, self._first, self._first)
        base, velocity = (
            before.control @ each[index - 1] for each in (self._elevations, self._slopes)
        )
        tangent = velocity.sgn()
        return Level(base + tangent * as_complex(deformation), base, velocity, tangent)

    def grow(self, deformations: Sequence[Tensor], known: Sequence[Level] = ()) -> list[Level]:
        """Every level. The first few may be `known` already."""
        levels = list(known)
        for index in range(len(levels), len(deformations)):
            levels.append(self.level(index, levels[-1] if levels else None, deformations[index]))
        return levels

    def curve(self, levels: Sequence[Level]) -> Tensor:
        return levels[-1].control @ self.fourier

    def jacobian(self, levels: Sequence[Level], index: int) -> Tensor:
        """`(..., size, 4K + 2)` of the real curve, in one level's deformations."""
        if index == len(levels) - 1:
            turned = levels[index].tangent[..., None] * self.fourier
            return as_real(torch.stack([turned, 1j * turned], -2).flatten(-3, -2))
        change = self._units[index] * levels[index].tangent[..., None, :]
        for later in range(index + 1, len(levels)):
            raised, angle = self._carried(change, levels[later], later)
            change = (
                raised + 1j * angle * (levels[later].control - levels[later].base)[..., None, :]
            )
        return as_real(change @ self.fourier)

    def compensation(self, before: Level, after: Level, index: int) -> Tensor:
        """`(..., size, next size)` how the next level's deformations must change with those of
        level `index`, if its control points are to stay."""
        change = self._units[index] * before.tangent[..., None, :]
        raised, angle = self._carried(change, after, index + 1)
        moved = raised + 1j * angle * (after.control - after.base)[..., None, :]
        return as_real(-after.tangent.conj()[..., None, :] * moved)

    def _carried(self, change: Tensor, level: Level, index: int) -> tuple[Tensor, Tensor]:
        angle = (change @ self._slopes[index - 1] * (1 / level.velocity[..., None, :])).imag
        return change @ self._elevations[index - 1], angle


def _complex(pairs: Tensor, device: torch.device | str) -> Tensor:
    return torch.view_as_complex(pairs.contiguous()).to(device)
