"""New shapes, against a population that was fitted before and stays as it is."""

from functools import partial

from torchroth.inference.moves.shapes import update_members
from torchroth.inference.problem import Move, ShapePrior
from torchroth.inference.state import MemberPrior
from torchroth.model.pyro.hierarchy import PriorSites
from torchroth.model.pyro.population import member_site


class StoredPrior(ShapePrior[MemberPrior]):
    def sites(self) -> PriorSites:
        central, effects, precision, pose_precision, spreads = self.model
        spreads = None if spreads is None else spreads[0]
        return lambda: member_site(central[0], effects[0], precision[0], pose_precision, spreads)

    def moves(self) -> list[Move]:
        return [partial(update_members, prior=self.model)]
