"""A template and placements by arc length, with no warp.

Plain Procrustes alignment invents a mean for round or symmetric shapes, by lining up their chance
bulges. So the template is estimated with every start summed over, by EM (as in multireference
alignment; Sigworth 1998).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchroth._util.linalg import turn
from torchroth.registration.density import (
    GOLDEN,
    normal_log_densities,
    squared,
    stratified_draws,
    tempered_weights,
)
from torchroth.registration.landmarks import mean_places
from torchroth.registration.placements import (
    NODES,
    SAME_START,
    Placements,
    Specimens,
    Template,
    wrapped,
)
from torchroth.registration.starts import (
    outline_orders,
    restarted,
    rigid_fits,
    start_grid,
    undoing,
)

SEARCHED = 96  # starts, while the template is estimated
FINAL = 720
SEEDS = 5
HARD_ROUNDS = 5
ROUNDS = 30
SHRINKAGE = 2.0
CANDIDATES = 4
TIE_BREAKER = (0.003, 0.002, 0.001j)


class StartGrid:
    """Every side and start of each shape, as `(shapes, sides, starts)`. Each shape's grid is
    counted from its own best start, so that where its trace began makes no difference."""

    def __init__(self, specimens: Specimens, template: Template, count: int) -> None:
        mean, weights = template[:2]
        sides = specimens.sides[..., : len(mean)]
        # Against a circle no start is best, so the shape's own bulges break the tie.
        probe = mean + mean[0] * pad(mean.new_tensor(TIE_BREAKER), (1, len(mean) - 4))
        first = rigid_fits(sides, probe, keep_rotation=specimens.keep_rotation).start
        self.starts = first + start_grid(count, sides)
        self.sides = restarted(sides, first[..., 0])
        self.waves = turn(outline_orders(sides)[:, None] * start_grid(count, sides))
        series = self.sides * mean.conj()
        self.rotations = undoing(series @ self.waves, specimens.keep_rotation)
        overlap = ((series * weights) @ self.waves * self.rotations).real
        self.squares = ((squared(sides) + squared(mean)) @ weights)[..., None] - 2 * overlap
        # Landmarks decide the start as closely as the grid can tell.
        self.log_prior = torch.zeros_like(self.squares)
        for wanted in (specimens.landmarks - template.landmarks).unbind(-1):
            misses = wrapped(wanted[..., None] - self.starts) * (count / (2 * math.pi))
            self.log_prior -= misses.nan_to_num() ** 2

    def probabilities(self) -> Tensor:
        logs = normal_log_densities(self.squares.flatten(1)) + self.log_prior.flatten(1)
        return logs.softmax(-1).view_as(self.squares)

    def expected(self, probabilities: Tensor) -> Tensor:
        """`(shapes, 2K)` the placed outlines, averaged over the grid."""
        return (self.sides * ((probabilities * self.rotations) @ self.waves.T)).sum(1)

    def outlines(self, index: Tensor) -> Tensor:
        """`(shapes, 2K)` at one flat index each."""
        rows = torch.arange(len(index), device=index.device)
        count = self.waves.shape[1]
        rotations = self.rotations.flatten(1)[rows, index, None]
        return self.sides[rows, index // count] * self.waves.T[index % count] * rotations

    def placements(self, index: Tensor, probabilities: Tensor) -> Placements:
        """At `(shapes, candidates)` flat indices."""
        start, rotation, log_prior, probability = (
            each.flatten(1).gather(1, index)
            for each in (self.starts, self.rotations, self.log_prior, probabilities)
        )
        no_warp = start.new_zeros(*start.shape, NODES)
        side = index // self.waves.shape[1]
        return Placements(side, start, rotation, no_warp, log_prior, probability)


def rigid_template(specimens: Specimens) -> Template:
    template, outlines = _first_template(specimens)
    power = squared(outlines).mean(0)
    for step in range(ROUNDS):
        grid = StartGrid(specimens, template, SEARCHED)
        probabilities = grid.probabilities()
        mean = grid.expected(probabilities).mean(0)
        # James and Stein (1961): a harmonic within its standard error of zero is dropped.
        kept = 1 - SHRINKAGE * (power / (squared(mean) + 1e-20) - 1) / len(specimens)
        mean[1:] *= kept[1:].clamp(0, 1)
        drawn = stratified_draws(probabilities.flatten(1), step * GOLDEN**2)
        weights = tempered_weights(grid.outlines(drawn) - mean)
        chosen = grid.placements(drawn[:, None], probabilities)
        own = specimens.landmarks.take_along_dim(chosen.side[..., None], 1)[:, 0]
        template = Template(mean, (template.weights + weights) / 2, mean_places(own - chosen.start))
    return template


def rigid_placements(specimens: Specimens, template: Template, draw: bool = False) -> Placements:
    """Each shape's most probable starts, with the probability that the start lies near each.
    With `draw`, one start each is drawn from all."""
    grid = StartGrid(specimens, template, FINAL)
    probabilities = grid.probabilities()
    reach = round(SAME_START * FINAL / (2 * math.pi))
    around = pad(probabilities, (reach, reach), "circular")
    near = avg_pool1d(around, 2 * reach + 1, 1) * (2 * reach + 1)
    if draw:
        return grid.placements(stratified_draws(probabilities.flatten(1))[:, None], near)
    around = pad(probabilities, (2 * reach, 2 * reach), "circular")
    # By index, since two neighbours that tie for the top are one peak.
    highest = max_pool1d(around, 4 * reach + 1, 1, return_indices=True)[1] - 2 * reach
    near = near * (highest == torch.arange(FINAL, device=highest.device))
    return grid.placements(near.flatten(1).topk(CANDIDATES).indices, near)


def _first_template(specimens: Specimens) -> tuple[Template, Tensor]:
    """The closest of several generalised Procrustes fits (Gower 1975), each started from another
    shape, or else the shape with the most landmarks; and the outlines as it places them."""
    outlines = specimens.coarse()[:, 0]
    options = 1, specimens.mirror, specimens.keep_rotation
    marked = int((~specimens.landmarks[:, 0].isnan()).sum(-1).argmax())
    mean = outlines[marked]
    if not specimens.landmarks.shape[-1]:
        means = specimens.sample(SEEDS).coarse()[:, 0]
        for _ in range(HARD_ROUNDS):
            means = rigid_fits(outlines, means[:, None], *options).outlines[:, :, 0].mean(1)
        mean = means[means.norm(dim=-1).argmax()]
    placed = rigid_fits(outlines, mean, *options).outlines[:, 0]
    return Template(mean, tempered_weights(placed - mean), specimens.landmarks[marked, 0]), placed
