"""Whether outlines follow a group or a covariate, where, and at which scales."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real
from torchroth.analysis.amplitudes import by_scale
from torchroth.analysis.bands import OUTLINE_POINTS
from torchroth.analysis.blind import BlindOutlines
from torchroth.analysis.effects import CLEAR, normal_rows, pose_solver
from torchroth.analysis.hypothesis import Hypothesis
from torchroth.analysis.permutation import Contrast, contrast
from torchroth.geometry.polygons import pose_motions

# Degrees of freedom of the mean variance round the boundary. They steady a small study's t.
POOLING = 4.0
FEWEST_FOR_VARIANCE = 4


@dataclass(frozen=True, eq=False)
class OutlineTest:
    """`column` has each shape's value of what is tested, and `ends` a low and a high one."""

    outlines: BlindOutlines
    hypothesis: Hypothesis
    column: np.ndarray
    ends: np.ndarray

    @cached_property
    def slope(self) -> Tensor:
        """The change of the mean curve for one unit."""
        estimate = self.hypothesis.estimate(as_real(self.outlines.curves).numpy())
        return as_complex(torch.from_numpy(estimate))

    @cached_property
    def is_mapped(self) -> bool:
        """Whether the shapes have a common orientation, together or at either end."""
        if self.outlines.is_oriented:
            return True
        apart = torch.from_numpy(self.column - self.column.mean())[:, None]
        left = self.outlines.offsets(self.outlines.curves - apart * self.slope)
        nearest = np.abs(self.column[:, None] - self.ends).argmin(1)
        for index, end in enumerate(self.ends):
            own = left[nearest == index]
            variance = (own if len(own) >= FEWEST_FOR_VARIANCE else left).var(0, ddof=1).mean()
            if self.outlines.stands_out(self.mean_at(end), variance, len(own)):
                return True
        return False

    @property
    def p_value(self) -> float:
        """The choice between the two tests is blind to the labels, unless both are made."""
        if self.outlines.is_oriented:
            return self._along.p_value
        if not self.is_mapped:
            return self._across.p_value
        return float(np.minimum(2 * np.minimum(self._along.p_value, self._across.p_value), 1))

    def mean_at(self, value: float) -> Tensor:
        change = (value - self.column.mean()) * self.slope.nan_to_num()
        return self.outlines.curves.mean(0) + change

    def boundary(self, level: float, at: float) -> pd.DataFrame:
        """`x, y, change, lo, hi, differs` about the mean outline `at` this value of the column."""
        about = self.mean_at(at)
        change = reach = np.full(OUTLINE_POINTS, np.nan)
        if self.is_mapped:
            change, reach = self._band(about, level)
        points = normal_rows(about, OUTLINE_POINTS)[1].numpy()
        columns = {"x": points.real, "y": points.imag, "change": change}
        table = pd.DataFrame(columns | {"lo": change - reach, "hi": change + reach})
        return (self.outlines.unit * table).assign(differs=np.abs(change) > reach)

    def scales(self, level: float) -> pd.DataFrame:
        """`scale, first, second, change, lo, hi, differs, p_adjusted`, in radii."""
        found = self._across
        reach = found.reach(level)
        means = np.array([each.mean() for each in self._scales.values()])
        first, second = means + (self.ends[:, None] - self.column.mean()) * found.estimate
        columns = {"scale": list(self._scales), "first": first, "second": second}
        columns |= {"change": found.estimate}
        columns |= {"lo": found.estimate - reach, "hi": found.estimate + reach}
        columns |= {"differs": np.abs(found.estimate) > reach, "p_adjusted": found.p_adjusted}
        return pd.DataFrame(columns)

    def _band(self, about: Tensor, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The pose that leaves most of the boundary in place is chosen with the labels in view.
        So it may say where the outlines differ, but never that they do."""
        if not self.hypothesis.tested.size:
            return self._along.estimate, self._along.error
        found = contrast(self.hypothesis, self._resistant_offsets(about), POOLING)
        reach = found.reach(level)
        furthest = np.abs(found.estimate / reach).max()
        if not self.p_value < round(1 - level, 12):
            return found.estimate, reach * np.maximum(furthest * (1 + 1e-9), 1)
        if furthest > 1:
            return found.estimate, reach
        return self._along.estimate, self._along.reach(level)

    def _resistant_offsets(self, about: Tensor) -> np.ndarray:
        rows = normal_rows(about, OUTLINE_POINTS)[0]
        shift = torch.eye(len(about), dtype=about.dtype)[0]
        motions = pose_motions(about, self.outlines.rescaled, shift, self.outlines.rotated)
        poses = (motions @ rows).real
        span = float(np.ptp(self.ends))
        change = span * (self.slope @ rows).real
        floor = torch.tensor([[CLEAR * span * np.nan_to_num(self._along.error.mean()) + 1e-12]])
        apart = change.square().mean().sqrt() / about.norm()
        solver = pose_solver(change[None], floor, poses, apart[None])[0]
        offsets = (self.outlines.curves @ rows).real
        return (offsets - offsets @ solver @ poses).numpy()

    @cached_property
    def _along(self) -> Contrast:
        return contrast(self.hypothesis, self.outlines.offsets(self.outlines.curves), POOLING)

    @cached_property
    def _scales(self) -> dict[str, np.ndarray]:
        return by_scale(self.outlines.heights)

    @cached_property
    def _across(self) -> Contrast:
        return contrast(self.hypothesis, np.column_stack(list(self._scales.values())))
