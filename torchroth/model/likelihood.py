"""The density of a point and its place t on a grid along the curve.

A point picks a node in proportion to the visible length there, slides along the tangent by a
fraction of the node spacing, and takes isotropic noise. The slide fills the space between nodes,
so the grid need resolve only the curve, not the noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, real_matrix, turn
from torchroth.geometry import harmonic_orders
from torchroth.model.points import Points
from torchroth.model.priors import Priors

SLIDE = 0.5  # standard deviation, in node spacings
GAP_RAMP = 0.12  # the range of t over which a missing arc fades out
GAP_FLOOR = 1e-4


class Grid:
    """Evenly spaced values of t, with the matrix that evaluates a curve and its hodograph there."""

    def __init__(
        self,
        harmonics: int,
        size: int,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        self.size = size
        self.spacing = 2 * math.pi / size
        t = torch.arange(size).double() * self.spacing
        orders = harmonic_orders(harmonics)
        waves = turn(t[:, None] * orders)
        rows = [real_matrix(m).unflatten(0, (size, 2)) for m in (waves, 1j * orders * waves)]
        self.t = t.to(device, dtype)
        self.design = torch.cat(rows, 1).permute(2, 1, 0).contiguous().to(device, dtype)

    def evaluate(self, curve: Tensor) -> Tensor:
        """`(..., 4, size)`: x and y of the curve, then of its hodograph."""
        flat = as_real(curve).to(self.design.dtype) @ self.design.flatten(1)
        return flat.unflatten(-1, (4, self.size))


def shortest_way(angle: Tensor) -> Tensor:
    """The same angle, between -pi and pi."""
    return angle - 2 * math.pi * (angle / (2 * math.pi)).round()


def ramp(away: Tensor, half_width: Tensor) -> Tensor:
    return ((away.abs() - half_width) / GAP_RAMP + 1).clamp_(0, 1)


def arc_visibility(t: Tensor, centre: Tensor, half_width: Tensor) -> Tensor:
    """`(..., size)`: 0 inside one missing arc, 1 outside. A negative half width hides nothing."""
    return ramp(shortest_way(t - centre[..., None]), half_width[..., None])


def visibility(grid: Grid, points: Points, centres: Tensor, half_widths: Tensor) -> Tensor:
    """How likely each node is to show, given `(..., shapes, gaps)` missing arcs."""
    arcs = arc_visibility(grid.t, centres.to(grid.t.dtype), half_widths.to(grid.t.dtype))
    return arcs.prod(-2).clamp_min(GAP_FLOOR).where(points.incomplete[:, None] > 0, 1.0)


@dataclass(frozen=True)
class Observation:
    """How points scatter about a curve. `(..., shapes, 1)` tensors, but for `visible`."""

    variance: Tensor
    outlier_share: Tensor
    concentration: Tensor
    visible: Tensor


class Nodes(NamedTuple):
    """A curve on the grid. `table` is `(..., 6, size)`: x, y, the unit tangent's x and y,
    the precision along it, and the log of the node's weight over its normalising constant."""

    table: Tensor
    speed: Tensor
    visible_length: Tensor


def tabulate(grid: Grid, curve: Tensor, observation: Observation) -> Nodes:
    x, y, velocity_x, velocity_y = grid.evaluate(curve).unbind(-2)
    speed_squared = velocity_x**2 + velocity_y**2 + 1e-12
    speed = speed_squared.sqrt()
    along_precision = 1 / (observation.variance + (SLIDE * grid.spacing) ** 2 * speed_squared)
    weight = observation.visible * speed
    length = weight.sum(-1, keepdim=True)
    constant = (1 - observation.outlier_share) / (2 * math.pi * length * observation.variance**0.5)
    log_weight = (weight * along_precision.sqrt() * constant).log()
    rows = [x, y, velocity_x / speed, velocity_y / speed, along_precision, log_weight]
    return Nodes(torch.stack(rows, -2), speed, length)


def look_up(table: Tensor, index: Tensor) -> Tensor:
    """`(..., rows, size)` at `(..., places, points)` nodes: `(..., rows, places, points)`."""
    flat = index.flatten(-2)[..., None, :].expand(*table.shape[:-1], -1)
    return table.gather(-1, flat).unflatten(-1, index.shape[-2:])


class Residuals(NamedTuple):
    """`(..., places, points)`, with the sine and cosine of the observed normal's error."""

    along: Tensor
    across: Tensor
    sin_error: Tensor | None
    cos_error: Tensor | None
    log_density: Tensor


def residuals(rows: Tensor, points: Points, observation: Observation) -> Residuals:
    """Each point against each of its places, given rows of `Nodes.table` for those places."""
    x, y, tangent_x, tangent_y, along_precision, log_weight = rows.unbind(-3)
    dx, dy = points.x[..., None, :] - x, points.y[..., None, :] - y
    along = torch.addcmul(dx * tangent_x, dy, tangent_y)
    across = torch.addcmul(dy * tangent_x, dx, tangent_y, value=-1)
    log_density = torch.addcmul(log_weight, along * along, along_precision, value=-0.5)
    log_density = torch.addcmul(
        log_density, across * across, -0.5 / observation.variance[..., None]
    )
    if points.normal_x is None or points.normal_y is None:
        return Residuals(along, across, None, None, log_density)
    normal_x, normal_y = points.normal_x[..., None, :], points.normal_y[..., None, :]
    sin_error = torch.addcmul(normal_x * tangent_x, normal_y, tangent_y)
    cos_error = torch.addcmul(normal_y * tangent_x, normal_x, tangent_y, value=-1)
    kappa = observation.concentration
    constant = -(math.pi * torch.special.i0e(kappa)).log() * points.oriented
    log_density = torch.addcmul(log_density, sin_error * sin_error, -2 * kappa[..., None])
    return Residuals(along, across, sin_error, cos_error, log_density + constant[..., None, :])


def log_outlier(points: Points, observation: Observation) -> Tensor:
    """`(..., shapes, points)` the joint log density of being an outlier and lying where it does."""
    return observation.outlier_share.log() + points.log_clutter()


def unevenness(speed: Tensor) -> Tensor:
    """The log of the speed at each node, less its mean."""
    log_speed = speed.log()
    return log_speed - log_speed.mean(-1, keepdim=True)


def log_parametrisation(curve: Tensor, uneven: Tensor, priors: Priors) -> Tensor:
    """The priors on how t runs, at most zero: it starts about where the first harmonic points
    along x, and keeps a roughly even speed, which rules out cusps and hidden loops."""
    first = curve[..., 1]
    pin = priors.phase_concentration * (first.real / first.abs() - 1)
    return pin - priors.evenness / 2 * (uneven**2).mean(-1)
