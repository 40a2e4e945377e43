"""The paper's Gibbs sweep, for shapes that are draws of a given or a learnt process."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, cholesky
from torchroth.inference.kernel import Kernel, Snapshot, SweepInfo
from torchroth.inference.metropolis import StepInfo
from torchroth.inference.moves.deformations import (
    LevelPriors,
    interweave_level,
    update_all_levels,
    update_level,
    update_noise,
)
from torchroth.inference.moves.independent import update_spectrum
from torchroth.inference.moves.process import draw_process, interweave_mean, trade_means
from torchroth.inference.randomness import Random
from torchroth.inference.state import ProcessState, Proposal, Shapes, State, Tuning
from torchroth.model.clouds import Clouds
from torchroth.model.process import ProcessModel
from torchroth.model.traces import Traces


class ProcessKernel(Kernel):
    @property
    def model(self) -> ProcessModel:
        assert self.problem.process is not None
        return self.problem.process

    def sweep(self, state: State, tuning: Tuning) -> tuple[State, SweepInfo]:
        update = partial(self._update_shapes, process=state.process)
        each = self.problem.each_block(update, state.blocks, tuning.blocks, self.streams)
        blocks, infos, levels = zip(*each)
        totals = torch.stack([torch.stack(step).sum(-1) for steps in levels for step in steps])
        totals = self.problem.total(totals.unflatten(0, (len(levels), -1)).sum(0))
        found = {
            f"degree_{degree}": StepInfo(rate / self.problem.count, failed > 0)
            for degree, (rate, failed) in zip(self.model.cascade.degrees, totals)
        }
        state = replace(state, blocks=blocks)
        if self.model.learnt:
            state = draw_process(state, self.problem, self.common)
            if self.interweave:
                for index, degree in enumerate(self.model.cascade.degrees[:-1]):
                    state, found[f"mean_{degree}"] = trade_means(
                        state, index, self.problem, self.common
                    )
                state = interweave_mean(state, self.problem, self.common)
        return state, SweepInfo(infos, found)

    def level_priors(self, block: Traces | Clouds, process: ProcessState | None) -> LevelPriors:
        split = self.model.cascade.split
        if process is None or block.design is None:
            means = split(self.model.mean)
            return LevelPriors(means, means, tuple(each[None] for each in self.model.precisions))
        own = process.mean[:, None] + block.design @ process.effects
        return LevelPriors(split(process.mean), split(own), process.precisions)

    def _update_shapes(
        self,
        block: Traces | Clouds,
        shapes: Shapes,
        proposal: Proposal,
        random: Random,
        process: ProcessState | None,
    ) -> tuple[Shapes, StepInfo, list[StepInfo]]:
        assert shapes.deformations is not None
        cascade, priors, steps = self.model.cascade, self.level_priors(block, process), []
        parts, information = cascade.split(shapes.deformations), block.information(shapes.hyper)
        if self.interweave and isinstance(block, Clouds):
            parts = update_all_levels(parts, cascade, priors, information, random)[0]
        for index in range(len(parts)):
            if self.interweave and isinstance(block, Traces) and index < len(parts) - 1:
                parts = interweave_level(parts, index, cascade, priors, random)[0]
            parts, step = update_level(parts, index, cascade, priors, information, random)
            steps.append(step)
        curve, rest = cascade.curve(cascade.grow(parts)), (proposal, 0 if self.hold else self.steps)
        if isinstance(block, Traces):
            hyper, info = update_spectrum(shapes.hyper, block, *rest, random)
        else:
            hyper, info = update_noise(shapes.hyper, curve, block, *rest, random)
        return Shapes(curve, hyper, torch.cat(parts, -1)), info, steps

    def at_mode(self, state: State) -> tuple[State, Proposal | None]:
        return draw_process(state, self.problem, self.common) if self.model.learnt else state, None

    def snapshot(self, state: State) -> Snapshot | None:
        """Variation is taken to first order about the central shape."""
        if (process := state.process) is None:
            return None
        cascade = self.model.cascade
        levels = cascade.grow(cascade.split(process.mean))
        slopes = [
            cascade.jacobian(levels, i).expand(len(process.mean), -1, -1)
            for i in range(len(levels))
        ]
        roots = [
            torch.linalg.solve_triangular(cholesky(precision), slope, upper=False)
            for precision, slope in zip(process.precisions, slopes)
        ]
        ones = process.mean.new_ones(len(process.mean), self.model.design.spreads)
        sds = torch.stack([_sds(each) for each in process.precisions], -1)
        more: dict[str, Tensor] = {"level_mean": process.mean.float()}
        more |= {"tangential_scale": sds[:, 0], "normal_scale": sds[:, 1]}
        more |= {"strength": self.model.strength * ones[:, 0]}
        effects = process.effects @ torch.cat(slopes, 1)
        return Snapshot(as_real(cascade.curve(levels)), effects, torch.cat(roots, 1), ones, more)


def _sds(precision: Tensor) -> Tensor:
    """Of a typical tangential and normal deformation, given the others. That leaves pose out."""
    return precision.diagonal(dim1=-2, dim2=-1).unflatten(-1, (-1, 2)).mean(-2).rsqrt()
