"""The sites of points whose t is fixed."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import as_real, times
from torchroth.model.block import at_placement
from torchroth.model.clouds import Clouds, SymmetricClouds
from torchroth.model.pyro.hierarchy import DataSites, Latent, complex_normal


class CloudSites(DataSites[Clouds]):
    def likelihood(self, latent: Latent) -> tuple[dist.TorchDistribution, Tensor]:
        if self.block.design is None:
            return _lone_points(self.block, latent)
        return _member_points(self.block, latent)


class SymmetricCloudSites(DataSites[SymmetricClouds]):
    def lone_variances(self, hyper: Tensor) -> Tensor:
        return self.block.real_variances(hyper)

    def likelihood(self, latent: Latent) -> tuple[dist.TorchDistribution, Tensor]:
        block = self.block
        prior = block.real_variances(latent.hyper)
        matrix = _precision(block, latent) + torch.diag_embed(1 / prior)
        log_det = prior.log().sum(-1) + matrix.logdet()
        pyro.factor(latent.prefix + "tied_curve", block.tied / 2 * log_det)
        return _member_points(block, latent)


def _precision(block: Clouds, latent: Latent) -> Tensor:
    """That the data give the curve, at its placement."""
    weights = 1 / block.error_variances(latent.hyper)
    return block.placed_regression(latent.placement).information(weights)[0]


def _lone_points(block: Clouds, latent: Latent) -> tuple[dist.TorchDistribution, Tensor]:
    prefix, hyper, curve, placement = latent
    prior = block.levels.each(block.prior_variances(hyper))
    variances = block.error_variances(hyper)[..., None].where(block.present > 0, 1.0)
    # The log determinant of the data's covariance, by the matrix determinant lemma.
    matrix = _precision(block, latent) + torch.diag_embed(1 / prior)
    log_det = variances.log().sum((-2, -1)) + prior.log().sum(-1) + torch.linalg.slogdet(matrix)[1]
    pyro.factor(prefix + "tied", block.tied * log_det)
    design = block.design_matrix
    seen = block.seen * block.present
    shift = torch.zeros_like(seen)
    if block.rivals is not None and placement is not None:
        each = block.rivals.blocks
        design = at_placement(torch.stack([one.design_matrix for one in each], -4), placement, 3)
        rows = torch.stack([one.seen * one.present for one in each], -3)
        shift = at_placement(rows - seen[..., None, :, :], placement, 2)
    mean = times(design, curve[..., None, :]) - shift
    return complex_normal(mean.flatten(-2), variances.flatten(-2)), as_real(seen.flatten(-2))


def _member_points(block: Clouds, latent: Latent) -> tuple[dist.TorchDistribution, Tensor]:
    prefix, hyper, curve, placement = latent
    errors = block.error_variances(hyper)
    design, data, slides = block.member_rows()
    shift = torch.zeros_like(data)
    if block.rivals is not None and placement is not None:
        # The data are as the first placement has them, and the others differ by known shifts.
        designs, rows, _ = zip(*(each.member_rows() for each in block.rivals.blocks))
        design = at_placement(torch.stack(designs, -4), placement, 3)
        shift = at_placement(torch.stack(rows, -3) - data[..., None, :, :], placement, 2)
    present = block.present.repeat_interleave(2, -1) > 0
    variances = errors[..., None].where(present, 1.0).flatten(-2)
    # One slide of zero, as there may be no others.
    slides = pad(slides, (0, variances.shape[-1] - slides.shape[-1], 0, 1))
    mean = (times(design, as_real(curve)[..., None, :]) - shift).flatten(-2)
    factor = slides.mT * errors[..., :1, None].sqrt()
    pyro.factor(prefix + "tied", block.tied * (block.counts * errors.log()).sum(-1))
    return dist.LowRankMultivariateNormal(mean, factor, variances), data.flatten(-2)
