"""A change of the central shape, as outward movement with a simultaneous band."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchroth.analysis.bands import OUTLINE_POINTS, trace
from torchroth.geometry.polygons import pose_motions
from torchroth.geometry.probes import probe_normals, probe_waves
from torchroth.settings import Model

RESISTANT_ROUNDS = 12
CLEAR = 2.0  # posterior sds: smaller movements are all weighted alike
PLACES = 96
FAR = 0.12  # of the radius


@dataclass(frozen=True, eq=False, repr=False)
class Effect:
    """What one more unit of a covariate does to the outline, in physical units at the typical
    size, among shapes that are alike in group and in the other covariates.

    Attributes:
        level: The probability that the band holds the whole effect.
        boundary: `x, y` of the central shape, the `effect` along its outward normal, the
            simultaneous band `lo, hi`, and `differs` where that leaves out zero.
        p_value: Of the outline as a whole. Shapes with no common orientation have one too.
        measures: For each `measure`, the `effect` with its interval `lo, hi`, `differs`, its
            `p_value`, and that allowing for the other measures, `p_adjusted`.
        outlines: `value, x, y`: the central shape at the covariate's 10% and 90% quantiles.
        notices: Why no effect is mapped, if none is.
        scales: For each `scale`, the `effect` on the height of its waves, as in `Comparison`.
    """

    name: str
    level: float
    boundary: pd.DataFrame
    p_value: float
    measures: pd.DataFrame
    outlines: pd.DataFrame
    notices: tuple[str, ...]
    scales: pd.DataFrame | None = None

    def __repr__(self) -> str:
        share = self.boundary["differs"].mean()
        return f"<Effect: {self.name!r} moves {share:.0%} of the boundary>"


def normal_rows(curve: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`(2K + 1, count)` what takes a change of a curve to its outward and its forward movement,
    as real and imaginary parts; and the curve's points."""
    waves = probe_waves(len(curve) // 2, count=count)
    return waves * probe_normals(curve, count).conj(), curve @ waves


def resistant(changes: Tensor, central: Tensor, model: Model) -> Tensor:
    """`(chains, draws, n, 2K + 1)` changes, each at the pose that leaves most of the boundary
    in place (after Siegel and Benson 1982). Least squares would answer a bump on one side with a
    dent on every other."""
    rows, one = normal_rows(central, PLACES)[0], torch.eye(len(central), dtype=central.dtype)[0]
    motions = pose_motions(central, model.scale != "keep", one, model.rotation != "keep")
    poses, moves = (motions @ rows).real, (changes @ rows).real
    mean, floor = moves.mean((0, 1)), CLEAR * moves.std((0, 1)).mean(-1, keepdim=True) + 1e-12
    apart = changes.mean((0, 1)).norm(dim=-1) / central.norm()
    solver = pose_solver(mean, floor, poses, apart)
    return changes - (torch.einsum("cdnp,npm->cdnm", moves, solver) + 0j) @ motions


def pose_solver(moves: Tensor, floor: Tensor, poses: Tensor, apart: Tensor) -> Tensor:
    """`(n, places, poses)` what takes each of `(n, places)` outward movements to its resistant
    pose. Those below `floor` are weighted alike. `apart` is each change's size, in radii."""
    left = moves
    solver = moves.new_zeros(*moves.shape, len(poses))
    for _ in range(RESISTANT_ROUNDS):
        usual = floor.maximum(2 * left.abs().quantile(0.5, -1, keepdim=True))
        weights = 1 / (1 + (left / usual) ** 4)
        gram = (poses * weights[:, None]) @ poses.T
        # The ridge matters for a circle, whose rotation has no normal part to take out.
        gram.diagonal(dim1=-2, dim2=-1).add_(1e-3 * weights.sum(-1, keepdim=True))
        solver = torch.linalg.solve(gram, poses * weights[:, None]).mT
        left = moves - (moves[:, None] @ solver)[:, 0] @ poses
    # Taking a motion off is a change of pose only to first order: shapes far apart keep theirs.
    return solver / (1 + (apart / FAR) ** 8)[:, None, None]


def banded(changes: Tensor, about: Tensor, level: float, unit: float) -> tuple[pd.DataFrame, float]:
    """Of `(draws, 2K + 1)` changes: `x, y, change, lo, hi, differs`, and the p value. The band is
    a multiple of the pointwise sd that holds `level` of the draws whole (Ruppert et al. 2003)."""
    rows, outline = normal_rows(about, OUTLINE_POINTS)
    draws = (changes @ rows).real
    mean, sd = draws.mean(0), draws.std(0).clamp_min(1e-12)
    furthest = ((draws - mean) / sd).abs().amax(-1)
    reach = sd * furthest.quantile(level)
    columns = {"x": outline.real, "y": outline.imag, "change": mean}
    columns |= {"lo": mean - reach, "hi": mean + reach}
    table = pd.DataFrame({name: unit * values.numpy() for name, values in columns.items()})
    beyond = int((furthest >= (mean / sd).abs().max()).sum())
    return table.assign(differs=(mean.abs() > reach).numpy()), (beyond + 1) / (len(draws) + 1)


def outlines_at(central: Tensor, slope: Tensor, values: np.ndarray, unit: float) -> pd.DataFrame:
    ends = np.quantile(values, [0.1, 0.9])
    curves = central + torch.from_numpy(ends - values.mean())[:, None] * slope
    z = unit * trace(curves, OUTLINE_POINTS).flatten().numpy()
    return pd.DataFrame({"value": ends.repeat(OUTLINE_POINTS), "x": z.real, "y": z.imag})
