"""The likelihood of a curve with each point's t summed over a window, and its gradient.

The grid is cut into windows for each point, the first centred on its foot on the curve. Which
window holds t stays fixed during a move, and t is redrawn within it afterwards. As the cuts are
a function of the curve alone, this is exact: windows cost mixing, never correctness.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.inference.gap_transport import MissingArcs
from torchroth.inference.metropolis import pick
from torchroth.inference.randomness import Random
from torchroth.inference.state import OUTLIER, Block, BlockTuning, Shapes
from torchroth.model.likelihood import (
    SLIDE,
    Nodes,
    Residuals,
    log_outlier,
    log_parametrisation,
    look_up,
    residuals,
    tabulate,
    unevenness,
)
from torchroth.model.points import IMPOSSIBLE
from torchroth.model.priors import Priors

NEGLIGIBLE = -40.0  # smaller log weights would give subnormal floats, which are slow


def relative(log_density: Tensor, peak: Tensor) -> Tensor:
    """`exp(log_density - peak)`, by way of `exp2`, which is several times quicker on a CPU."""
    return (log_density - peak).clamp_min_(NEGLIGIBLE).mul_(1 / math.log(2)).exp2_()


class Fit(NamedTuple):
    """`(chains, shapes)` log likelihood, and `(chains, shapes, window, points)` chances of each
    place; what they leave over is the chance of an outlier. `first` is each window's first node."""

    log_density: Tensor
    gradient: Tensor
    chances: Tensor
    first: Tensor


class CollapsedLikelihood:
    """The likelihood as a function of the curve. Missing arcs follow it; the rest is held fixed.

    It includes the priors on how t runs and on the arcs, which like the points bear on the curve.
    """

    def __init__(
        self,
        block: Block,
        shapes: Shapes,
        tuning: BlockTuning,
        priors: Priors,
        gradients: bool = True,
    ) -> None:
        self.block, self.shapes, self.tuning = block, shapes, tuning
        self.priors, self.gradients = priors, gradients
        self.observation = block.observation(shapes)
        self.arcs = torch.cat([shapes.gap_centre, shapes.gap_half_width], -1)
        self.places = torch.arange(block.window, device=self.arcs.device)[:, None]
        # Indexing a table is several times quicker than an integer remainder.
        self.wrap = torch.arange(4 * block.grid.size, device=self.arcs.device) % block.grid.size
        nodes = tabulate(block.grid, shapes.curve, self.observation)
        first = self._first_nodes(nodes)
        beyond = self._wrapped(shapes.node - first + block.grid.size)
        self.skip = (beyond - beyond % block.window).where(shapes.node != OUTLIER, 0)
        outlier = log_outlier(block.points, self.observation)
        self.log_outlier = outlier.where(self.skip == 0, IMPOSSIBLE * 1e3)
        self.current = self._fit(shapes.curve, MissingArcs(block, self.arcs), nodes, first)

    def __call__(self, curve: Tensor) -> Fit:
        arcs = MissingArcs(self.block, self._followed(curve))
        nodes = tabulate(self.block.grid, curve, replace(self.observation, visible=arcs.visible))
        return self._fit(curve, arcs, nodes, self._first_nodes(nodes))

    def settle(self, accepted: Tensor, curve: Tensor, proposed: Fit, random: Random) -> Shapes:
        """The shapes with the proposed curve where accepted, and every point's node redrawn."""
        curve = pick(accepted, curve, self.shapes.curve)
        centre, half = self._followed(curve).tensor_split(2, -1)
        running = pick(accepted, proposed.chances, self.current.chances).cumsum(-2)
        first = pick(accepted, proposed.first, self.current.first)
        target = random.uniform(first.shape, running.dtype)
        # Rounding must not make an outlier of a point that cannot be one.
        certain = self.log_outlier < IMPOSSIBLE / 2
        target = torch.where(certain, target * running[..., -1, :] * 0.999999, target)
        place = (running <= target[..., None, :]).sum(-2)
        node = self._wrapped(first + place).where(place < self.block.window, OUTLIER)
        centre = centre.remainder(2 * math.pi)
        return replace(self.shapes, curve=curve, node=node, gap_centre=centre, gap_half_width=half)

    def _wrapped(self, node: Tensor) -> Tensor:
        return self.wrap.index_select(0, node.flatten()).view_as(node)

    def _followed(self, curve: Tensor) -> Tensor:
        return self.arcs + (
            self.tuning.shear * as_real(curve - self.shapes.curve)[..., None, :]
        ).sum(-1)

    def _first_nodes(self, nodes: Nodes) -> Tensor:
        """Two Newton steps from the anchors towards each point's foot on the curve."""
        points, size = self.block.points, self.block.grid.size
        stride = (nodes.speed + nodes.speed.mean(-1, keepdim=True) / 16) * self.block.grid.spacing
        table = torch.cat(
            [nodes.table[..., :2, :], nodes.table[..., 2:4, :] / stride[..., None, :]], -2
        )
        node = self.tuning.anchor
        for rounding in (0.5, 1 - self.block.window / 2):
            x, y, along_x, along_y = look_up(table, node[..., None, :])[..., 0, :].unbind(-2)
            step = torch.addcmul((points.x - x) * along_x, points.y - y, along_y)
            step = step.nan_to_num(0.0).clamp(-size / 16, size / 16)
            node = self._wrapped(node + (step + (size + rounding)).long())
        return node

    def _fit(self, curve: Tensor, arcs: MissingArcs, nodes: Nodes, first: Tensor) -> Fit:
        points = self.block.points
        first = first + self.skip
        index = self._wrapped(first[..., None, :] + self.places)
        found = residuals(look_up(nodes.table, index), points, self.observation)
        peak = torch.maximum(found.log_density.amax(-2), self.log_outlier)
        weights = relative(found.log_density, peak[..., None, :])
        total = weights.sum(-2) + relative(self.log_outlier, peak)
        chances = weights.mul_((points.present / total)[..., None, :])
        log_density = ((total.log() + peak) * points.present).sum(-1, dtype=torch.float64)
        uneven = unevenness(nodes.speed)
        log_density = log_density + log_parametrisation(curve, uneven, self.priors)
        mean, spread = self.priors.gap_half_width
        log_density -= ((arcs.half_width - mean) ** 2).sum(-1) / (2 * spread**2)
        if not self.gradients:
            return Fit(log_density, log_density, chances, first)
        gradient = self._gradient(curve, arcs, nodes, uneven, index, found, chances)
        return Fit(log_density, gradient, chances, first)

    def _gradient(
        self,
        curve: Tensor,
        arcs: MissingArcs,
        nodes: Nodes,
        uneven: Tensor,
        index: Tensor,
        found: Residuals,
        chances: Tensor,
    ) -> Tensor:
        """Sums over the points at each node carry the derivative back to the coefficients."""
        grid, observation, flat = self.block.grid, self.observation, index.flatten(-2)

        def per_node(values: Tensor) -> Tensor:
            return torch.zeros_like(nodes.speed).scatter_add_(-1, flat, values.flatten(-2))

        _, _, tangent_x, tangent_y, along_precision, _ = nodes.table.unbind(-2)
        weighted = chances * found.along
        count = per_node(chances)
        slide = per_node(weighted) * along_precision
        push = per_node(chances * found.across) / observation.variance
        twist = per_node(weighted * found.across) * (1 / observation.variance - along_precision)
        if found.sin_error is not None and found.cos_error is not None:
            twist -= (
                4
                * observation.concentration
                * per_node(chances * found.sin_error * found.cos_error)
            )
        twist /= nodes.speed
        excess = per_node(weighted * found.along) * along_precision - count
        density = count.sum(-1, keepdim=True) / nodes.visible_length
        surplus = count - arcs.visible * nodes.speed * density
        stretch = (surplus - uneven * (self.priors.evenness / grid.size)) / nodes.speed
        stretch += excess * along_precision * nodes.speed * (SLIDE * grid.spacing) ** 2
        rows = [
            slide * tangent_x - push * tangent_y,
            slide * tangent_y + push * tangent_x,
            stretch * tangent_x - twist * tangent_y,
            stretch * tangent_y + twist * tangent_x,
        ]
        gradient = (torch.cat(rows, -1) @ grid.design.flatten(1).T).double()
        first, pin = curve[..., 1:2], self.priors.phase_concentration
        gradient[..., 2:4] -= as_real(1j * first * (pin * first.imag / first.abs() ** 3))
        mean, spread = self.priors.gap_half_width
        following = arcs.gradient(surplus)
        following[..., self.priors.gaps :] -= (arcs.half_width - mean) / spread**2
        return gradient + (following[..., None] * self.tuning.shear).sum(-2)
