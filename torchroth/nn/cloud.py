"""The likelihood of a point cloud (paper, sections 4 and 5), with each point's t summed out."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchroth.errors import TorchrothError
from torchroth.geometry import fourier_curve, parameter_grid, to_fourier
from torchroth.geometry.plane import length, unit
from torchroth.nn.common import (
    Reduction,
    checked_reduction,
    narrow,
    reduce,
    require_points,
    require_positive,
    widen,
)

# Gaussians this wide, relative to their spacing, add up to a ridge that is level within 0.2%.
LEAST_WIDTH = 0.6


def point_log_density(
    control: Tensor,
    points: Tensor,
    noise: Tensor,
    nodes: int,
    angles: Tensor | None = None,
    angle_noise: Tensor | None = None,
) -> Tensor:
    """`(*batch, N)` log densities of points uniform along the curve, plus noise of sd `(*batch,)`.

    The integral over t is a sum over `nodes`. Where they lie too far apart for the noise, each
    node's Gaussian is stretched along the curve: the density stays smooth and normalised, and
    does not draw nodes towards points.
    """
    coefficients = to_fourier(control)
    t = parameter_grid(nodes, dtype=control.dtype, device=control.device)
    centres, velocity = fourier_curve(coefficients, t), fourier_curve(coefficients, t, 1)
    across_sd = noise[..., None]
    # The floor leaves a curve that has shrunk to a point with equal weights.
    spacing = length(velocity) * (2 * math.pi / nodes) + 1e-12 * across_sd
    along_sd = torch.maximum(across_sd, LEAST_WIDTH * spacing)
    log_weights = (spacing / spacing.sum(-1, keepdim=True)).log() - along_sd.log() - across_sd.log()

    tx, ty = unit(velocity)[..., None, :, :].unbind(-1)
    dx, dy = (points[..., :, None, axis] - centres[..., None, :, axis] for axis in (0, 1))
    along = (dx * tx + dy * ty) / along_sd[..., None, :]
    across = (dy * tx - dx * ty) / across_sd[..., None]
    terms = log_weights[..., None, :] - (along.square() + across.square()) / 2
    if angles is not None and angle_noise is not None:
        terms = terms + _angle_log_density(angles[..., None], tx, ty, angle_noise)
    return terms.logsumexp(-1) - math.log(2 * math.pi)


def _angle_log_density(angles: Tensor, tx: Tensor, ty: Tensor, sd: Tensor) -> Tensor:
    """Axial von Mises (Mardia and Jupp 2000), so a normal may point either way; 0 for NaN."""
    known = ~angles.isnan()
    angles = torch.where(known, angles, 0)
    concentration = 1 / (4 * sd.square())
    sine = angles.cos() * tx + angles.sin() * ty
    log_normaliser = (math.pi * torch.special.i0e(concentration)).log()
    return torch.where(known, -2 * concentration * sine.square() - log_normaliser, 0)


class CloudLoss(nn.Module):
    """The negative log likelihood of unordered points near a curve, summed over each cloud.

    Args:
        noise: The standard deviation of a point about the curve.
        angle_noise: That of a point's normal direction, in radians.
        learn_noise: Make both trainable.
        outliers: The share of points that are uniform over a field of view of `field_area`.
        nodes: The number of values of t summed over. Memory is `batch * points * nodes`.
        reduction: "mean" or "sum" over clouds, or "none".
    """

    log_noise: Tensor
    log_angle_noise: Tensor

    def __init__(
        self,
        noise: float,
        *,
        angle_noise: float = 0.2,
        learn_noise: bool = False,
        outliers: float = 0.0,
        field_area: float | None = None,
        nodes: int = 128,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__()
        require_positive(noise=noise, angle_noise=angle_noise, nodes=nodes)
        if not 0 <= outliers < 1:
            raise TorchrothError(f"outliers is a share, at least 0 and below 1, not {outliers}.")
        self.log_clutter = -math.inf
        if outliers:
            if field_area is None:
                raise TorchrothError("outliers needs field_area, the area they are spread over.")
            require_positive(field_area=field_area)
            self.log_clutter = math.log(outliers / field_area)
        self.outliers, self.nodes, self.reduction = outliers, nodes, checked_reduction(reduction)
        for name, sd in (("log_noise", noise), ("log_angle_noise", angle_noise)):
            value = torch.tensor(math.log(sd))
            if learn_noise:
                self.register_parameter(name, nn.Parameter(value))
            else:
                self.register_buffer(name, value)

    def forward(
        self,
        control: Tensor,
        points: Tensor,
        valid: Tensor | None = None,
        angles: Tensor | None = None,
        noise: Tensor | None = None,
    ) -> Tensor:
        """Score `(*batch, N, 2)` points against `(*batch, J, 2)` control points.

        `valid` `(*batch, N)` is False at padding, which may hold anything. `angles` `(*batch, N)`
        are normal directions in radians, NaN where unknown. `noise` `(*batch,)` replaces the
        layer's own, for a network that predicts it.
        """
        require_points("points", points)
        for name, values in (("valid", valid), ("angles", angles)):
            if values is not None and values.shape[-1:] != points.shape[-2:-1]:
                raise TorchrothError(
                    f"{name} needs one entry for each of {points.shape[-2]} points, "
                    f"but is {tuple(values.shape)}."
                )
        wide = widen(control)
        points = points.to(wide.dtype)
        angles = None if angles is None else angles.to(wide.dtype)
        if valid is not None:
            valid = valid.bool()
            points = torch.where(valid[..., None], points, wide[..., :1, :].detach())
            angles = None if angles is None else torch.where(valid, angles, math.nan)
        noise = self.log_noise.to(wide.dtype).exp() if noise is None else noise.to(wide.dtype)
        angle_noise = self.log_angle_noise.to(wide.dtype).exp()

        log_density = point_log_density(wide, points, noise, self.nodes, angles, angle_noise)
        if self.outliers:
            clutter = torch.full_like(log_density, self.log_clutter)
            if angles is not None:
                clutter = torch.where(angles.isnan(), clutter, clutter - math.log(math.pi))
            log_density = torch.logaddexp(log_density + math.log1p(-self.outliers), clutter)
        if valid is not None:
            log_density = torch.where(valid, log_density, 0)
        return narrow(reduce(-log_density.sum(-1), self.reduction), control)


def pad_clouds(clouds: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Stack `(N_i, ...)` points or angles into `(B, N, ...)`, with the `(B, N)` mask `valid`."""
    if not len(clouds):
        raise TorchrothError("There are no clouds to pad.")
    padded = nn.utils.rnn.pad_sequence(list(clouds), batch_first=True)
    counts = torch.tensor([len(cloud) for cloud in clouds], device=padded.device)
    return padded, torch.arange(padded.shape[1], device=padded.device) < counts[:, None]
