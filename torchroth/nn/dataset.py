"""Synthetic training data: shapes, with a noisy point cloud and a mask of each."""

import math
import operator

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchroth import geometry
from torchroth.errors import TorchrothError
from torchroth.geometry.plane import direction, length, multiply
from torchroth.nn.common import require_positive
from torchroth.nn.population import GaussianPopulation, moments
from torchroth.nn.raster import SoftRasteriser
from torchroth.process.covariance import square_root
from torchroth.process.shape_process import ShapeProcess


class SyntheticShapes(Dataset[dict[str, Tensor]]):
    """`count` shapes drawn from a process or a fitted population, placed in a square image.

    Item i depends only on `seed` and i, so workers, shuffling and epochs cannot repeat or change
    it. Items are made on demand: for fresh shapes at every step, make `count` large.

    Each item is a dictionary of tensors in pixels, which the default collation stacks:

    - `control` `(J, 2)`, and `outline` `(nodes, 2)`: the curve at equal steps of its length;
    - `points` `(N, 2)`, `angles` `(N,)` and `valid` `(N,)`: the cloud, padded for `CloudLoss`;
    - `mask` `(image_size, image_size)`: 1 where the pixel's centre is inside, otherwise 0.

    Args:
        group: Which group of a population to draw from.
        fill: How far the central shape reaches from its centre, as a share of half the image.
        shift: The largest move from the image's centre in x and y, as a share of half the image.
        rotate: Turn each shape by a uniform angle.
        points: The fewest and the most points in a cloud.
        noise: The standard deviation of a point about the curve, in pixels.
        angle_noise: That of its normal direction, in radians.
    """

    def __init__(
        self,
        source: ShapeProcess | GaussianPopulation,
        count: int,
        *,
        seed: int,
        group: str | None = None,
        image_size: int = 64,
        fill: float = 0.65,
        shift: float = 0.1,
        rotate: bool = True,
        points: tuple[int, int] = (50, 100),
        noise: float = 0.5,
        angle_noise: float = 0.2,
        nodes: int = 128,
    ) -> None:
        require_positive(count=count, image_size=image_size, fill=fill, nodes=nodes)
        for name, value in dict(
            seed=seed, shift=shift, noise=noise, angle_noise=angle_noise
        ).items():
            if not value >= 0:
                raise TorchrothError(f"{name} must be at least 0, not {value}.")
        if not 0 <= points[0] <= points[1]:
            raise TorchrothError(f"points is (fewest, most), but got {points}.")
        if not isinstance(source, ShapeProcess):
            self.source: ShapeProcess | _GaussianShapes = _GaussianShapes(source, group)
        elif source.batch_shape or group is not None:
            raise TorchrothError("A dataset takes a single process, with no batch and no group.")
        else:
            self.source = source
        self.count, self.seed, self.image_size, self.nodes = count, seed, image_size, nodes
        self.shift, self.rotate, self.points = shift, rotate, points
        self.noise, self.angle_noise = noise, angle_noise
        self.dtype = torch.get_default_dtype()
        self.rasteriser = SoftRasteriser(image_size, image_size, logits=True)

        central = self.source(torch.zeros(self.source.noise_size, dtype=torch.float64)).detach()
        self.centre = central.mean(0)
        reach = length(geometry.curve(central - self.centre, geometry.parameter_grid(256))).max()
        if not reach > 0:
            raise TorchrothError(
                "The central shape is a point, so it cannot be scaled to an image."
            )
        self.scale = fill * image_size / 2 / float(reach)

    def __len__(self) -> int:
        return self.count

    @torch.no_grad()
    def __getitem__(self, index: int) -> dict[str, Tensor]:
        index = operator.index(index)
        if not -self.count <= index < self.count:
            raise IndexError(f"There are {self.count} shapes, so there is no shape {index}.")
        # NumPy's, because torch's CPU generator keeps 32 bits of a seed: big sets would repeat.
        random = np.random.default_rng([self.seed, index % self.count])
        control = self._draw_shape(random)

        most = self.points[1]
        shares = np.concatenate([np.arange(self.nodes) / self.nodes, random.random(most)])
        lengths = torch.from_numpy(shares) * geometry.perimeter(control, nodes=256)
        t = geometry.inverse_arc_length(control, lengths, nodes=256)
        outline, points = geometry.curve(control, t).split([self.nodes, most])
        normals = geometry.normals(control, t[self.nodes :])
        errors = torch.from_numpy(random.standard_normal((most, 3)))
        angles = torch.atan2(normals[:, 1], normals[:, 0]) + self.angle_noise * errors[:, 2]
        valid = torch.arange(most) < int(random.integers(*self.points, endpoint=True))
        item = {
            "control": control,
            "outline": outline,
            "points": (points + self.noise * errors[:, :2]) * valid[:, None],
            "angles": angles * valid,
            "mask": self.rasteriser(outline.float()) > 0,
        }
        return {name: value.to(self.dtype) for name, value in item.items()} | {"valid": valid}

    def _draw_shape(self, random: np.random.Generator) -> Tensor:
        shape = self.source(torch.from_numpy(random.standard_normal(self.source.noise_size)))
        place = torch.from_numpy(random.uniform(-1, 1, 3))
        turn = self.scale * direction(math.pi * self.rotate * place[2])
        middle = (self.image_size - 1) / 2 + self.shift * self.image_size / 2 * place[:2]
        return multiply(shape - self.centre, turn) + middle


class _GaussianShapes:
    """A population as a map from normal noise to control points, as a `ShapeProcess` is."""

    def __init__(self, population: GaussianPopulation, group: str | None) -> None:
        self.mean, covariance = (part.cpu() for part in moments(population, group))
        self.factor = square_root(covariance)
        self.degree, self.noise_size = population.degrees[-1], self.mean.numel()

    def __call__(self, noise: Tensor) -> Tensor:
        return geometry.from_fourier(self.mean + (self.factor @ noise).view(-1, 2), self.degree)
