"""A population's members as matching points along their boundaries, in one frame.

Results of formats 1 and 2 hold only each member's pose, so their points are matched here, by arc
length.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth._util.threads import in_parallel
from torchroth.analysis.bands import points_at, trace
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import outward, resample
from torchroth.geometry.procrustes import centred, radius, similarity
from torchroth.model.pose import align, pose_factors, reflect
from torchroth.registration.polygons import lay_on, overlaps

SAME_POSE = 0.3  # radians
# A start may slide from its fitted phase by 4% of the boundary.
SLIDES = 0.08 * math.pi * torch.linspace(-1, 1, 161).double()
ROUNDS = 2
SEARCH_ROUNDS = 6
OUTLINES = 10_000  # draws times shapes, within these limits on the draws:
DRAWS = (16, 128)
REFERENCE_SHAPES = 2000
PART_OUTLINES, PARTS_AT_A_TIME = 2048, 8
UNTHINNED = "unthinned_"


def unthinned(posterior: xr.Dataset) -> xr.Dataset:
    """With all the population's draws, where memory allowed only some of the shapes'."""
    names = {n: n.removeprefix(UNTHINNED) for n in map(str, posterior) if n.startswith(UNTHINNED)}
    return posterior.drop_vars(names.values()).rename_vars(names) if names else posterior


def affordable_draws(posterior: xr.Dataset) -> int:
    return int(np.clip(OUTLINES // posterior.sizes["shape"], *DRAWS))


def thinned(posterior: xr.Dataset, name: str, most: int) -> Tensor:
    """At most `most` draws of a variable, with chains and draws as one axis."""
    values = posterior[name].values
    count = values.shape[0] * values.shape[1]
    index = np.linspace(0, count - 1, min(most, count)).round().astype(int)
    return torch.tensor(values[np.divmod(index, values.shape[1])], dtype=torch.float64)


def in_parts(posterior: xr.Dataset, draws: int) -> Iterator[xr.Dataset]:
    """The shapes' curves and poses, so few at a time that `draws` outlines of each stay small."""
    names = ("curve", "rotation", "phase", "mirrored", "aligned", "matched_t")
    own = posterior[[name for name in names if name in posterior]]
    size = max(1, PART_OUTLINES // draws)
    return (own.isel(shape=slice(at, at + size)) for at in range(0, own.sizes["shape"], size))


def thinned_curves(posterior: xr.Dataset, name: str, most: int) -> Tensor:
    return torch.view_as_complex(thinned(posterior, name, most))


def aligned_members(posterior: xr.Dataset) -> Tensor:
    """`(shapes, points)` complex, in multiples of the population's unit."""
    outlines = torch.view_as_complex(torch.tensor(posterior["aligned"].values).double())
    if posterior.attrs["keep_scale"]:
        return outlines
    return outlines * radius(outlines).nanmean() / radius(outlines)


def is_mirrored(shapes: xr.Dataset) -> Tensor:
    """`(shapes,)` whether each aligned outline is a mirror image, which runs backwards."""
    own_t = shapes["matched_t"].values
    return torch.from_numpy(own_t[:, 1] < own_t[:, 0])


def matched_draws(
    shapes: xr.Dataset, most: int, reference: Tensor, population: Mapping[Any, Any]
) -> Tensor:
    """`(draws, shapes, points)`: the aligned outlines with each draw's departure from its mean,
    fitted to the `reference` as far as the attributes of the `population` allow."""
    curves = thinned_curves(shapes, "curve", most).to(torch.complex64)
    mean = torch.view_as_complex(torch.tensor(shapes["curve"].values.mean((0, 1)))).to(curves.dtype)
    own_t = torch.tensor(shapes["matched_t"].values)
    mirrored = is_mirrored(shapes)
    own, apart = (reflect(points_at(z, own_t), mirrored) for z in (mean, curves - mean))
    aligned = torch.view_as_complex(torch.tensor(shapes["aligned"].values))
    # The data say where a curve lies, and a draw's slide along itself is variation of no shape.
    normals = outward(aligned)
    offsets = (similarity(own, aligned)[0] * apart * normals.conj()).real
    outlines = centred(aligned + offsets * normals)
    factor = similarity(outlines, reference.to(outlines.dtype))[0]
    if "frame_rotation" not in population:
        outlines = outlines * factor.sgn()
    return outlines if population["keep_scale"] else outlines * factor.abs()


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


def unposed_outlines(posterior: xr.Dataset, most: int, count: int, unit: float = 1.0) -> Tensor:
    """`(draws, shapes, count)` complex points, turned to the population's frame."""
    angles = torch.stack([thinned(posterior, name, most) for name in ("rotation", "phase")], -1)
    sizes = torch.tensor(posterior["size"].values) / unit
    curves = (thinned_curves(posterior, "curve", most) * sizes[:, None]).to(torch.complex64)
    mirrored = thinned(posterior, "mirrored", most) > 0
    return even_outlines(unposed(curves, angles.deg2rad(), mirrored), count)


class MemberOutlines:
    """`(draws, shapes, count)` complex points in multiples of the population's unit. They are too
    large to hold at once, and are laid on the mean of at most `REFERENCE_SHAPES`."""

    def __init__(self, posterior: xr.Dataset, count: int) -> None:
        most, self._rescale = affordable_draws(posterior), not posterior.attrs["keep_scale"]
        self._unposed = partial(
            unposed_outlines, most=most, count=count, unit=posterior.attrs["unit"]
        )
        self._parts = list(in_parts(posterior, most))
        self._most = most
        self._attrs = posterior.attrs
        if "aligned" in posterior:
            self._reference = aligned_members(posterior).mean(0)
            return
        step = -(-posterior.sizes["shape"] // REFERENCE_SHAPES)
        some = in_parts(posterior.isel(shape=slice(None, None, step)), most)
        means = torch.cat([self._unposed(part).mean(0) for part in some]).to(torch.complex128)
        size = radius(even_outlines(thinned_curves(posterior, "central", most), count)).mean()
        self._reference = (means / radius(means)).mean(0)
        for _ in range(ROUNDS):
            reference = lay_on(means, self._reference, SLIDES, rescale=True).mean(0)
            self._reference = reference * size / radius(reference)

    def __iter__(self) -> Iterator[Tensor]:
        """A few shapes at a time."""
        for at in range(0, len(self._parts), PARTS_AT_A_TIME):
            yield from in_parallel(self._laid, self._parts[at : at + PARTS_AT_A_TIME])

    def _laid(self, part: xr.Dataset) -> Tensor:
        if "aligned" in part:
            return matched_draws(part, self._most, self._reference, self._attrs)
        return lay_draws_on(self._unposed(part), self._reference, self._rescale)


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
