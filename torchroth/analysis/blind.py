"""The outlines that tests use: each shape's pilot fit, aligned with no knowledge of its labels.

A posterior outline leans to its own group's mean wherever its points say little, and a permutation
test would take that for a difference.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchroth.analysis.amplitudes import amplitudes
from torchroth.analysis.bands import OUTLINE_POINTS
from torchroth.analysis.effects import normal_rows
from torchroth.analysis.members import aligned_members
from torchroth.geometry import harmonic_orders
from torchroth.model.levels import resized
from torchroth.model.pose import align, pose_factors

HARMONICS = 64
ORIENTED = 2.0  # lining up chance bulges can give a mean as much power as is left about it


@dataclass(frozen=True, eq=False)
class BlindOutlines:
    """Attributes:
    curves: `(shapes, 2K + 1)` centred, in multiples of `unit`.
    heights: Their `amplitudes`.
    rescaled, rotated: Whether alignment took out size, and direction.
    """

    curves: Tensor
    heights: np.ndarray
    unit: float
    rescaled: bool
    rotated: bool

    @classmethod
    def of(cls, posterior: xr.Dataset) -> "BlindOutlines":
        if "blind_curve" in posterior:
            curves = torch.view_as_complex(torch.tensor(posterior["blind_curve"].values).double())
        else:
            curves = _posterior_curves(posterior)
        attrs = posterior.attrs
        rotated = "frame_rotation" not in attrs
        return cls(curves, amplitudes(curves), attrs["unit"], not attrs["keep_scale"], rotated)

    def some(self, chosen: np.ndarray, harmonics: int | None = None) -> "BlindOutlines":
        """Of these shapes, with no detail beyond so many harmonics."""
        kept = harmonics or HARMONICS
        curves = self.curves[chosen, : 2 * kept + 1]
        return replace(self, curves=curves, heights=self.heights[chosen, : kept - 2])

    def offsets(self, curves: Tensor) -> np.ndarray:
        """`(shapes, points)` along the normals of the mean of all."""
        return (curves @ normal_rows(self.curves.mean(0), OUTLINE_POINTS)[0]).real.numpy()

    @cached_property
    def is_oriented(self) -> bool:
        variance = self.offsets(self.curves).var(0, ddof=1).mean()
        return self.stands_out(self.curves.mean(0), variance, len(self.curves))

    def stands_out(self, mean: Tensor, variance: float, count: int) -> bool:
        """Whether the mean of `count` shapes is further from a circle than they are from it. If
        size is part of shape, a circle of another size is a difference that can be mapped."""
        power = float(mean[2:].norm() ** 2)
        return not self.rescaled or bool(power > (ORIENTED + 1 / max(count, 1)) * variance)


def _posterior_curves(posterior: xr.Dataset) -> Tensor:
    """For results stored with no pilot fits: each member's mean curve in the population's frame."""
    harmonics = posterior["central"].sizes["harmonic"] // 2
    orders = harmonic_orders(harmonics)
    if "aligned" in posterior:
        return torch.fft.fft(aligned_members(posterior), norm="forward")[:, orders] * (orders != 0)
    means = {
        name: torch.tensor(posterior[name].values[0].mean(0), dtype=torch.float64)
        for name in ("curve", "rotation", "phase", "scale", "mirrored")
    }
    log_scale = (means["scale"] / torch.tensor(posterior["size"].values)).log()
    pose = torch.stack([log_scale, means["rotation"].deg2rad(), means["phase"].deg2rad()], -1)
    curves = resized(torch.view_as_complex(means["curve"]), harmonics)
    return align(curves, pose_factors(pose, orders), means["mirrored"] > 0.5) * (orders != 0)
