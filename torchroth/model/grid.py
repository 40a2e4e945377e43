"""The likelihood of points whose t is sampled on a grid (paper, sections 4, 5 and 7.4).

Each point lies at a node, which is chosen in proportion to the curve's speed there, and so evenly
by arc length. Its normal's error is an axial von Mises (Mardia and Jupp 2000): the paper's own
expression is no density over the angle, and rewards slow curves.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, real_matrix
from torchroth.geometry.series import grid_sums, on_grid
from torchroth.model.clouds import Clouds


class Fit(NamedTuple):
    """`(chains, shapes)` all that the likelihood needs of a curve and its points' nodes.

    Attributes:
        squares: Of the points' distances from the curve.
        sines: The sum of the squared sines of the normals' errors.
        log_nodes: The nodes' log prior.
    """

    squares: Tensor
    sines: Tensor
    log_nodes: Tensor


@dataclass(frozen=True, eq=False)
class GridClouds:
    """Attributes:
    block: The points, and the priors of their errors. Its t is only where the chains start.
    visible: `(shapes, nodes)` 0 in a missing arc, where no point can lie, and 1 elsewhere.
    tangents: `(shapes, points)` unit numbers at right angles to the points' normals, either way.
    speed: `(shapes,)` the block's second error is the hodograph's, and this makes it an angle.
    """

    block: Clouds
    visible: Tensor
    tangents: Tensor
    speed: Tensor

    @property
    def size(self) -> int:
        return self.visible.shape[-1]

    @property
    def oriented(self) -> bool:
        return self.block.present.shape[-2] > 1

    @property
    def points(self) -> Tensor:
        return self.block.seen[..., 0, :]

    @property
    def present(self) -> Tensor:
        return self.block.present[:, 0]

    @property
    def has_normal(self) -> Tensor:
        return self.block.present[:, 1]

    def variance(self, standard: Tensor) -> Tensor:
        return self.block.error_variances(standard)[..., 0]

    def concentration(self, standard: Tensor) -> Tensor:
        """Of twice a normal's error."""
        return self.speed**2 / (4 * self.block.error_variances(standard)[..., 1])

    def node_weights(self, velocity: Tensor) -> Tensor:
        """The arc-length prior, up to a factor, from the hodograph at every node."""
        return length(velocity) * self.visible

    def fit(self, curve: Tensor, node: Tensor) -> Fit:
        return self._fit(on_grid(curve, self.size), on_grid(curve, self.size, 1), node)

    def log_density(self, standard: Tensor, fit: Fit) -> Tensor:
        """Of the points, their normals and their nodes, less a constant."""
        counts = self.block.counts
        variance = self.variance(standard)
        total = fit.log_nodes - fit.squares / (2 * variance) - counts[:, 0] * variance.log()
        if not self.oriented:
            return total
        concentration = self.concentration(standard)
        normaliser = torch.special.i0e(concentration).log()
        return total - 2 * concentration * fit.sines - counts[:, 1] * normaliser

    def with_gradient(self, curve: Tensor, standard: Tensor, node: Tensor) -> tuple[Tensor, Tensor]:
        """`log_density`, and its gradient in the real curve."""
        position = on_grid(curve, self.size)
        velocity = on_grid(curve, self.size, 1)
        own = velocity.gather(-1, node)
        misses = (self.points - position.gather(-1, node)) / self.variance(standard)[..., None]
        by_log_velocity = self.present + 0j
        if self.oriented:
            doubled = (own.sgn() * self.tangents.conj()) ** 2
            twist = 2 * self.concentration(standard)[..., None] * doubled.imag * self.has_normal
            by_log_velocity = by_log_velocity - 1j * twist
        weights = self.node_weights(velocity)
        expected = self.block.counts[:, :1] * weights / weights.sum(-1, keepdim=True)
        by_velocity = (self._at_nodes(by_log_velocity, node) - expected) / length(velocity) ** 2
        harmonics = self.block.harmonics
        gradient = grid_sums(self._at_nodes(misses * self.present, node), harmonics)
        slopes = -1j * self.block.levels.orders
        gradient = gradient + slopes * grid_sums(by_velocity * velocity, harmonics)
        return self.log_density(standard, self._fit(position, velocity, node)), as_real(gradient)

    def point_precision(self, standard: Tensor, node: Tensor) -> Tensor:
        """What the points' positions add to the real curve's precision."""
        weights = self.present / self.variance(standard)[..., None]
        return real_matrix(self._gram(weights, node, self._differences))

    def point_score(self, standard: Tensor, node: Tensor) -> Tensor:
        weighted = self.points * self.present / self.variance(standard)[..., None]
        return as_real(grid_sums(self._at_nodes(weighted, node), self.block.harmonics))

    def normal_precision(self, curve: Tensor, standard: Tensor, node: Tensor) -> Tensor:
        """Likewise the paper's conjugate term `(normal . H)^2 / tau^2`, where tau is the angle's
        error times this curve's speed at the point. It guides proposals only."""
        speeds = length(on_grid(curve, self.size, 1).gather(-1, node))
        weights = 2 * self.concentration(standard)[..., None] * self.has_normal / speeds**2
        orders = self.block.levels.orders
        products = orders[:, None] * orders
        even = self._gram(weights, node, self._differences) * products
        odd = self._gram(weights * self.tangents**2, node, self._sums) * products
        # The quadratic form's gradient is `even z + odd conj(z)`.
        plus = even + odd
        minus = even - odd
        rows = torch.complex(plus.real, -minus.imag), torch.complex(plus.imag, minus.real)
        return as_real(torch.stack(rows, -2)).flatten(-3, -2)

    def _fit(self, position: Tensor, velocity: Tensor, node: Tensor) -> Fit:
        misses = self.points - position.gather(-1, node)
        squares = ((misses.real**2 + misses.imag**2) * self.present).sum(-1)
        weights = self.node_weights(velocity)
        shares = weights.gather(-1, node) / weights.sum(-1, keepdim=True)
        log_nodes = shares.where(self.present > 0, 1.0).log().sum(-1)
        if not self.oriented:
            return Fit(squares, torch.zeros_like(squares), log_nodes)
        sines = (velocity.gather(-1, node).sgn() * self.tangents.conj()).imag
        return Fit(squares, (sines**2 * self.has_normal).sum(-1), log_nodes)

    def _at_nodes(self, values: Tensor, node: Tensor) -> Tensor:
        """The sum of the points' values at each node."""
        totals = values.new_zeros(*node.shape[:-1], self.size)
        return totals.scatter_add_(-1, node, values.expand(node.shape))

    def _gram(self, values: Tensor, node: Tensor, lags: Tensor) -> Tensor:
        """The sum over the points of `values exp(-ikt)`, for each k in the matrix `lags`."""
        spectrum = torch.fft.fft(self._at_nodes(values, node))
        return spectrum.index_select(-1, lags.flatten()).unflatten(-1, lags.shape)

    @cached_property
    def _differences(self) -> Tensor:
        orders = self.block.levels.orders.long()
        return (orders[:, None] - orders) % self.size

    @cached_property
    def _sums(self) -> Tensor:
        orders = self.block.levels.orders.long()
        return (orders[:, None] + orders) % self.size


def length(z: Tensor) -> Tensor:
    """Several times quicker than `abs`, which guards against overflow."""
    return (z.real**2 + z.imag**2).sqrt()
