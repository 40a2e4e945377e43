"""A population's members as points evenly spaced along their boundaries, in one frame.

Points are matched by arc length, not by t: the data say where a curve lies, not how t runs
along it, so a draw's t would add variation that no shape has.
"""

import math

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth.analysis.bands import trace
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import resample
from torchroth.geometry.procrustes import centred, lay_on, overlaps, radius
from torchroth.model.pose import align, pose_factors

SAME_POSE = 0.3  # radians
# A start may slide from its fitted phase by 4% of the boundary.
SLIDES = 0.08 * math.pi * torch.linspace(-1, 1, 161).double()
ROUNDS = 2
SEARCH_ROUNDS = 6
OUTLINES = 10_000  # draws times shapes, within these limits on the draws:
DRAWS = (16, 128)


def affordable_draws(posterior: xr.Dataset) -> int:
    return int(np.clip(OUTLINES // posterior.sizes["shape"], *DRAWS))


def thinned(posterior: xr.Dataset, name: str, most: int) -> Tensor:
    """At most `most` draws of a variable, with chains and draws as one axis."""
    values = posterior[name].values
    values = values.reshape(-1, *values.shape[2:])
    index = np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)
    return torch.tensor(values[index], dtype=torch.float64)


def thinned_curves(posterior: xr.Dataset, name: str, most: int) -> Tensor:
    return torch.view_as_complex(thinned(posterior, name, most))


def even_outlines(curves: Tensor, count: int) -> Tensor:
    """`(..., count)` points evenly spaced along each curve, centred on the origin."""
    return centred(resample(trace(curves), count))


def lay_draws_on(draws: Tensor, reference: Tensor, rescale: bool) -> Tensor:
    """A shape that fits the reference about as well at every slide would land differently in each
    draw, and blur. So its mean is laid on the reference, and its draws on that mean."""
    return lay_on(draws, lay_on(draws.mean(0), reference, SLIDES, rescale), SLIDES, rescale)


def unposed(curves: Tensor, angles: Tensor, mirrored: Tensor) -> Tensor:
    """`(draws, shapes, 2K + 1)` curves with their rotation and phase, `angles`, undone.

    A near-symmetric shape's pose jumps from draw to draw, and averaging over the jumps would
    erase its asymmetry. So all its draws take the pose that it has most often.
    """
    apart = (turn(angles)[:, None] - turn(angles)).abs().amax(-1)
    near = (-((apart / SAME_POSE) ** 2)).exp() * (mirrored[:, None] == mirrored)
    usual = near.sum(0).argmax(0), torch.arange(angles.shape[1])
    pose = torch.nn.functional.pad(angles[usual], (1, 0))
    factors = pose_factors(pose, harmonic_orders(curves.shape[-1] // 2))
    return align(curves, factors.to(curves.dtype), mirrored[usual])


def unposed_outlines(
    posterior: xr.Dataset, most: int, count: int, unit: float = 1.0
) -> list[Tensor]:
    """`(draws, shapes, count)` complex points, turned to the population's frame, in parts."""
    angles = torch.stack([thinned(posterior, name, most) for name in ("rotation", "phase")], -1)
    sizes = torch.tensor(posterior["size"].values) / unit
    curves = thinned_curves(posterior, "curve", most) * sizes[:, None]
    parts = zip(*(x.split(64, 1) for x in (curves, angles, thinned(posterior, "mirrored", most))))
    return [
        even_outlines(unposed(c.to(torch.complex64), a.deg2rad(), m > 0), count)
        for c, a, m in parts
    ]


def member_outlines(posterior: xr.Dataset, most: int, count: int) -> Tensor:
    """`(draws, shapes, count)` complex points, in multiples of the population's unit."""
    outlines = unposed_outlines(posterior, most, count, posterior.attrs["unit"])
    rescale = not posterior.attrs["keep_scale"]
    means = torch.cat([part.mean(0) for part in outlines]).to(torch.complex128)
    size = radius(even_outlines(thinned_curves(posterior, "central", most), count)).mean()
    reference = (means / radius(means)).mean(0)
    for _ in range(ROUNDS):
        reference = lay_on(means, reference, SLIDES, rescale=True).mean(0)
        reference = reference * size / radius(reference)
    return torch.cat([lay_draws_on(part, reference, rescale) for part in outlines], 1)


def realigned(outlines: Tensor, mirror: bool, rescale: bool) -> Tensor:
    """`(draws, shapes, count)` outlines, each given the start that best fits the mean of them all.

    The model aligns a shape to its own group. Among round or symmetric shapes, that alone would
    make any two groups look different.
    """
    count, means = outlines.shape[-1], outlines.mean(0)
    sides = torch.stack([means, means.flip(-1).conj()][: 1 + mirror], 1)
    reference, size = means.mean(0), radius(means).mean()
    for _ in range(SEARCH_ROUNDS):
        best = overlaps(sides, reference).abs().flatten(1).argmax(-1, keepdim=True)
        flipped, index = best >= count, (best + torch.arange(count)) % count
        chosen = sides[:, -1].where(flipped, means).gather(-1, index)
        reference = lay_on(chosen, reference, SLIDES, rescale=True).mean(0)
        reference = reference * size / radius(reference)
    turned = outlines.flip(-1).conj().where(flipped, outlines)
    return lay_on(turned.gather(-1, index.expand_as(turned)), reference, SLIDES, rescale)
