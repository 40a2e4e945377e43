"""Shapes as draws of the paper's shape process itself: one that is given, or learnt (section 6).

If it is learnt, each level's covariance is inverse-Wishart about the given one, and its mean
is normal about the given one, with that covariance over `priors.mean_weight`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real
from torchroth.errors import TorchrothError
from torchroth.model.cascade import Cascade
from torchroth.model.design import Design
from torchroth.model.levels import gains
from torchroth.model.priors import Priors, member_scales
from torchroth.process.covariance import NormalTangential
from torchroth.process.shape_process import ShapeProcess

LEAST_SHARE, LEAST_SD = 0.02, 1e-4  # added to a level's sds, as a singular one has no density
PRIOR_SHAPES = 4.0  # the weight of the usual variation beside that of the pilot fits


class ProcessMoments(NamedTuple):
    """A process whose central shape has a radius of one: its flat mean deformations, each level's
    covariance, and the `radius` that it had."""

    degrees: tuple[int, ...]
    mean: Tensor
    covariances: tuple[Tensor, ...]
    radius: float

    @classmethod
    def of(cls, process: ShapeProcess, rescale: bool = True) -> "ProcessMoments":
        noise = torch.eye(process.noise_size + 1).double()[:, 1:]
        rows = [level.flatten(-2) for level in process.deformations(noise)]
        cascade = Cascade(process.degrees)
        central = cascade.curve(cascade.grow([level[0] for level in rows]))[1:]
        radius, power = (
            float(central.norm()) if rescale else 1.0,
            central.abs().square().view(-1, 2),
        )
        if (
            rescale
            and not (power[:, 0] - power[:, 1]) @ torch.arange(1, len(power) + 1).double() > 0
        ):
            raise TorchrothError(
                "priors.process has a central shape with no area, or one that is inside out. "
                "The first level's mean deformations should point outward."
            )
        roots = [(level[1:] - level[0]) / radius for level in rows]
        mean = torch.cat([level[0] for level in rows]) / radius
        return cls(process.degrees, mean, tuple(root.T @ root for root in roots), radius)

    def central(self) -> Tensor:
        cascade = Cascade(self.degrees)
        return cascade.curve(cascade.grow(cascade.split(self.mean)))

    def modes(self, count: int) -> Tensor:
        """`(count, 2K + 1)` the leading ways in which the curve varies, to first order."""
        cascade = Cascade(self.degrees)
        levels = cascade.grow(cascade.split(self.mean))
        slopes = [cascade.jacobian(levels, index) for index in range(len(levels))]
        variances, axes = torch.linalg.eigh(
            sum(j.T @ c @ j for j, c in zip(slopes, self.covariances))
        )
        return as_complex((axes * variances.clamp_min(0).sqrt()).T[-count:])


def process_about(outlines: Tensor, degrees: tuple[int, ...], priors: Priors) -> ShapeProcess:
    """About the mean of these aligned curves, with deformations that vary about as theirs do."""
    curves, none = torch.view_as_real(outlines), [0.0] * len(degrees)
    reaches = [(gains(n, n).square().sum() / (2 * n + 1)).sqrt() for n in degrees]
    usual = member_scales(priors, degrees).loc.exp() / torch.stack(reaches)
    usual = usual[:, None] * usual.new_tensor([1, priors.tangential_share[0]])
    own = ShapeProcess.around(curves, degrees, none).means
    squares = torch.stack(
        [len(d) * d.var(0, correction=0).mean(0).flip(0) for d in own if d is not None]
    )
    sds = ((squares + PRIOR_SHAPES * usual**2) / (len(curves) + PRIOR_SHAPES)).sqrt()
    return ShapeProcess.around(
        curves.mean(0), degrees, [NormalTangential(*sd) for sd in sds.tolist()]
    )


class ProcessModel:
    """Attributes:
    mean, covariances: The given process, widened by what a shape's pose may add to its estimate.
    learnt: Whether they are only the centre of a prior.
    strength, mean_weight: How many shapes that prior's covariances and means are worth.
    effect_variances: `(columns,)` multiples of a level's covariance.
    """

    def __init__(
        self,
        given: ProcessMoments,
        priors: Priors,
        learnt: bool,
        keep_scale: bool = False,
        device: torch.device | str = "cpu",
        design: Design | None = None,
    ) -> None:
        self.cascade, self.learnt, self.design = (
            Cascade(given.degrees, device),
            learnt,
            design or Design(),
        )
        widened = _with_pose(given, priors, keep_scale)
        self.mean = given.mean.to(device)
        self.covariances = tuple(each.to(device) for each in widened)
        self.precisions = tuple(torch.linalg.inv(each).to(device) for each in widened)
        self.strength = priors.strength[0]
        self.mean_weight = priors.mean_weight
        self.effect_variances = self.design.variances(priors).to(device)


def _with_pose(given: ProcessMoments, priors: Priors, keep_scale: bool) -> list[Tensor]:
    """As the paper suggests, a wide first level takes up position and rotation. The last takes up
    size, which is a deformation of the central shape by its own control points."""
    cascade, covariances = Cascade(given.degrees), []
    for covariance in given.covariances:
        floor = LEAST_SHARE**2 * covariance.diagonal().mean() + LEAST_SD**2
        covariances.append(covariance + floor * torch.eye(len(covariance)))
    levels = cascade.grow(cascade.split(given.mean))
    first, last, shift = levels[0], levels[-1], priors.centre_sd * torch.ones(3)
    motions = torch.stack([shift + 0j, 1j * shift, 1j * priors.pose_sd * first.control])
    rows = as_real(motions * first.tangent.conj())
    covariances[0] = covariances[0] + rows.T @ rows
    size = as_real((last.control - last.control.mean()) * last.tangent.conj()) * priors.pose_sd
    covariances[-1] = covariances[-1] + size[:, None] * size * (not keep_scale)
    return covariances
