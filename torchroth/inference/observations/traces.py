"""Closed traces, whose likelihood is diagonal in the harmonics."""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth.inference.metropolis import LEAPFROG_ACCEPTANCE, StepInfo, laplace
from torchroth.inference.moves.deformations import interweave_level, update_level, with_levels
from torchroth.inference.moves.independent import update_lone_traces, update_spectrum
from torchroth.inference.moves.members import update_member_traces
from torchroth.inference.observation import Observation
from torchroth.inference.randomness import Random
from torchroth.inference.state import LevelPriors, MemberPrior, Proposal, Shapes
from torchroth.model.pyro.traces import TraceSites
from torchroth.model.traces import Traces


class TraceObservation(Observation[Traces]):
    target_acceptance = LEAPFROG_ACCEPTANCE
    cheap = True

    def sites(self) -> TraceSites:
        return TraceSites(self.block)

    def mode(self, shapes: Shapes) -> Proposal:
        return laplace(shapes.hyper[0], self.block.log_marginal)

    def checksum(self) -> Tensor:
        return self.block.observed[:, :5]

    def update_lone(
        self, shapes: Shapes, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        return update_lone_traces(shapes, self.block, proposal, steps, random)

    def update_members(
        self, shapes: Shapes, prior: MemberPrior, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        return update_member_traces(shapes, self.block, prior, proposal, steps, random)

    def update_levels(
        self, shapes: Shapes, priors: LevelPriors, interweave: bool, random: Random
    ) -> tuple[Shapes, list[StepInfo]]:
        parts = priors.cascade.split(shapes.held_deformations)
        information = self.information(shapes)
        infos = []
        for index in range(len(parts)):
            if interweave and index < len(parts) - 1:
                parts = interweave_level(parts, index, priors, random)[0]
            parts, info = update_level(parts, index, priors, information, random)
            infos.append(info)
        return with_levels(shapes, parts, priors.cascade), infos

    def update_errors(
        self, shapes: Shapes, proposal: Proposal, steps: int, random: Random
    ) -> tuple[Shapes, StepInfo]:
        hyper, info = update_spectrum(shapes.hyper, self.block, proposal, steps, random)
        return replace(shapes, hyper=hyper), info

    def information(self, shapes: Shapes) -> tuple[Tensor, Tensor]:
        return self.block.information(shapes.hyper)

    def gradient(self, curves: Tensor, shapes: Shapes) -> Tensor:
        return (self.block.shared_data(shapes.placement) - curves).mul_(self.block.shared_precision)

    def pooled_precision(self, shapes: Shapes, weights: Tensor) -> Tensor:
        return torch.diag_embed(weights**2 @ self.block.shared_precision)

    def fine_roughness(self, shapes: Shapes) -> Tensor:
        return self.block.fine_roughness(shapes.hyper)
