"""Moving control points in the curve's frame, x along it and y outward (paper, section 2.3)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.geometry.fourier import control_parameters, degree_of
from torchroth.geometry.plane import direction, multiply, quarter_turn, unit
from torchroth.geometry.roth import elevate, hodograph


class Level(NamedTuple):
    """Control points, which are `base` plus each deformation turned by its `tangent`. That is the
    direction of `velocity`, the hodograph of the level before."""

    control: Tensor
    base: Tensor
    velocity: Tensor
    tangent: Tensor


def orienting_matrices(control: Tensor, degree: int | None = None) -> Tensor:
    """`(*batch, J, 2, 2)` rotations whose columns are the unit tangent and the outward normal.

    There is one for each control point of a curve of `degree` (by default that of `control`).
    Where the curve stands still, the matrix is the identity.
    """
    return _as_matrices(control_tangents(control, degree))


def linearised_orienting_matrices(
    control: Tensor, length: Tensor | float, degree: int | None = None
) -> Tensor:
    """An approximation to `orienting_matrices`, linear in the control points (paper, section 7.1).

    It divides the velocity by the mean speed of a curve of perimeter `length` `(*batch,)` in
    place of its own speed, so it is exact for a curve of that length traced at constant speed.
    """
    length = length[..., None, None] if isinstance(length, Tensor) else length
    return _as_matrices(_control_velocities(control, degree) * (2 * torch.pi / length))


def deform(control: Tensor, deformation: Tensor) -> Tensor:
    """One level of the shape process: elevate to the degree of `deformation`, then apply it.

    `deformation` is `(*batch, J, 2)` rows of (tangential, outward) moves of the control points.
    """
    return next_level(control, deformation).control


def inflate(deformation: Tensor) -> Tensor:
    """The first level: deform a point at the origin into an ellipse (paper, section 2.5).

    The three frames are turned by 0, 120 and 240 degrees. Three outward moves of length one give
    a circle of radius one half, with `t = 0` at its top.
    """
    if degree_of(deformation) != 1:
        raise TorchrothError(f"The first level has 3 deformations, not {deformation.shape[-2]}.")
    return first_level(deformation).control


def refine(control: Tensor, degree: int) -> tuple[Tensor, Tensor]:
    """The same curve's control points at `degree`, and its velocity where each pulls hardest."""
    return elevate(control, degree), _control_velocities(control, degree)


def first_level(deformation: Tensor) -> Level:
    tangent = circle_tangents(1, deformation.device).to(deformation.dtype)
    control = multiply(deformation, tangent)
    return Level(control, torch.zeros_like(control), tangent, tangent)


def next_level(
    control: Tensor,
    deformation: Tensor,
    refine: Callable[[Tensor, int], tuple[Tensor, Tensor]] = refine,
) -> Level:
    """`refine` is linear, so a caller that comes back often may apply its matrices instead."""
    base, velocity = refine(control, degree_of(deformation))
    tangent = unit(velocity)
    return Level(base + multiply(deformation, tangent), base, velocity, tangent)


def circle_tangents(degree: int, device: torch.device | None = None) -> Tensor:
    """The float64 unit tangents that orient deformations of a circle with `t = 0` at its top."""
    return direction(-control_parameters(degree, device=device))


def control_tangents(control: Tensor, degree: int | None) -> Tensor:
    """The curve's unit tangents where the control points of `degree` pull hardest."""
    return unit(_control_velocities(control, degree))


def _control_velocities(control: Tensor, degree: int | None) -> Tensor:
    degree = degree_of(control) if degree is None else degree
    return hodograph(control, control_parameters(degree, device=control.device))


def _as_matrices(tangents: Tensor) -> Tensor:
    return torch.stack([tangents, quarter_turn(tangents)], -1)
