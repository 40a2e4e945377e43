"""A population's density with its covariance and effects summed out.

One move hands it to the next, since its two factorisations are most of what a sweep costs.
"""

from typing import NamedTuple

from torch import Tensor

from torchroth.inference.metropolis import pick
from torchroth.inference.moments import Moments
from torchroth.model.matrix_t import MatrixT
from torchroth.model.population import PopulationModel, Sensitivity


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


class Linearised(NamedTuple):
    """With the orienting matrices at the members' mean, the central shape is summed out too. This
    does not depend on where the central shape is, so it can guide its moves both ways."""

    at: Collapsed
    by: Sensitivity

    @classmethod
    def of(
        cls,
        model: PopulationModel,
        hyper: Tensor,
        moments: Moments,
        orientation: Tensor | None = None,
    ) -> "Linearised":
        given = moments.residual, moments.size - 1, orientation
        at = Collapsed.at(model, moments.mean, hyper, *given)
        return cls(at, model.sensitivity(at.density, moments.size - 1))
