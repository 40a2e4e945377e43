"""Mirror and radial symmetry, as a linear map that ties deformations (paper, section 2.5)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.geometry.deformation import circle_tangents
from torchroth.geometry.fourier import control_parameters, degree_of
from torchroth.geometry.plane import conjugate, direction, exact_matmul, multiply, quarter_turn


@dataclass(frozen=True)
class Symmetry:
    """A symmetry that every shape of a process has exactly.

    Attributes:
        mirror: Reflection in the vertical line through the centre, which meets the curve at
            `t = 0`. Deformation `j` is tied to deformation `-j`, with its tangential part negated.
        radial: The number of turns about the centre that leave the shape unchanged.
    """

    mirror: bool = False
    radial: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.radial, int) or self.radial < 1:
            raise TorchrothError(f"radial is a whole number, at least 1, not {self.radial!r}.")

    def tying_matrix(self, degree: int, device: torch.device | None = None) -> Tensor:
        """Orthonormal float64 columns `(2J, free)` that span the symmetric deformations.

        The columns are waves around the curve rather than copies of single control points. The two
        agree when `radial` divides `J`, but `J` is odd, and waves serve for every order.
        """
        lowest = -((degree - 1) // self.radial) * self.radial
        orders = torch.arange(lowest, degree + 2, self.radial, device=device)
        waves = direction(orders[:, None] * control_parameters(degree, device=device))
        waves = quarter_turn(waves) if self.mirror else torch.cat([quarter_turn(waves), waves])
        return waves.flatten(-2).mT / (2 * degree + 1) ** 0.5

    def tie(self, deformation: Tensor) -> Tensor:
        """The nearest symmetric deformation: each one becomes the average of its copies."""
        tying = self.tying_matrix(degree_of(deformation), deformation.device).to(deformation.dtype)
        free = exact_matmul(deformation.flatten(-2), tying)
        return exact_matmul(free, tying.mT).unflatten(-1, (-1, 2))

    def project(self, control: Tensor) -> Tensor:
        """The nearest control points whose curve has this symmetry about the origin.

        Tied deformations give this already, unless `radial` does not divide `J`: the control points
        then cannot be copies of one another, and a faint alias is left to remove.
        """
        frames = circle_tangents(degree_of(control), control.device).to(control.dtype)
        return multiply(self.tie(multiply(control, conjugate(frames))), frames)
