"""The levels of `geometry.deformation` as a fit holds them, and their linearisation.

Deformations are flat: each level's `(tangential, outward)` pairs in turn. As complex numbers an
orienting matrix is the unit tangent T, and a change of the curve turns it by `Im(dH / H)`. That is
section 7.1's approximation, taken about the present curve.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real
from torchroth.geometry import to_fourier
from torchroth.geometry.deformation import Level, first_level, next_level, refine
from torchroth.model.levels import highest_harmonic, resized


class Cascade:
    """Its levels are complex.

    Attributes:
        sizes: The number of reals in each level's deformations.
        fourier: `(J, 2K + 1)` what takes the last control points to the curve.
    """

    def __init__(self, degrees: Sequence[int], device: torch.device | str = "cpu") -> None:
        self.degrees, self.harmonics = tuple(degrees), highest_harmonic(degrees[-1])
        self.sizes = [4 * degree + 2 for degree in degrees]
        self._units = [as_complex(torch.eye(size).double()).to(device) for size in self.sizes]
        points = [torch.view_as_real(torch.eye(2 * n + 1).to(torch.complex128)) for n in degrees]
        self._elevations, self._slopes = [], []
        for control, degree in zip(points, degrees[1:]):
            elevation, slopes = refine(control, degree)
            self._elevations.append(_complex(elevation, device))
            self._slopes.append(_complex(slopes, device))
        self.fourier = resized(_complex(to_fourier(points[-1]), device), self.harmonics)

    def split(self, flat: Tensor) -> list[Tensor]:
        return list(flat.split(self.sizes, -1))

    def level(self, index: int, before: Level | None, deformation: Tensor) -> Level:
        pairs = deformation.unflatten(-1, (-1, 2))
        if before is None:
            found = first_level(pairs)
        else:
            found = next_level(torch.view_as_real(before.control), pairs, self._refine)
        return Level(*(torch.view_as_complex(part.contiguous()) for part in found))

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

    def _refine(self, control: Tensor, degree: int) -> tuple[Tensor, Tensor]:
        index = self.degrees.index(degree) - 1
        points = torch.view_as_complex(control)
        base = torch.view_as_real(points @ self._elevations[index])
        return base, torch.view_as_real(points @ self._slopes[index])

    def _carried(self, change: Tensor, level: Level, index: int) -> tuple[Tensor, Tensor]:
        angle = (change @ self._slopes[index - 1] * (1 / level.velocity[..., None, :])).imag
        return change @ self._elevations[index - 1], angle


def _complex(pairs: Tensor, device: torch.device | str) -> Tensor:
    return torch.view_as_complex(pairs.contiguous()).to(device)
