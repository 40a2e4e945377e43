"""Where two groups differ, for results of format 1.

Their group curves are shrunk towards a parent and share one spread, which understates a local
difference. So it is taken from the members' outlines.
"""

from functools import cached_property

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth.analysis.bands import OUTLINE_POINTS, mean_outline, normal_offsets
from torchroth.analysis.members import (
    MemberOutlines,
    realigned,
)
from torchroth.geometry.polygons import outward, pose_motions

BAND_DRAWS = 800
RESISTANT_ROUNDS = 8


class MemberDifference:
    def __init__(self, posterior: xr.Dataset) -> None:
        self._posterior = posterior
        self._membership = posterior["group_index"].values
        self._counts = np.bincount(self._membership)
        self._rescale = not posterior.attrs["keep_scale"]
        self._outlines = torch.cat(list(MemberOutlines(posterior, OUTLINE_POINTS)), 1)

    def boundary(self, first: int, second: int, level: float) -> pd.DataFrame:
        pair = np.flatnonzero(np.isin(self._membership, (first, second)))
        mirror = bool(self._posterior["mirrored"].any())
        outlines = realigned(self._outlines[:, pair], mirror, self._rescale)
        means = [self._mean_outlines(outlines, self._membership[pair], i) for i in (first, second)]
        outline, start = mean_outline((means[0] + means[1]) / 2)
        before, after = (normal_offsets(each, outline, start).double() for each in means)
        draws = _without_pose(after - before, outline.to(torch.complex128), self._rescale)
        mean, spread = draws.mean(0), draws.std(0).clamp_min(1e-12)
        reach = spread * ((draws - mean) / spread).abs().amax(-1).quantile(level)
        columns = {"x": outline.real, "y": outline.imag, "difference": mean}
        columns |= {"lo": mean - reach, "hi": mean + reach}
        unit = self._posterior.attrs["unit"]
        table = pd.DataFrame({name: unit * v.double().numpy() for name, v in columns.items()})
        return table.assign(differs=(mean.abs() > reach).numpy())

    def _mean_outlines(self, outlines: Tensor, labels: np.ndarray, group: int) -> Tensor:
        """Draws of a group's mean outline: for each draw of its members, a multivariate t about
        their mean. They come in opposite pairs, so that chance does not move their centre."""
        own, count = outlines[:, labels == group], self._counts[group]
        mean = own.mean(1, keepdim=True)
        apart, freedom = (own - mean, count - 1) if count > 1 else self._pooled
        rng, size = np.random.default_rng(group), (len(own), BAND_DRAWS // (2 * len(own)))
        chi = rng.chisquare(max(freedom, 1), (*size, 1))
        weights = rng.normal(size=(*size, apart.shape[1])) / np.sqrt(count * chi)
        errors = torch.from_numpy(weights).to(apart.dtype) @ apart
        return (mean + torch.cat([errors, -errors], 1)).flatten(0, 1)

    @cached_property
    def _pooled(self) -> tuple[Tensor, int]:
        """Every shape's departure from its group, and their degrees of freedom."""
        each = [self._outlines[:, self._membership == i] for i in range(len(self._counts))]
        apart = torch.cat([own - own.mean(1, keepdim=True) for own in each], 1)
        return apart, int((self._counts - 1).sum())


def _without_pose(differences: Tensor, outline: Tensor, rescale: bool) -> Tensor:
    """Take out of each draw the change of pose that leaves the least absolute difference.
    Least squares would answer a bump on one side with a dent on every other."""
    outline = outline / outline.abs().mean()
    poses = (pose_motions(outline, rescale) * outward(outline).conj()).real.T
    products = (poses[:, :, None] * poses[:, None]).flatten(1)
    left, floor = differences, differences.std(0).mean() + 1e-12
    for _ in range(RESISTANT_ROUNDS):
        weights = (left**2 + floor**2).rsqrt()
        gram = (weights @ products).unflatten(-1, (len(poses.T), -1))
        # The ridge matters for a circle, whose rotation has no normal part to take out.
        gram.diagonal(dim1=-2, dim2=-1).add_(1e-3 * weights.sum(-1, keepdim=True))
        left = differences - torch.linalg.solve(gram, (weights * differences) @ poses) @ poses.T
    return left
