"""The random shape process (paper, section 2.5): inflate an ellipse, then elevate and deform it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.geometry.deformation import circle_tangents, control_tangents, deform, inflate
from torchroth.geometry.fourier import degree_of, from_fourier, resize, without_mean
from torchroth.geometry.gains import harmonic_gains
from torchroth.geometry.plane import conjugate, multiply
from torchroth.geometry.roth import elevate
from torchroth.process.covariance import FullCovariance, NormalTangential
from torchroth.process.symmetry import Symmetry
from torchroth.settings import checked_degrees

Spread = float | Tensor | NormalTangential | FullCovariance

# A harmonic with less gain than this is left to a finer level, which needs smaller moves for it.
COMFORTABLE_GAIN = 0.2


class ShapeProcess:
    """A distribution over closed curves, and a differentiable map to them from normal noise.

    Like a torch distribution it is cheap to build and only holds the tensors it is given, so they
    may be parameters or latent variables, with batch dimensions that broadcast.

    Args:
        degrees: Each level's degree: 1, then strictly increasing.
        spreads: Each level's variation: a standard deviation (isotropic; a number or a `(*batch,)`
            tensor), a `NormalTangential` or a `FullCovariance`.
        means: Each level's mean `(*batch, 2n + 1, 2)` deformation, or None. The default is the
            unit circle at the first level and zero at the others.
        centre: The `(*batch, 2)` point that the first level inflates; the origin by default.
        symmetry: A symmetry that the central shape and every draw then have.
    """

    def __init__(
        self,
        degrees: Sequence[int],
        spreads: Sequence[Spread],
        means: Sequence[Tensor | None] | None = None,
        *,
        centre: Tensor | None = None,
        symmetry: Symmetry | None = None,
    ) -> None:
        self.degrees = checked_degrees(degrees)
        self.spreads = tuple(
            s if isinstance(s, NormalTangential | FullCovariance) else NormalTangential(s, s)
            for s in spreads
        )
        self.means = (None,) * len(self.degrees) if means is None else tuple(means)
        self.centre = centre
        self.symmetry = symmetry
        self._check_levels()

        given = [tensor for tensor in (*self.means, centre) if tensor is not None]
        given += [tensor for spread in self.spreads for tensor in spread.tensors]
        like = next((tensor for tensor in given if tensor.is_floating_point()), torch.empty(0))
        self.dtype, self.device = like.dtype, like.device
        self.noise_size = sum(4 * degree + 2 for degree in self.degrees)
        self.batch_shape = torch.broadcast_shapes(
            *(mean.shape[:-2] for mean in self.means if mean is not None),
            *(spread.batch_shape for spread in self.spreads),
            () if centre is None else centre.shape[:-1],
        )

    @classmethod
    def around(
        cls,
        coefficients: Tensor,
        degrees: Sequence[int],
        spreads: Sequence[Spread],
        *,
        symmetry: Symmetry | None = None,
    ) -> "ShapeProcess":
        """The process whose central shape is this clockwise Fourier series."""
        degrees = checked_degrees(degrees)
        centre, centred = coefficients[..., 0, :], without_mean(coefficients)
        means, control = [], None
        for degree in degrees:
            last = degree == degrees[-1]
            kept = degree_of(centred) if last else comfortable_harmonics(degree)
            target = from_fourier(resize(centred, kept), degree)
            if control is None:
                move, tangents = target, circle_tangents(1, target.device).to(target.dtype)
            else:
                move = target - elevate(control, degree)
                tangents = control_tangents(control, degree)
            means.append(multiply(move, conjugate(tangents)))
            control = target
        return cls(degrees, spreads, means, centre=centre, symmetry=symmetry)

    def __call__(self, noise: Tensor) -> Tensor:
        """The last level's control points, from `(*batch, noise_size)` standard normal noise."""
        return self.levels(noise)[-1]

    def levels(self, noise: Tensor) -> list[Tensor]:
        """Every level's `(*batch, 2n + 1, 2)` control points, coarsest first."""
        levels = grow(self.deformations(noise), self.symmetry)
        if self.centre is None:
            return levels
        return [control + self.centre.to(noise)[..., None, :] for control in levels]

    def deformations(self, noise: Tensor) -> list[Tensor]:
        """Every level's `(*batch, 2n + 1, 2)` deformation. They are affine in the noise."""
        deformations = []
        for level, part in enumerate(split_levels(noise, self.degrees)):
            deformation, mean = self.spreads[level].colour(part), self.means[level]
            if mean is not None:
                deformation = deformation + mean.to(noise)
            elif level == 0:
                deformation = deformation + noise.new_tensor([0.0, 2.0])
            deformations.append(self.symmetry.tie(deformation) if self.symmetry else deformation)
        return deformations

    def central(self) -> Tensor:
        """The control points that result when every deformation equals its mean."""
        size = (*self.batch_shape, self.noise_size)
        return self(torch.zeros(size, dtype=self.dtype, device=self.device))

    def sample(self, count: int | Sequence[int] = (), *, generator: torch.Generator) -> Tensor:
        """Draw `(*count, *batch_shape, J, 2)` control points, on the generator's device."""
        counts = tuple(count) if isinstance(count, Sequence) else (count,)
        size = (*counts, *self.batch_shape, self.noise_size)
        return self(
            torch.randn(size, generator=generator, dtype=self.dtype, device=generator.device)
        )

    def to_dict(self) -> dict[str, Any]:
        """As plain data, in the form of the YAML files that `priors.process` reads. The centre is
        left out, as a fit finds each shape's own."""
        if self.batch_shape:
            raise TorchrothError(
                f"A fit takes one process, not a batch of {tuple(self.batch_shape)}."
            )
        levels = [
            spread.to_dict() | ({} if mean is None else {"mean": mean.tolist()})
            for spread, mean in zip(self.spreads, self.means)
        ]
        symmetry = {"symmetry": asdict(self.symmetry)} if self.symmetry else {}
        return {"degrees": list(self.degrees), "levels": levels, **symmetry}

    def _check_levels(self) -> None:
        for name, values in (("spreads", self.spreads), ("means", self.means)):
            if len(values) != len(self.degrees):
                raise TorchrothError(
                    f"{len(self.degrees)} levels need as many {name}, but got {len(values)}."
                )
        for level, (degree, mean, spread) in enumerate(zip(self.degrees, self.means, self.spreads)):
            count, place = 2 * degree + 1, f"Level {level} has degree {degree}, so its"
            if mean is not None and mean.shape[-2:] != (count, 2):
                raise TorchrothError(
                    f"{place} mean is (*batch, {count}, 2), not {tuple(mean.shape)}."
                )
            if isinstance(spread, FullCovariance) and spread.factor.shape[-1] != 2 * count:
                raise TorchrothError(
                    f"{place} covariance has {2 * count} rows, not {spread.factor.shape[-1]}."
                )
        if self.centre is not None and self.centre.shape[-1:] != (2,):
            raise TorchrothError(f"The centre is (*batch, 2), not {tuple(self.centre.shape)}.")


def comfortable_harmonics(degree: int) -> int:
    """How many harmonics a level of this degree shapes without large deformations."""
    return int((harmonic_gains(degree, device="cpu")[1:] >= COMFORTABLE_GAIN).sum())


def split_levels(flat: Tensor, degrees: Sequence[int]) -> list[Tensor]:
    """Cut `(*batch, size)` numbers into one `(*batch, 2n + 1, 2)` tensor for each level."""
    sizes = [4 * degree + 2 for degree in degrees]
    if flat.shape[-1:] != (sum(sizes),):
        raise TorchrothError(
            f"Degrees {tuple(degrees)} take (*batch, {sum(sizes)}) numbers, "
            f"not {tuple(flat.shape)}."
        )
    return [part.unflatten(-1, (-1, 2)) for part in flat.split(sizes, -1)]


def grow(deformations: Sequence[Tensor], symmetry: Symmetry | None = None) -> list[Tensor]:
    """The control points about the origin after each of these deformations in turn."""
    levels = [inflate(deformations[0])]
    for deformation in deformations[1:]:
        control = deform(levels[-1], deformation)
        levels.append(symmetry.project(control) if symmetry else control)
    return levels
