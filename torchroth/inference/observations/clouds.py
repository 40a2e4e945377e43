"""Points whose t is fixed, which are a regression on the harmonics."""

from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchroth.inference.metropolis import WALK_ACCEPTANCE, StepInfo, laplace, walk
from torchroth.inference.moves.deformations import update_all_levels, update_level, with_levels
from torchroth.inference.moves.independent import update_lone_clouds
from torchroth.inference.moves.members import update_member_clouds
from torchroth.inference.observation import Observation
from torchroth.inference.randomness import Random
from torchroth.inference.state import LevelPriors, MemberPrior, Proposal, Shapes
from torchroth.model.clouds import Clouds, SymmetricClouds
from torchroth.model.pyro.clouds import CloudSites, SymmetricCloudSites
from torchroth.model.pyro.hierarchy import DataSites


class CloudObservation(Observation[Clouds]):
    target_acceptance = WALK_ACCEPTANCE

    def sites(self) -> DataSites:
        return CloudSites(self.block)

    def mode(self, shapes: Shapes) -> Proposal:
        if self.block.design is None:
            return laplace(shapes.hyper[0], self.block.log_marginal)
        squares = self.block.residual_squares(shapes.curve, shapes.placement)[0]
        return laplace(shapes.hyper[0], partial(self.block.log_errors, squares=squares))

    def checksum(self) -> Tensor:
        return self.block.regression.score[:, 0, :5] / self.block.counts[:, :1]

    def update_lone(
        self, shapes: Shapes, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        return update_lone_clouds(shapes, self.block, proposal, steps, random)

    def update_members(
        self, shapes: Shapes, prior: MemberPrior, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        return update_member_clouds(shapes, self.block, prior, proposal, steps, random)

    def update_levels(
        self, shapes: Shapes, priors: LevelPriors, interweave: bool, random: Random
    ) -> tuple[Shapes, list[StepInfo]]:
        parts = priors.cascade.split(shapes.held_deformations)
        information = self.information(shapes)
        if interweave:
            parts = update_all_levels(parts, priors, information, random)[0]
        infos = []
        for index in range(len(parts)):
            parts, info = update_level(parts, index, priors, information, random)
            infos.append(info)
        return with_levels(shapes, parts, priors.cascade), infos

    def update_errors(
        self, shapes: Shapes, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        squares = self.block.residual_squares(shapes.curve)
        log_errors = partial(self.block.log_errors, squares=squares)
        hyper, info = walk(shapes.hyper, log_errors, proposal, steps, random)
        return replace(shapes, hyper=hyper), info

    def information(self, shapes: Shapes) -> tuple[Tensor, Tensor]:
        return self.block.information(shapes.hyper)

    def gradient(self, curves: Tensor, shapes: Shapes) -> Tensor:
        regression = self.block.placed_regression(shapes.placement)
        misses = regression.score - regression.gram_times(curves)
        return (misses / self.block.error_variances(shapes.hyper)[..., None]).sum(-2)

    def pooled_precision(self, shapes: Shapes, weights: Tensor) -> Tensor:
        precisions = weights[..., None] ** 2 / self.block.error_variances(shapes.hyper)
        gram = self.block.placed_regression(shapes.placement).gram
        if shapes.placement is None:
            return torch.tensordot(precisions, gram, 2)
        return torch.einsum("cse,cseij->cij", precisions, gram)


class SymmetricCloudObservation(CloudObservation):
    def sites(self) -> DataSites:
        return SymmetricCloudSites(cast(SymmetricClouds, self.block))
