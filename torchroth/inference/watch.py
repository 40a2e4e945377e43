"""What each shape's convergence is judged on. It is summed as the chains run, so that every draw
counts even if few can be kept."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.geometry import harmonic_orders
from torchroth.geometry.probes import PROBES, probe_normals, probe_waves
from torchroth.inference.observation import Observation
from torchroth.inference.problem import Problem
from torchroth.inference.state import Shapes, State
from torchroth.model.block import at_placement

MEAN, VARIANCE = "shape.watched", "shape.watched_variance"


@dataclass(frozen=True)
class Watch:
    """Offsets along the pilot fit's normals, which say where the outline lies and not how t runs
    along it; the area; and the mean squared speed, which stands for the perimeter.

    Attributes:
        weights: What takes each block's power spectrum to that area and speed.
        sums: `(2, chains, shapes, PROBES + 2)` of those and of their squares, in this batch.
        size: The number of draws in a batch.
    """

    waves: tuple[Tensor, ...]
    normals: tuple[Tensor, ...]
    weights: tuple[Tensor, ...]
    sums: Tensor
    size: int

    @classmethod
    def of(cls, start: State, chains: int, size: int) -> "Watch":
        pilots = [shapes.curve[0] for shapes in start.blocks]
        waves = tuple(probe_waves(z.shape[-1] // 2, z.device) for z in pilots)
        sums = pilots[0].real.new_zeros(2, chains, sum(map(len, pilots)), PROBES + 2)
        normals = tuple(probe_normals(z).conj_physical() for z in pilots)
        orders = (harmonic_orders(z.shape[-1] // 2).repeat_interleave(2).to(sums) for z in pilots)
        return cls(waves, normals, tuple(torch.stack([k, k**2], -1) for k in orders), sums, size)

    def add(self, state: State, problem: Problem) -> None:
        sums = self.sums.split([len(block) for block in problem.blocks], 2)
        problem.each(_add, state.blocks, self.waves, self.normals, self.weights, sums)

    def take(self) -> dict[str, Tensor]:
        """The moments of the batch that has just ended."""
        mean, squares = self.sums.div_(self.size)
        moments = {MEAN: mean.float()}
        if self.size > 1:
            moments[VARIANCE] = squares.addcmul_(mean, mean, value=-1).float()
        self.sums.zero_()
        return moments


def _add(
    seen: Observation,
    shapes: Shapes,
    waves: Tensor,
    normals: Tensor,
    weights: Tensor,
    sums: Tensor,
) -> None:
    block = seen.block
    curve = shapes.curve
    if block.rivals is not None and shapes.placement is not None:
        # A change of placement leaves the shape's own outline where it was.
        curve = curve - at_placement(block.rivals.shifts, shapes.placement, 1)
    sizes = as_real(curve).square() @ weights
    sizes[..., 1] += seen.fine_roughness(shapes)
    values = torch.cat([(curve @ waves * normals).real, sizes], -1)
    sums[0].add_(values)
    sums[1].addcmul_(values, values)
