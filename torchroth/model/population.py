"""How aligned shapes vary (paper, section 6).

Members are normal about their group's curve. Their covariance is inverse-Wishart about that of
the multiscale process, whose deformations are turned by the central shape's orienting matrices.
Pose is defined by a Procrustes condition against a fixed reference, and the population lives in
the tangent space there (Dryden and Mardia 1998, section 4.4), so the two cannot trade places.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_complex, as_real, turn
from torchroth.geometry.polygons import pose_motions
from torchroth.geometry.series import fourier_basis
from torchroth.model import priors as declared
from torchroth.model.design import Design
from torchroth.model.levels import gains, levels_of
from torchroth.model.matrix_t import MatrixT
from torchroth.model.noncentred import noncentred
from torchroth.model.priors import Priors

SLOW = 0.05  # where the central shape nearly stands still, deformations become isotropic
# The orienting matrices follow the central shape at this degree's detail, and the reference in
# finer. At a sharp notch they turn so fast that the central shape would bend to suit them.
ORIENTING_DEGREE = 16
JITTER = 1e-12
LEAST_STRENGTH = 3.0  # with less, what no data show would follow its last draw too closely


class Sensitivity(NamedTuple):
    """How a `MatrixT`'s log density changes with what its scale matrix is made of, and with the
    strength. `inverse` is that of the posterior's scale matrix."""

    orientation: Tensor
    diagonal: Tensor
    strength: Tensor
    inverse: Tensor


class PopulationModel:
    """Curves are real vectors here. *Coordinates* are a curve's in the tangent space.

    Args:
        reference: Complex coefficients, centred on the origin.
        central_variances: `(2K + 1,)` of the central shape's harmonics, per real part.
        keep_scale: Whether size is part of shape, and not of pose.
        damping: `(4K + 2,)` factors on the process's deviations, which make them nearly symmetric.
        keep_rotation: Whether rotation is part of shape.
        orienting_degree: None if the orienting matrices follow all the central shape's detail.

    Attributes:
        basis: `(4K + 2, dimension)` orthonormal columns that span the tangent space.
        origin: The curve at coordinates of zero.
        pose_precision: The prior precision of a member outside the tangent space.
        central_precision, central_score: The prior of the central shape's coordinates.
    """

    def __init__(
        self,
        degrees: Sequence[int],
        reference: Tensor,
        central_variances: Tensor,
        priors: Priors,
        keep_scale: bool = False,
        device: torch.device | str = "cpu",
        design: Design | None = None,
        damping: Tensor | None = None,
        keep_rotation: bool = False,
        orienting_degree: int | None = ORIENTING_DEGREE,
    ) -> None:
        levels = levels_of(tuple(degrees))
        self.degrees, self.harmonics, orders = levels.degrees, levels.harmonics, levels.orders
        basis, pose, pose_precision = tangent_space(reference, priors, keep_scale, keep_rotation)
        origin, precision = (
            pose @ (as_real(reference) @ pose),
            as_real((1 + 1j) / central_variances),
        )
        sites = (
            2 * math.pi * torch.arange(4 * self.harmonics + 4).double() / (4 * self.harmonics + 4)
        )
        lags = torch.arange(-2 * self.harmonics, 2 * self.harmonics + 1)
        self._least_tangential, self.design = priors.least_tangential, design or Design()
        self.effect_variances = self.design.variances(priors).to(device)
        self.spread_prior = declared.spread(priors, device)
        self.basis, self.origin = basis.to(device), origin.to(device)
        self.pose_precision = pose_precision.to(device)
        self.central_precision = ((basis.T * precision) @ basis).to(device)
        self.central_score = (-(precision * origin) @ basis).to(device)
        self.hyper_size = 2 * len(self.degrees) + 1
        self._log_normal = noncentred(declared.member_scales(priors, self.degrees, device))
        self._log_share = noncentred(declared.log_tangential_share(priors))
        self._log_strength = noncentred(declared.log_strength(priors))
        # In order of k, and with all real parts first, the covariance is made of Hankel blocks.
        natural = orders.argsort()
        amplitudes = levels.each(levels.spectra).sqrt()[:, natural]
        damped = basis if damping is None else damping[:, None] * basis
        self._basis = damped.unflatten(0, (-1, 2))[natural].transpose(0, 1).flatten(0, 1).to(device)
        self._squares = (amplitudes**2).repeat(1, 2).to(device)
        self._products = (amplitudes[:, :, None] * amplitudes[:, None]).to(device)
        followed = 1.0 if orienting_degree is None else gains(orienting_degree, self.harmonics)
        self._slopes = (1j * orders * followed)[None].to(device)
        self._fixed_velocity = (1j * orders * (1 - followed) * reference).to(device)
        self._waves = fourier_basis(self.harmonics, sites).T.contiguous().to(device)
        self._transform = (turn(-sites[:, None] * lags) / len(sites)).to(device)

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    def curves(self, coordinates: Tensor) -> Tensor:
        return self.origin + coordinates @ self.basis.T

    def log_central(self, central: Tensor) -> Tensor:
        """The prior's log density, less its constant."""
        return ((self.central_score - central @ self.central_precision / 2) * central).sum(-1)

    def hyperparameters(self, standard: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The levels' normal and tangential variances, and the strength."""
        scales, shares, strength = standard.split(len(self.degrees), -1)
        normal = (2 * self._log_normal(scales)).exp()
        tangential = normal * ((2 * self._log_share(shares)).exp() + self._least_tangential)
        return normal, tangential, self._log_strength(strength[..., 0]).exp() + LEAST_STRENGTH

    def orientation(self, central: Tensor) -> Tensor:
        """`(..., 2, levels, 4K + 1)` all that the orienting matrices do to the covariance.

        As a complex number an orienting matrix is the unit tangent T. A deformation T d has
        E|T d|^2 = normal + tangential variance whatever T is, and E(T d)^2 = T^2 times their
        difference. So two harmonics are coupled through T^2's harmonic at the sum of their orders.
        """
        velocity = self._velocities(central)
        squares = velocity**2 / (velocity.real**2 + velocity.imag**2 + SLOW**2)
        return torch.view_as_real(squares @ self._transform).movedim(-1, -3).contiguous()

    def process_covariance(self, orientation: Tensor, normal: Tensor, tangential: Tensor) -> Tensor:
        """`(..., dimension, dimension)`."""
        weighted = orientation * ((tangential - normal) / 2)[..., None, :, None]
        hankel = weighted.unfold(-1, self._products.shape[-1], 1)
        real, imaginary = (hankel * self._products).sum(-3).unbind(-3)
        matrix = torch.cat(
            [torch.cat([real, imaginary], -1), torch.cat([imaginary, -real], -1)], -2
        )
        matrix.diagonal(dim1=-2, dim2=-1).add_((normal + tangential) / 2 @ self._squares + JITTER)
        return (matrix @ self._basis).mT.contiguous() @ self._basis

    def sensitivity(self, density: MatrixT, count: float) -> Sensitivity:
        weights, after = density.by_scale(count)
        whole = self._basis @ weights @ self._basis.T
        (xx, xy), (_, yy) = (half.tensor_split(2, -1) for half in whole.tensor_split(2, -2))
        pairs = torch.stack([xx - yy, xy + xy.mT], -3)[..., None, :, :] * self._products
        # Rows shifted one place each, so that a column holds one lag.
        size = pairs.shape[-1]
        by_lag = pad(pairs, (0, size)).flatten(-2)[..., :-size].unflatten(-1, (size, -1)).sum(-2)
        by_strength = density.by_freedom(count) + (weights * density.process).sum((-2, -1))
        return Sensitivity(by_lag, whole.diagonal(dim1=-2, dim2=-1), by_strength, after)

    def central_gradient(self, central: Tensor, standard: Tensor, by: Sensitivity) -> Tensor:
        """Of the log density, through the orienting matrices, in the central coordinates.

        As in the paper's section 7.1, each orienting matrix is taken to be the hodograph over a
        fixed speed, which is linear in the central shape.
        """
        normal, tangential, strength = self.hyperparameters(standard)
        field = torch.complex(*by.orientation.unbind(-3)).conj() @ self._transform.T
        velocity = self._velocities(central)
        speed = velocity.real**2 + velocity.imag**2 + SLOW**2
        turning = -(field * velocity**2).imag * (tangential - normal)[..., None] / speed**2
        gradient = ((1j * turning * velocity) @ self._waves.mH * self._slopes.conj()).sum(-2)
        return strength[..., None] * as_real(gradient) @ self.basis

    def hyper_gradient(self, orientation: Tensor, standard: Tensor, by: Sensitivity) -> Tensor:
        """Of the log density, in the hyperparameters."""
        normal, tangential, strength = self.hyperparameters(standard)
        even, odd = by.diagonal @ self._squares.T, (by.orientation * orientation).sum((-3, -1))
        by_normal = normal * (even - odd + self._least_tangential * (even + odd))
        by_tangential = (tangential - self._least_tangential * normal) * (even + odd)
        by_strength = by.strength * (strength - LEAST_STRENGTH)
        scales, shares, last = standard.split(len(self.degrees), -1)
        parts = [
            self._log_normal.pull_back(scales, (by_normal + by_tangential) * strength[..., None]),
            self._log_share.pull_back(shares, by_tangential * strength[..., None]),
            self._log_strength.pull_back(last, by_strength[..., None]),
        ]
        return torch.cat(parts, -1)

    def _velocities(self, central: Tensor) -> Tensor:
        followed = as_complex(self.curves(central))[..., None, :] * self._slopes
        return (followed + self._fixed_velocity) @ self._waves


def tangent_space(
    reference: Tensor, priors: Priors, keep_scale: bool, keep_rotation: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Orthonormal bases of shape and of pose at the reference, and the pose's prior precision."""
    centre = torch.eye(len(reference), dtype=reference.dtype)[0]
    motions = as_real(pose_motions(reference, not keep_scale, centre, not keep_rotation))
    both = torch.linalg.qr(motions.T, mode="complete").Q
    pose, basis = both[:, : len(motions)], both[:, len(motions) :].contiguous()
    sds = pose.new_tensor([priors.centre_sd] * 2 + [priors.pose_sd] * (len(motions) - 2))
    return basis, pose, (pose / sds**2) @ pose.T
