"""What can be measured on a curve.

Each function takes `(*batch, J, 2)` control points or, with `fourier=True`, Fourier coefficients.
Signs assume a clockwise curve. Values and gradients stay finite where a curve stands still.
"""

import math

import torch
from torch import Tensor

from torchroth.geometry.fourier import (
    degree_of,
    fourier_curve,
    harmonic_orders,
    parameter_grid,
    to_fourier,
    without_mean,
)
from torchroth.geometry.plane import cross, divide, length, quarter_turn, unit, working_dtype


def area(shape: Tensor, *, fourier: bool = False) -> Tensor:
    """The exact area `(*batch,)`, by Green's theorem; negative if the curve runs anticlockwise."""
    coefficients = _coefficients(shape, fourier)
    orders = harmonic_orders(degree_of(coefficients), shape.device)
    return -math.pi * (orders[1:, None] * coefficients[..., 1:, :].square()).sum((-2, -1))


def centroid(shape: Tensor, *, fourier: bool = False) -> Tensor:
    """The exact centre `(*batch, 2)` of the enclosed region; the mean point if it has no area."""
    coefficients = _coefficients(shape, fourier)
    centred = without_mean(coefficients)
    # The moment is a trigonometric polynomial of degree 3K, which this grid integrates exactly.
    t = _grid(shape, 3 * degree_of(shape) + 1)
    points, velocity = fourier_curve(centred, t), fourier_curve(centred, t, 1)
    swept = cross(points, velocity)[..., None]
    total = swept.sum(-2)
    # A flat curve or a balanced figure of eight has an area that is only rounding error.
    rounding = 8 * torch.finfo(shape.dtype).eps * (length(points) * length(velocity)).sum(-1)
    total = torch.where(total.abs() <= rounding[..., None], 0, total)
    return coefficients[..., 0, :] + divide(2 / 3 * (points * swept).sum(-2), total)


def normals(shape: Tensor, t: Tensor, *, fourier: bool = False) -> Tensor:
    """Outward unit normals `(*batch, T, 2)` at `t` `(*batch, T)`."""
    return quarter_turn(unit(fourier_curve(_coefficients(shape, fourier), t, 1)))


def curvature(shape: Tensor, t: Tensor, *, fourier: bool = False) -> Tensor:
    """Curvature `(*batch, T)` at `t` `(*batch, T)`: positive where the shape is convex."""
    coefficients = _coefficients(shape, fourier)
    velocity, acceleration = fourier_curve(coefficients, t, 1), fourier_curve(coefficients, t, 2)
    speed = length(velocity)
    return divide(divide(cross(acceleration, unit(velocity)), speed), speed)


def perimeter(shape: Tensor, *, fourier: bool = False, nodes: int = 1024) -> Tensor:
    """The curve's length `(*batch,)`, from its speed at `nodes` values of t."""
    return 2 * math.pi * _speeds(shape, fourier, nodes).mean(-1)


def arc_length(shape: Tensor, t: Tensor, *, fourier: bool = False, nodes: int = 1024) -> Tensor:
    """The length `(*batch, T)` of the curve from `-pi` to `t` `(*batch, T)`.

    The speed is interpolated linearly between `nodes` values of t, so the error falls with their
    square. Each further turn of t adds one perimeter.
    """
    speeds, rises, lengths, t = _arc_table(shape, t, fourier, nodes)
    position = (t + math.pi) * (nodes / (2 * math.pi))
    whole = position.detach().floor().long()
    cell, turns, fraction = whole % nodes, whole // nodes, position - whole
    inside = fraction * (speeds.gather(-1, cell) + fraction / 2 * rises.gather(-1, cell))
    return (turns * lengths[..., -1:] + lengths.gather(-1, cell) + inside).to(shape.dtype)


def inverse_arc_length(
    shape: Tensor, distance: Tensor, *, fourier: bool = False, nodes: int = 1024
) -> Tensor:
    """The t `(*batch, T)` at which `arc_length` reaches `distance` `(*batch, T)`."""
    speeds, rises, lengths, distance = _arc_table(shape, distance, fourier, nodes)
    turns = divide(distance, lengths[..., -1:]).detach().floor()
    distance = distance - turns * lengths[..., -1:]
    cell = torch.searchsorted(lengths.contiguous(), distance.contiguous(), right=True) - 1
    cell = cell.clamp(0, nodes - 1)
    left, speed = distance - lengths.gather(-1, cell), speeds.gather(-1, cell)
    # The root of `speed f + rise f^2 / 2 = left`, in the form that is stable as the rise vanishes.
    squared = speed.square() + 2 * rises.gather(-1, cell) * left
    final_speed = squared.clamp_min(torch.finfo(squared.dtype).tiny).sqrt()
    fraction = divide(2 * left, speed + final_speed).clamp(-1, 2)
    return (2 * math.pi * (turns + (cell + fraction) / nodes) - math.pi).to(shape.dtype)


def _coefficients(shape: Tensor, fourier: bool) -> Tensor:
    return shape if fourier else to_fourier(shape)


def _grid(shape: Tensor, nodes: int) -> Tensor:
    return parameter_grid(nodes, dtype=working_dtype(shape.dtype), device=shape.device)


def _speeds(shape: Tensor, fourier: bool, nodes: int) -> Tensor:
    return length(fourier_curve(_coefficients(shape, fourier), _grid(shape, nodes), 1))


def _arc_table(
    shape: Tensor, queries: Tensor, fourier: bool, nodes: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each cell's first speed (in length per cell), its rise, the length so far, and the queries.

    All four have the same batch dimensions. The lengths end with the perimeter.
    """
    dtype = working_dtype(shape.dtype)
    batch = torch.broadcast_shapes(shape.shape[:-2], queries.shape[:-1])
    speeds = (_speeds(shape, fourier, nodes).to(dtype) * (2 * math.pi / nodes)).expand(*batch, -1)
    rises = speeds.roll(-1, -1) - speeds
    lengths = torch.nn.functional.pad((speeds + rises / 2).cumsum(-1), (1, 0))
    return speeds, rises, lengths, queries.to(dtype).expand(*batch, -1)
