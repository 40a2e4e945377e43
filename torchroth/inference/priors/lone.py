"""Shapes that stand alone, each with its own scales."""

from dataclasses import dataclass

from torchroth.inference.moves.shapes import update_lone
from torchroth.inference.problem import Move, ShapePrior
from torchroth.model.pyro.hierarchy import PriorSites
from torchroth.model.pyro.lone import lone_sites


@dataclass(frozen=True)
class LonePrior(ShapePrior[None]):
    model: None = None
    settles = False

    def sites(self) -> PriorSites:
        return lone_sites

    def moves(self) -> list[Move]:
        return [update_lone]
