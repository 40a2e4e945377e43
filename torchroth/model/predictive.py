"""The density of a new outline in each group, given the aligned members.

A group's mean and the inverse-Wishart covariance are conjugate, so the density is a Student t
(Gelman et al. 2013, section 3.6). Its tails are made heavier here, as real outlines need. Position,
size and rotation are free, and the start is summed over by Laplace's method at each good one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.geometry import harmonic_orders
from torchroth.registration.starts import rigid_fits

FREEDOM = 8.0  # of the Student t
STRENGTH = 30.0  # the shapes' worth of weight of a covariance with independent harmonics
FLOOR = 1e-3  # the least variance in any direction, as a share of the total
LEAST_VARIANCE = 1e-8
SIZE_SD = 0.1  # of a log size, worth one shape
POSE_SD = 0.3
BANDS = (6, 12)  # the last harmonic of each but the finest
PEAKS = 3


class Predictive(NamedTuple):
    """Outlines are `2K` complex coefficients of norm one. Each tensor starts with the groups.

    Attributes:
        counts: Of members. A group that has none has no density.
        covariances: Of a new member's real coefficients.
        log_sizes, size_sds: The centre and scale of its log size.
    """

    counts: Tensor
    means: Tensor
    covariances: Tensor
    log_sizes: Tensor
    size_sds: Tensor


def predictive(
    outlines: Tensor,
    groups: Tensor,
    count: int,
    borrowed: float | None = None,
    spectrum: Tensor | None = None,
    spread_power: float = 1.0,
) -> Predictive:
    """From `(draws, shapes, 2K)` aligned outlines at their own sizes, in `count` groups.

    Each group has the common covariance times its spread. With `borrowed`, that is worth only so
    many shapes beside the group's own scatter (Friedman 1989). The prior's `spectrum` matches the
    members' unless it is given. A `spread_power` under one draws the spreads together.
    """
    sizes = outlines.norm(dim=-1, keepdim=True)
    outlines, sizes = unit_outlines(outlines), sizes[..., 0].log().mean(0).float()
    inside = (torch.arange(count)[:, None] == groups).to(sizes.dtype)
    counts = inside.sum(-1)
    shares, own_freedom = inside / counts.clamp_min(1)[:, None], (counts - 1).clamp_min(0)
    means, log_sizes = (shares + 0j) @ outlines.mean(0), shares @ sizes
    rows, freedom = as_real(outlines - means[groups]), own_freedom.sum()
    if not freedom:  # no group has two members, so only the groups show how shapes vary
        rows = as_real(outlines - outlines.mean((0, 1)))

    # A wild member counts for less, as in a step of EM for the Student t (Liu and Rubin 1995).
    squares = (rows**2 / spectrum_of(rows)).mean((0, 2)) * (counts / own_freedom.clamp_min(1))[
        groups
    ]
    told = (own_freedom[groups] > 0) | (freedom == 0)
    logs = (squares + LEAST_VARIANCE).log()
    logs = (logs - logs[told].mean()) * told
    weights = (FREEDOM + rows.shape[-1] / 4) / (FREEDOM + rows.shape[-1] / 4 * logs.exp())
    weighted = rows * (weights / weights.mean()).sqrt()[:, None]
    spreads = (spread_power * inside @ logs / (counts + 1)).exp()
    if spectrum is None:
        spectrum = spectrum_of(weighted) * len(groups) / freedom.clamp_min(1)
    common = (_scatter(weighted) + STRENGTH * spectrum.diag()) / (freedom + STRENGTH)
    covariances = spreads[:, None, None] * common
    if borrowed is not None:
        own = torch.stack([_scatter(rows[:, groups == group]) for group in range(count)])
        covariances = (own + borrowed * covariances) / (own_freedom + borrowed)[:, None, None]
    covariances.diagonal(dim1=-2, dim2=-1).add_(FLOOR * spectrum.sum())
    size_variance = (((sizes - log_sizes[groups]) ** 2).sum() + SIZE_SD**2) / (freedom + 1)
    unknown_mean = 1 + 1 / counts.clamp_min(1)
    return Predictive(
        counts,
        means,
        covariances * unknown_mean[:, None, None],
        log_sizes,
        (size_variance * unknown_mean).sqrt(),
    )


def unit_outlines(outlines: Tensor) -> Tensor:
    """Of norm one, at which single precision is safe whatever the units were. Zero stays zero."""
    return (outlines / outlines.norm(dim=-1, keepdim=True)).nan_to_num().to(torch.complex64)


def _scatter(rows: Tensor) -> Tensor:
    return rows.flatten(0, 1).T @ rows.flatten(0, 1) / len(rows)


def spectrum_of(rows: Tensor) -> Tensor:
    """Of `(draws, shapes, 4K)` deviations: variances, the same for all four of a harmonic."""
    return (rows**2).mean((0, 1)).view(-1, 4).mean(-1).repeat_interleave(4) + LEAST_VARIANCE


def good_poses(outlines: Tensor, means: Tensor, mirror: bool) -> tuple[Tensor, Tensor]:
    """`(groups, shapes, PEAKS, 2K)` each outline, of norm one, laid on each mean at the starts that
    fit best; and whether each of those is a peak, as a shape may have fewer."""
    found = rigid_fits(unit_outlines(outlines), unit_outlines(means)[:, None], PEAKS, mirror)
    return found.outlines, found.distinct


def band_densities(groups: Predictive, laid: Tensor, peaks: Tensor, noise: float = 0.0) -> Tensor:
    """`(shapes, groups, bands)` the log density of each band of harmonics given the coarser ones,
    up to one constant, from `good_poses`. Each band has tails of its own, as a shape can be rough
    without being oddly formed. `noise` is a coefficient's sd."""
    means = groups.means
    orders = harmonic_orders(means.shape[-1] // 2)[1:]
    free = POSE_SD * as_real(torch.stack([means, 1j * means, 1j * orders * means], 1))
    covariances = groups.covariances + free.mT @ free
    covariances.diagonal(dim1=-2, dim2=-1).add_(noise**2)
    factor = torch.linalg.cholesky_ex(covariances).L
    misses = as_real(laid - means[:, None, None]).flatten(1, 2)
    white = torch.linalg.solve_triangular(factor.mT, misses, upper=True, left=False)
    band = torch.bucketize(orders.abs(), torch.tensor(BANDS)).repeat_interleave(2)
    inside = torch.nn.functional.one_hot(band, len(BANDS) + 1).to(white.dtype)
    logs = student(white**2 @ inside, inside.sum(0))
    logs = logs - factor.diagonal(dim1=-2, dim2=-1).log()[:, None] @ inside
    logs = logs.unflatten(1, laid.shape[1:3])
    totals = logs.sum(-1).where(peaks, -torch.inf)
    most, best = totals.max(-1)
    found = logs.take_along_dim(best[..., None, None], 2)[:, :, 0]
    found[..., 0] += totals.logsumexp(-1) - most
    return found.transpose(0, 1)


def size_densities(groups: Predictive, log_sizes: Tensor) -> Tensor:
    """Of `(..., groups or 1)` log sizes."""
    return (
        student(((log_sizes - groups.log_sizes) / groups.size_sds) ** 2, 1) - groups.size_sds.log()
    )


def student(squares: Tensor, dimensions: Tensor | int) -> Tensor:
    return -(FREEDOM + dimensions) / 2 * (squares / FREEDOM).log1p()
