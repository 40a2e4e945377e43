"""The direction in colour space along which objects stand out best."""

import torch
from torch import Tensor

from torchroth.imaging import outlines
from torchroth.imaging.filters import TINY, sample

MINOR = 0.1  # a principal component with less than this share of the variance is not searched
SHRINKAGE = 0.02  # of the scatter towards a sphere: a nearly constant mix holds only rounding error


def principal_directions(channels: Tensor) -> Tensor:
    """The mixes of `(C, rows, columns)` channels that vary most, as rows."""
    pixels = channels.flatten(1)
    variances, directions = torch.linalg.eigh(torch.atleast_2d(torch.cov(pixels)))
    directions = directions.T[variances >= MINOR * variances.sum()].flip(0)
    return directions * torch.where(directions.sum(-1, keepdim=True) < 0, -1, 1)


def contrasts(channels: Tensor, shapes: Tensor, boundary: str, direction: Tensor) -> Tensor:
    """`(objects, vertices, C)`: the colour inside, less that outside or on the rim.

    Those of a mixed boundary are all turned to point along `direction`.
    """
    beyond = 0.15 if boundary.endswith("ridge") else 0.4
    step = outlines.depths(shapes)[:, None] * outlines.normals(shapes)
    first, second = (sample(channels, shapes + depth * step) for depth in (-0.5, beyond))
    differences = (first - second).permute(1, 2, 0)
    if boundary == "mixed":
        return differences * (differences @ direction).sign()[..., None]
    return differences


def discriminant(differences: Tensor, weights: Tensor, former: Tensor) -> Tensor:
    """Fisher's direction for the `contrasts` of weighted objects: large and steady all round.

    Objects keep the polarity that they have in the `former` direction.
    """
    rows = differences.flatten(0, 1)
    shares = (weights / weights.sum() / differences.shape[1]).repeat_interleave(
        differences.shape[1]
    )
    mean = shares @ rows
    scatter = (rows - mean).T * shares @ (rows - mean)
    ridge = (SHRINKAGE * scatter.trace() + TINY) * torch.eye(len(mean), device=mean.device)
    direction = torch.linalg.solve(scatter + ridge, mean) * (mean @ former).sign()
    return direction / direction.norm() if direction.norm() > 0 else former


def project(channels: Tensor, direction: Tensor) -> Tensor:
    """The `(rows, columns)` picture along a direction, from 0 to 1."""
    plane = torch.einsum("c,chw->hw", direction, channels)
    return (plane - plane.min()) / (plane.max() - plane.min() + TINY)
