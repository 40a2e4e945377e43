"""Layers from a network's output to outlines, through the shape process (paper, section 2.5)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchroth.errors import TorchrothError
from torchroth.geometry import fourier_curve, normals, parameter_grid, to_fourier
from torchroth.geometry.plane import direction, exact_matmul, multiply
from torchroth.nn.common import narrow, require_positive, widen
from torchroth.nn.population import GaussianPopulation, matching_process, radius
from torchroth.process.shape_process import ShapeProcess, grow, split_levels
from torchroth.settings import checked_degrees

POSE_FEATURES = 4
# One unit of output multiplies the size by exp(0.25), so an untrained network stays in scale.
LOG_SIZE_STEP = 0.25


class Outline(NamedTuple):
    """`(*batch, T, 2)` points and outward unit normals, and `(*batch, J, 2)` control points."""

    points: Tensor
    normals: Tensor
    control: Tensor


class RothCurve(nn.Module):
    """Evaluate `(*batch, J, 2)` control points of any degree at `nodes` evenly spaced t."""

    def __init__(self, nodes: int = 128) -> None:
        super().__init__()
        require_positive(nodes=nodes)
        self.nodes = nodes

    def forward(self, control: Tensor) -> Outline:
        coefficients = to_fourier(widen(control))
        t = parameter_grid(self.nodes, dtype=coefficients.dtype, device=control.device)
        points, outward = fourier_curve(coefficients, t), normals(coefficients, t, fourier=True)
        return Outline(narrow(points, control), narrow(outward, control), control)

    def extra_repr(self) -> str:
        return f"nodes={self.nodes}"


class ShapeDecoder(nn.Module):
    """Decode `(*batch, in_features)` numbers into an `Outline`, coarse to fine.

    Zero gives the process's central shape, and standard normal numbers give a draw from it. With
    `pose`, four more come last: a shift in x and y (in radii), a turn about the centre (in radians,
    from x towards y) and four times the log of a size factor.

    The process is copied into buffers; the layer has no parameters.
    """

    mean: Tensor
    factor: Tensor
    centre: Tensor
    radius: Tensor

    def __init__(
        self,
        process: ShapeProcess,
        *,
        nodes: int = 128,
        pose: bool = True,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if process.batch_shape:
            raise TorchrothError(
                f"A decoder takes one process, not a batch of {tuple(process.batch_shape)}."
            )
        self.degrees, self.symmetry, self.pose = process.degrees, process.symmetry, pose
        self.in_features = process.noise_size + POSE_FEATURES * pose
        self.curve = RothCurve(nodes)

        # Deformations are affine in the noise: read the map off at zero and along each axis.
        axes = torch.eye(process.noise_size, dtype=torch.float64, device=process.device)
        mean, moved = (
            torch.cat(process.deformations(noise), -2).flatten(-2) for noise in (0 * axes[0], axes)
        )
        buffers = {
            "mean": mean,
            "factor": moved - mean,
            "centre": mean.new_zeros(2) if process.centre is None else process.centre,
            "radius": radius(to_fourier(process(0 * axes[0]))),
        }
        for name, value in buffers.items():
            self.register_buffer(
                name, value.detach().to(dtype or torch.get_default_dtype(), copy=True)
            )

    @classmethod
    def from_circle(
        cls,
        radius: float = 1.0,
        centre: Sequence[float] = (0.0, 0.0),
        degrees: Sequence[int] = (1, 4, 16),
        *,
        nodes: int = 128,
        pose: bool = True,
        dtype: torch.dtype | None = None,
    ) -> "ShapeDecoder":
        """Start from a circle, when all that is known of the shapes is their rough size."""
        require_positive(radius=radius)
        circle = torch.tensor([tuple(centre), (0, radius), (0, 0)], dtype=torch.float64)
        spreads = [0.3 * radius] * len(checked_degrees(degrees))
        process = ShapeProcess.around(circle, degrees, spreads)
        return cls(process, nodes=nodes, pose=pose, dtype=dtype)

    @classmethod
    def from_population(
        cls,
        population: GaussianPopulation,
        group: str | None = None,
        *,
        nodes: int = 128,
        pose: bool = True,
        dtype: torch.dtype | None = None,
    ) -> "ShapeDecoder":
        """Start from a fitted central shape, each level scaled to the variation fitted there."""
        return cls(matching_process(population, group), nodes=nodes, pose=pose, dtype=dtype)

    def forward(self, features: Tensor) -> Outline:
        if features.shape[-1:] != (self.in_features,):
            raise TorchrothError(
                f"The decoder takes (*batch, {self.in_features}) features, "
                f"not {tuple(features.shape)}."
            )
        wide = widen(features)
        noise, pose = wide[..., : len(self.mean)], wide[..., None, len(self.mean) :]
        flat = self.mean.to(wide.dtype) + exact_matmul(noise, self.factor.to(wide.dtype))
        control = grow(split_levels(flat, self.degrees), self.symmetry)[-1]
        if self.pose:
            turn = direction(pose[..., 2]) * (LOG_SIZE_STEP * pose[..., 3:]).exp()
            control = multiply(control, turn) + self.radius.to(wide.dtype) * pose[..., :2]
        outline = self.curve(control + self.centre.to(wide.dtype))
        return Outline(*(narrow(part, features) for part in outline))

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, degrees={self.degrees}, pose={self.pose}"
