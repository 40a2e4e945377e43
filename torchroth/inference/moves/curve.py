"""The whole curve at once: Hamiltonian steps with the levels and t summed out.

Given t, points hold the curve from sliding along itself, though the data do not. That slide is
what makes the paper's sweep slow, and summing t out frees it. The ends of missing arcs and the
pose would hold it in the same way, so they move too.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_complex, times
from torchroth.inference.collapsed_likelihood import CollapsedLikelihood, Fit
from torchroth.inference.curve_prior import CurvePrior, Variation
from torchroth.inference.metric import curvature, factorise
from torchroth.inference.metropolis import chance, leapfrog, pick
from torchroth.inference.randomness import Random
from torchroth.inference.state import Block, BlockTuning, Shapes
from torchroth.model.levels import with_centre
from torchroth.model.pose import place, pose_factors, pose_tangents
from torchroth.model.priors import Priors

# A metric may not depend on what its move changes. It takes the pose from a noisy copy, an
# auxiliary variable, to which the pose is tethered for the length of the move.
AUXILIARY_SD = 0.03
AUXILIARY_SCALE_SD = 0.06


class CurvePosterior:
    """The conditional density of a block's curves, and the factor of its approximate precision.

    A shift holds changes to the real coefficients and then, in a population, to the pose.
    """

    def __init__(
        self,
        shapes: Shapes,
        block: Block,
        tuning: BlockTuning,
        priors: Priors,
        variation: Variation | None,
        random: Random | None,
    ) -> None:
        """Without `random` the tether is laid on the pose itself, which suits finding a mode."""
        self.shapes, self.block, self.priors, self.variation = shapes, block, priors, variation
        self.width = 2 * shapes.curve.shape[-1]
        self.windows = CollapsedLikelihood(block, shapes, tuning, priors)
        self.auxiliary_pose, self.slack = shapes.pose, torch.full_like(shapes.pose, AUXILIARY_SD)
        self.slack[..., 0] = AUXILIARY_SCALE_SD
        if variation is not None and random is not None:
            self.auxiliary_pose = shapes.pose + self.slack * random.normal(shapes.pose.shape)
        self.current = self._add_prior(self.windows.current, shapes)
        self.factor = factorise(self._metric(tuning))

    def shifted(self, shift: Tensor) -> Fit:
        shapes = self.at(shift)
        return self._add_prior(self.windows(shapes.curve), shapes)

    def move(self, accepted: Tensor, shift: Tensor, end: Fit, random: Random) -> Shapes:
        proposal = self.at(shift)
        moved = self.windows.settle(accepted, proposal.curve, end, random)
        return replace(moved, pose=pick(accepted, proposal.pose, moved.pose))

    def at(self, shift: Tensor) -> Shapes:
        curve = self.shapes.curve + as_complex(shift[..., : self.width])
        if self.variation is None:
            return replace(self.shapes, curve=curve)
        return replace(self.shapes, curve=curve, pose=self.shapes.pose + shift[..., self.width :])

    def _add_prior(self, fit: Fit, shapes: Shapes) -> Fit:
        prior = CurvePrior(self.block, shapes, self.variation, self.priors.centre_sd)
        value, pull = prior.log_density(shapes.curve)
        value, gradient = value + fit.log_density, pull + fit.gradient
        if self.variation is None:
            return fit._replace(log_density=value, gradient=gradient)
        orders = self.block.levels.orders
        mean, spread = self.priors.pose_size(self.block.points.log_size)
        size, strain = (
            (shapes.pose[..., 0] - mean) / spread,
            (shapes.pose - self.auxiliary_pose) / self.slack,
        )
        turning = (
            -times(pose_tangents(shapes.curve[..., 1:], orders), pull[..., 2:])
            - strain / self.slack
        )
        turning[..., 0] -= size / spread + 2 * len(orders)
        value = value - (size**2 + (strain**2).sum(-1)) / 2
        return fit._replace(log_density=value, gradient=torch.cat([gradient, turning], -1))

    def _metric(self, tuning: BlockTuning) -> Tensor:
        orders, priors = self.block.levels.orders, self.priors
        matrix = curvature(tuning.information.to(torch.complex64), with_centre(orders))
        matrix[..., 3, 3] += priors.phase_concentration
        auxiliary = replace(self.shapes, pose=self.auxiliary_pose)
        prior = CurvePrior(self.block, auxiliary, self.variation, priors.centre_sd)
        if self.variation is None:
            prior.add_precision(matrix)
            return matrix
        joint = matrix.new_zeros((*matrix.shape[:-2], self.width + 3, self.width + 3))
        curve, pose = slice(None, self.width), slice(self.width, None)
        prior.add_precision(joint[..., curve, curve])
        mean = self.variation.means.index_select(1, self.block.points.group)
        mean = place(mean, pose_factors(self.auxiliary_pose, orders), self.shapes.mirrored)
        tangents = pad(pose_tangents(mean, orders), (2, 0)).float()
        coupling = tangents @ joint[..., curve, curve]
        joint[..., curve, curve] += matrix
        joint[..., pose, curve], joint[..., curve, pose] = -coupling, -coupling.mT
        joint[..., pose, pose] = coupling @ tangents.mT
        # The curve's own detail, which its mean lacks, also resists a change of pose.
        detail = (pose_tangents(torch.ones_like(orders) + 1j, orders) ** 2).sum(-1)
        joint.diagonal(dim1=-2, dim2=-1)[..., pose] += self.slack**-2 + detail
        joint[..., -3, -3] += priors.pose_size(self.block.points.log_size)[1] ** -2
        return joint


def update_curves(
    posterior: CurvePosterior, log_step: Tensor, steps: int, random: Random
) -> tuple[Shapes, Tensor]:
    """Returns the shapes and the chance that each was accepted."""
    shift, end, log_ratio = leapfrog(
        posterior.current, posterior.shifted, posterior.factor, log_step, steps, random
    )
    return posterior.move(random.accept(log_ratio), shift, end, random), chance(log_ratio)
