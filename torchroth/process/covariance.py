"""How one level's deformations vary about their mean: Sigma_r of the paper's section 2.5."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.geometry.plane import exact_matmul


@dataclass(frozen=True, eq=False)
class NormalTangential:
    """Independent deformations, with one standard deviation across the curve and one along it.

    Each is a number or a `(*batch,)` tensor. Zero is allowed.
    """

    normal: Tensor | float
    tangential: Tensor | float

    def __post_init__(self) -> None:
        for sd in (self.normal, self.tangential):
            # A tensor is not read: that would stall a GPU at every step of a user's model.
            if not isinstance(sd, Tensor) and not 0 <= sd < float("inf"):
                raise TorchrothError(f"A standard deviation is finite and at least 0, not {sd}.")

    @property
    def tensors(self) -> list[Tensor]:
        return [sd for sd in (self.normal, self.tangential) if isinstance(sd, Tensor)]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(*(sd.shape for sd in self.tensors))

    def colour(self, noise: Tensor) -> Tensor:
        """Turn `(*batch, J, 2)` standard normal noise into deviations with this covariance."""
        sds = [
            torch.as_tensor(sd, dtype=noise.dtype, device=noise.device)
            for sd in (self.tangential, self.normal)
        ]
        return noise * torch.stack(torch.broadcast_tensors(*sds), -1)[..., None, :]

    def to_dict(self) -> dict[str, Any]:
        return {"normal": float(self.normal), "tangential": float(self.tangential)}


class FullCovariance:
    """Any covariance `(*batch, 2J, 2J)` of the flattened `(tangential, outward)` deformations.

    It may be singular. Gradients with respect to it need it to be positive definite.
    """

    def __init__(self, covariance: Tensor) -> None:
        self.factor = square_root(covariance)

    @property
    def tensors(self) -> list[Tensor]:
        return [self.factor]

    @property
    def batch_shape(self) -> torch.Size:
        return self.factor.shape[:-2]

    def colour(self, noise: Tensor) -> Tensor:
        """Turn `(*batch, J, 2)` standard normal noise into deviations with this covariance."""
        rows = exact_matmul(noise.flatten(-2)[..., None, :], self.factor.to(noise).mT)
        return rows[..., 0, :].unflatten(-1, (-1, 2))

    def to_dict(self) -> dict[str, Any]:
        """Rows that standard normals multiply. A singular covariance has fewer."""
        rows = self.factor.mT
        return {"factor": rows[rows.norm(dim=-1) >= 1e-6 * rows.norm()].tolist()}


def square_root(covariance: Tensor) -> Tensor:
    """`F` with `F F' = covariance`, for any positive semi-definite matrix."""
    if covariance.ndim < 2 or covariance.shape[-1] != covariance.shape[-2]:
        raise TorchrothError(f"A covariance is square, but this is {tuple(covariance.shape)}.")
    if not covariance.isfinite().all():
        raise TorchrothError("The covariance holds NaN or infinity.")
    rounding = torch.finfo(covariance.dtype).eps ** 0.5 * covariance.detach().abs().amax((-2, -1))
    if ((covariance - covariance.mT).abs().amax((-2, -1)) > rounding).any():
        raise TorchrothError("The covariance is not symmetric.")
    factor, failed = torch.linalg.cholesky_ex(covariance.double())
    if failed.any():
        variances, axes = torch.linalg.eigh(covariance.double())
        if (variances[..., 0] < -rounding).any():
            raise TorchrothError(
                f"The covariance has a negative eigenvalue, {variances.min().item():.3g}."
            )
        factor = axes * variances.clamp_min(0).sqrt()[..., None, :]
    return factor.to(covariance.dtype)
