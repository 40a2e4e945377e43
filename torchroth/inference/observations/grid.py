"""Points whose t is sampled, as in the paper's own sweep."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchroth.inference.metropolis import WALK_ACCEPTANCE, StepInfo
from torchroth.inference.moves.deformations import draw_level, with_levels
from torchroth.inference.moves.grid_curves import (
    local_likelihood,
    update_curve,
    update_noise,
    update_scales,
)
from torchroth.inference.moves.griddy import draw_anywhere, draw_in_windows
from torchroth.inference.observation import Observation
from torchroth.inference.randomness import Random
from torchroth.inference.retiming import Retiming
from torchroth.inference.state import LevelPriors, MemberPrior, Proposal, Shapes
from torchroth.model.clouds import Clouds
from torchroth.model.grid import GridClouds
from torchroth.model.pyro.grid import GridSites

FRESH_SHARE = 0.02  # of the points in a sweep; more would undo the overrelaxation


@dataclass(frozen=True, eq=False)
class GridObservation(Observation[Clouds]):
    """Attributes:
    tied: The same points with their t fixed.
    window: The number of nodes from which a point's next is drawn.
    """

    tied: Observation
    grid: GridClouds
    window: int
    retiming: Retiming
    target_acceptance = WALK_ACCEPTANCE
    samples_t = True

    def sites(self) -> GridSites:
        return GridSites(self.block, self.grid, self.tied.sites())

    def simplified(self) -> Observation:
        return self.tied

    def mode(self, shapes: Shapes) -> Proposal:
        return self.tied.mode(shapes)

    def checksum(self) -> Tensor:
        return self.tied.checksum()

    def recorded(self, shapes: Shapes) -> Shapes:
        return replace(shapes, curve=self.retiming(shapes.curve, shapes.held_node))

    def drift(self, shapes: Shapes) -> Tensor:
        return self.retiming.drift(shapes.curve, shapes.held_node).sum(1)

    def update_t(self, shapes: Shapes, random: Random) -> Shapes:
        """Draws from the whole grid take no more memory than the windows do."""
        share = min(FRESH_SHARE, self.window / self.grid.size)
        count = math.ceil(share * self.grid.present.shape[-1])
        shapes = replace(shapes, node=draw_anywhere(shapes, self.grid, count, random))
        return replace(shapes, node=draw_in_windows(shapes, self.grid, self.window, random))

    def update_lone(
        self, shapes: Shapes, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        variances = self.sites().lone_variances
        prior = variances(shapes.hyper)
        mean = torch.zeros_like(prior)
        shapes, first = update_curve(shapes, self.grid, mean, torch.diag_embed(1 / prior), random)
        shapes, second = self.update_errors(shapes, proposal, steps, random)
        shapes, info = update_scales(shapes, self.grid, variances, proposal, steps, random)
        return shapes, info._replace(failed=first.failed | second.failed | info.failed)

    def update_members(
        self, shapes: Shapes, prior: MemberPrior, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        assert self.block.design is not None
        mean = prior.central[:, None] + self.block.design @ prior.effects
        precision = prior.precisions(self.block.spread_class)
        shapes, first = update_curve(shapes, self.grid, mean, precision, random)
        shapes, info = self.update_errors(shapes, proposal, steps, random)
        return shapes, info._replace(failed=first.failed | info.failed)

    def update_levels(
        self, shapes: Shapes, priors: LevelPriors, interweave: bool, random: Random
    ) -> tuple[Shapes, list[StepInfo]]:
        parts = priors.cascade.split(shapes.held_deformations)
        likelihood = local_likelihood(shapes, self.grid)
        infos = []
        for index in range(len(parts)):
            parts, info = draw_level(parts, index, priors, likelihood, random)
            infos.append(info)
        return with_levels(shapes, parts, priors.cascade), infos

    def update_errors(
        self, shapes: Shapes, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        return update_noise(shapes, self.grid, proposal, steps, random)
