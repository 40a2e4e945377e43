"""Shapes that are draws of the paper's process, which is given or learnt."""

from functools import partial

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, cholesky
from torchroth.inference.moves.process import (
    draw_process,
    interweave_mean,
    trade_means,
    update_deformations,
    update_process,
)
from torchroth.inference.moves.shapes import update_errors
from torchroth.inference.problem import Move, Problem, ShapePrior, Snapshot
from torchroth.inference.randomness import Random
from torchroth.inference.state import State
from torchroth.model.design import Design
from torchroth.model.process import ProcessModel
from torchroth.model.pyro.hierarchy import PriorSites
from torchroth.model.pyro.process import process_sites


class ProcessPrior(ShapePrior[ProcessModel]):
    def sites(self) -> PriorSites:
        return partial(process_sites, self.model)

    def moves(self) -> list[Move]:
        moves: list[Move] = [
            partial(update_deformations, interweave=self.interweave),
            update_errors,
        ]
        if self.model.learnt:
            moves.append(update_process)
        if self.model.learnt and self.interweave:
            earlier = range(len(self.model.cascade.degrees) - 1)
            moves += [partial(trade_means, index=index) for index in earlier]
            moves.append(interweave_mean)
        return moves

    @property
    def design(self) -> Design:
        return self.model.design

    def site_values(self, state: State) -> dict[str, Tensor]:
        flat = {f"{i}.deformations": s.held_deformations for i, s in enumerate(state.blocks)}
        values = {}
        if (process := state.process) is not None:
            flat |= {"mean": process.mean, "effects": process.effects}
            values = {f"precision_{r}": each for r, each in enumerate(process.precisions)}
        for name, value in flat.items():
            if value.numel():
                parts = self.model.cascade.split(value)
                values |= {f"{name}_{r}": part for r, part in enumerate(parts)}
        return values

    def at_mode(self, state: State, problem: Problem, random: Random) -> tuple[State, None]:
        return draw_process(state, problem, random) if self.model.learnt else state, None

    def snapshot(self, state: State) -> Snapshot | None:
        """Variation is taken to first order about the central shape."""
        if (process := state.process) is None:
            return None
        cascade = self.model.cascade
        chains = len(process.mean)
        levels = cascade.grow(cascade.split(process.mean))
        slopes = [cascade.jacobian(levels, i).expand(chains, -1, -1) for i in range(len(levels))]
        roots = [
            torch.linalg.solve_triangular(cholesky(precision), slope, upper=False)
            for precision, slope in zip(process.precisions, slopes)
        ]
        ones = process.mean.new_ones(chains, self.design.spreads)
        sds = torch.stack([_sds(each) for each in process.precisions], -1)
        return Snapshot(
            central=as_real(cascade.curve(levels)),
            effects=process.effects @ torch.cat(slopes, 1),
            root=torch.cat(roots, 1),
            spreads=ones,
            more={
                "level_mean": process.mean.float(),
                "tangential_scale": sds[:, 0],
                "normal_scale": sds[:, 1],
                "strength": self.model.strength * ones[:, 0],
            },
        )


def _sds(precision: Tensor) -> Tensor:
    """Of a typical tangential and normal deformation, given the others. That leaves pose out."""
    return precision.diagonal(dim1=-2, dim2=-1).unflatten(-1, (-1, 2)).mean(-2).rsqrt()
