"""A population's density with its covariance and effects summed out.

One move hands it to the next, since its two factorisations are most of what a sweep costs.
"""

from typing import NamedTuple

from torch import Tensor

from torchroth.inference.metropolis import pick
from torchroth.model.matrix_t import MatrixT
from torchroth.model.population import PopulationModel


class Collapsed(NamedTuple):
    central: Tensor
    hyper: Tensor
    orientation: Tensor
    density: MatrixT

    @classmethod
    def at(
        cls,
        model: PopulationModel,
        central: Tensor,
        hyper: Tensor,
        scatter: Tensor,
        size: float,
        orientation: Tensor | None = None,
    ) -> "Collapsed":
        orientation = model.orientation(central) if orientation is None else orientation
        normal, tangential, strength = model.hyperparameters(hyper)
        process = model.process_covariance(orientation, normal, tangential)
        return cls(central, hyper, orientation, MatrixT.of(process, strength, scatter, size))

    def unless(self, accepted: Tensor, other: "Collapsed") -> "Collapsed":
        """`other` in the chains that accepted it."""
        density = MatrixT(*(pick(accepted, *pair) for pair in zip(other.density, self.density)))
        central, hyper, orientation = (pick(accepted, *pair) for pair in zip(other[:3], self[:3]))
        return Collapsed(central, hyper, orientation, density)
