"""A fitted population: its central shapes, its variation, and new shapes drawn from it."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import as_real, real_matrix, turn
from torchroth.analysis.bands import (
    OUTLINE_POINTS,
    PROBES,
    interval,
    mean_outline,
    normal_offsets,
    trace,
)
from torchroth.analysis.comparison import Comparison, Groups
from torchroth.analysis.modes import Modes, principal_modes
from torchroth.analysis.relabelling import procrustes
from torchroth.errors import TorchrothError
from torchroth.geometry.polygons import even_places, interpolate, outward
from torchroth.model.levels import Levels, with_centre
from torchroth.model.pose import align, pose_factors

PREDICTIVE_DRAWS = 1000


class Population:
    """Outlines are `(..., points, 2)` arrays in one aligned frame, centred on the origin and in
    physical units. Where `group` is None they concern all the shapes together."""

    def __init__(self, posterior: xr.Dataset) -> None:
        self._posterior = posterior
        self.groups: tuple[str, ...] = tuple(map(str, posterior["group"].values))
        self.degrees: tuple[int, ...] = tuple(map(int, posterior["degree"].values))
        self._unit = float(posterior.attrs["unit"])
        self._rescale = not posterior.attrs["keep_scale"]
        self._levels = Levels(self.degrees, posed=True)

    def central(self, group: str | None = None) -> pd.DataFrame:
        """`x, y, lo, hi`: the central shape, with its 95% band along the outward normal."""
        outline, offsets = self._central_offsets(group, stride=1)
        low, high = interval(offsets)
        columns = {"x": outline.real, "y": outline.imag, "lo": low, "hi": high}
        return pd.DataFrame({name: self._unit * value.numpy() for name, value in columns.items()})

    def sample(self, count: int, group: str | None = None, *, seed: int = 0) -> np.ndarray:
        """Outlines of new shapes, from the posterior predictive distribution."""
        return self._points(trace(self._new_curves(count, group, seed), OUTLINE_POINTS))

    def quantiles(
        self,
        probabilities: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
        group: str | None = None,
    ) -> np.ndarray:
        """An outline for each probability p. Along each normal of the central shape, a new
        aligned shape lies inside it with probability p."""
        if not all(0 < p < 1 for p in probabilities):
            raise TorchrothError(f"quantiles need probabilities between 0 and 1: {probabilities}")
        outline, start = mean_outline(trace(self._centrals(group)))
        offsets = normal_offsets(
            trace(self._new_curves(PREDICTIVE_DRAWS, group, 0)), outline, start
        )
        distances = offsets.quantile(torch.tensor(probabilities, dtype=offsets.dtype), dim=0)
        return self._points(outline + distances * outward(outline))

    def aligned(self) -> np.ndarray:
        """Each fitted shape's mean outline, laid on the central shape."""
        curves = self._aligned_draws(most=32).mean(0)
        return self._points(trace(curves, OUTLINE_POINTS))

    def variation(self) -> pd.DataFrame:
        """The standard deviation of shapes about their group, along the normal at each point of
        `central()`: from each level, from the low-rank part, and in total."""
        thin = slice(None, None, -(-len(self._draws("variation")) // 200))
        parts = {name: value.mean(0) for name, value in self._variances(1, thin).items()}
        parts["total"] = torch.stack(list(parts.values())).sum(0)
        return pd.DataFrame({name: self._unit * v.sqrt().numpy() for name, v in parts.items()})

    def modes(self, count: int = 5) -> Modes:
        """The principal modes of the aligned outlines: at most one fewer than there are shapes."""
        return principal_modes(self._posterior, count)

    def compare(self, first: str, second: str, level: float = 0.95) -> Comparison:
        """Where the mean outlines of two groups differ, and how their measures do."""
        pair = self._index(first), self._index(second)
        if first == second:
            raise TorchrothError(f"A comparison needs two groups, and both are {first!r}.")
        if not isinstance(level, float) or not 0 < level < 1:
            raise TorchrothError(f"level must be a probability such as 0.95, not {level!r}")
        return self._comparisons.compare(*pair, level)

    def gaussian(self, group: str | None = None) -> tuple[Tensor, Tensor]:
        """The mean `(2K + 1, 2)` Fourier coefficients of a new aligned shape, and the covariance
        of those coefficients, flattened."""
        means, weights = self._group_means(group)
        mean = (weights[:, None] * means).sum(-2).mean(0)
        apart = as_real((means - mean)[..., 1:] * weights.sqrt()[:, None]).flatten(0, 1)
        loadings = as_real(self._curves("loadings")[..., 1:]).flatten(0, 1)
        spreads = (self._levels.spreads(self._draws("variation")) ** 2).mean(0).sqrt()
        covariance = (apart.T @ apart + loadings.T @ loadings) / len(means)
        covariance += real_matrix(self._levels.covariance(spreads))
        mean = torch.view_as_real(with_centre(mean[1:]))
        return self._unit * mean, self._unit**2 * torch.nn.functional.pad(covariance, (2, 0, 2, 0))

    def _draws(self, name: str) -> Tensor:
        """With chains and draws as one axis."""
        return torch.tensor(self._posterior[name].values, dtype=torch.float64).flatten(0, 1)

    def _curves(self, name: str) -> Tensor:
        return torch.view_as_complex(self._draws(name))

    def _points(self, outlines: Tensor) -> np.ndarray:
        return self._unit * torch.view_as_real(outlines).numpy()

    def _index(self, group: str) -> int:
        if group not in self.groups:
            raise TorchrothError(f"There is no group {group!r}; there are {list(self.groups)}.")
        return self.groups.index(group)

    def _centrals(self, group: str | None) -> Tensor:
        if group is None:
            return self._curves("central")
        return self._curves("group_central")[:, self._index(group)]

    @cached_property
    def _comparisons(self) -> Groups:
        return Groups(self._posterior)

    @cached_property
    def _membership(self) -> Tensor:
        return torch.tensor(self._posterior["group_index"].values)

    def _group_means(self, group: str | None) -> tuple[Tensor, Tensor]:
        """`(draws, groups, 2K + 1)` curves, and the chance that a new shape is of each group."""
        chosen = self._membership if group is None else torch.tensor([self._index(group)])
        counts = torch.bincount(chosen, minlength=len(self.groups)).double()
        return self._curves("group_central"), counts / counts.sum()

    def _new_curves(self, count: int, group: str | None, seed: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        means, weights = self._group_means(group)
        draw = torch.randint(len(means), (count,), generator=generator)
        mean = means[draw, torch.multinomial(weights, count, True, generator=generator)]
        spreads, loadings = self._levels.spreads(self._draws("variation")), self._curves("loadings")
        moves = torch.randn(count, spreads.shape[-1], 2, generator=generator).double()
        scores = torch.randn(count, loadings.shape[1], 1, generator=generator)
        local = (spreads[draw] * torch.view_as_complex(moves)) @ self._levels.reach.T
        curves = mean + with_centre(local) + (scores * loadings[draw]).sum(1)
        return procrustes(curves, mean, self._rescale, search=False)(curves)

    def _aligned_draws(self, most: int) -> Tensor:
        """`(draws, shapes, 2K + 1)` at most `most` draws of the members, laid on the central."""
        every = -(-len(self._draws("variation")) // most)

        def thinned(name: str) -> Tensor:
            values = self._posterior[name].values
            return torch.tensor(values.reshape(-1, *values.shape[2:])[::every], dtype=torch.float64)

        turning = [thinned("rotation").deg2rad(), thinned("phase").deg2rad()]
        size = torch.tensor(self._posterior["size"].values) / self._unit
        pose = torch.stack([(thinned("scale") / size).log(), *turning], -1)
        outlines = torch.view_as_complex(thinned("curve"))[..., 1:]
        curves = align(outlines, pose_factors(pose, self._levels.orders), thinned("mirrored") > 0)
        pairs = zip(with_centre(curves), self._curves("central")[::every])
        return torch.stack([procrustes(c, to, self._rescale, search=False)(c) for c, to in pairs])

    def _central_offsets(self, group: str | None, stride: int) -> tuple[Tensor, Tensor]:
        polygons = trace(self._centrals(group))
        outline, start = mean_outline(polygons)
        return outline, normal_offsets(polygons, outline, start, stride)

    def _variances(self, stride: int, thin: slice = slice(None)) -> dict[str, Tensor]:
        """`(draws, places)` normal variances by source. What a change of pose could mimic is
        taken out, since the data cannot tell the two apart."""
        central = self._curves("central").mean(0)
        polygon = trace(central)
        place = even_places(polygon, OUTLINE_POINTS)
        outline = interpolate(polygon, place)
        normal = outward(outline)
        motions = [torch.ones_like(outline), 1j * torch.ones_like(outline), 1j * outline, outline]
        poses = (torch.stack(motions[: 3 + self._rescale], -1) * normal.conj()[:, None]).real
        # The ridge matters for a circle, whose rotation has no normal part to take out.
        gram = poses.T @ poses + 1e-3 * OUTLINE_POINTS * torch.eye(poses.shape[1])
        t = place * 2 * math.pi / len(polygon)
        rows = normal.conj()[:, None] * turn(t[:, None] * self._levels.orders)
        rows = (rows - (poses @ torch.linalg.solve(gram, poses.T) + 0j) @ rows)[::stride]
        reach = (rows @ self._levels.reach).abs() ** 2
        variances = self._levels.spreads(self._draws("variation")[thin]) ** 2
        parts = {
            f"degree {degree}": variances[:, span] @ reach[:, span].T
            for degree, span in zip(self.degrees, self._levels.spans)
        }
        loadings = self._curves("loadings")[thin, :, 1:]
        return parts | {"low rank": ((loadings @ rows.T).real ** 2).sum(1)}


def population_probes(posterior: xr.Dataset) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """The variables whose convergence stands for the population's."""
    population, stride = Population(posterior), OUTLINE_POINTS // PROBES
    size = (posterior.sizes["chain"], posterior.sizes["draw"], PROBES)
    offsets = population._central_offsets(None, stride)[1] * population._unit
    variance = (
        torch.stack(list(population._variances(stride).values())).sum(0) * population._unit**2
    )
    dims = ("chain", "draw", "probe")
    return {
        "central_offset": (dims, offsets.reshape(size).numpy()),
        "boundary_variance": (dims, variance.reshape(size).numpy()),
    }
