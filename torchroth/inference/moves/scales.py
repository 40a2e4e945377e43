"""Level scales of a lone or central outline, with its deformations summed out."""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth.inference.collapsed_likelihood import CollapsedLikelihood
from torchroth.inference.curve_prior import IndependentPrior
from torchroth.inference.metric import harmonic_precision
from torchroth.inference.metropolis import Quadratic, chance, newton_walk, pick
from torchroth.inference.randomness import Random
from torchroth.inference.state import Block, BlockTuning, Shapes
from torchroth.model.levels import Levels
from torchroth.model.priors import Priors


def update_scales(
    log_scales: Tensor,
    outline: Tensor,
    levels: Levels,
    priors: Priors,
    random: Random,
    lone: bool = True,
) -> Tensor:
    """Given the outline: a lone shape's, or else a central one, which has no prior on speed."""
    power, mean = outline.real**2 + outline.imag**2, priors.outline_scales(levels)
    ridge = torch.diag_embed(torch.full_like(mean, priors.log_scale_sd**-2))

    def expand(value: Tensor) -> Quadratic:
        parts = (2 * value).exp()[..., None] * levels.spectra
        variances = parts.sum(-2)
        shares, surprise = parts / variances[..., None, :], power / variances
        pull = (mean - value) / priors.log_scale_sd**2
        log_density = (pull * (value - mean)).sum(-1) / 2 - (variances.log() + surprise / 2).sum(-1)
        gradient = pull + (shares * (surprise - 2)[..., None, :]).sum(-1)
        if lone:
            restored, slope = priors.restore_scales(levels, value)
            log_density, gradient = log_density + restored, gradient + slope
        return Quadratic(log_density, gradient, 4 * shares @ shares.mT + ridge)

    return newton_walk(log_scales, expand, random, steps=2)


def propose_rescaling(
    log_scales: Tensor, log_step: Tensor, precision: Tensor, levels: Levels, random: Random
) -> tuple[Tensor, Tensor]:
    """New log scales, and the stretch of each harmonic that goes with them.

    Harmonics that the data cannot see follow their scale, and would otherwise pin it. The
    stretch is the ratio of posterior spreads, so harmonics that the data fix stay put.
    """
    proposal = log_scales + log_step.exp()[..., None] * random.normal(log_scales.shape)
    before, after = (precision + 1 / levels.variances(value) for value in (log_scales, proposal))
    return proposal, (before / after).sqrt()


def rescale_independent(
    shapes: Shapes, block: Block, tuning: BlockTuning, priors: Priors, random: Random
) -> tuple[Shapes, Tensor]:
    """The scales together with the curve. Also returns the chance of acceptance."""
    levels, precision = block.levels, harmonic_precision(tuning.information)
    proposal, stretch = propose_rescaling(
        shapes.log_scales, tuning.log_rescale_step, precision, levels, random
    )
    curve = torch.cat([shapes.curve[..., :1], shapes.curve[..., 1:] * stretch], -1)

    def log_prior(log_scales: Tensor, curve: Tensor) -> Tensor:
        standard = (log_scales - priors.outline_scales(levels)) / priors.log_scale_sd
        outline = IndependentPrior(levels.variances(log_scales)).log_density(curve[..., 1:])[0]
        return outline + priors.restore_scales(levels, log_scales)[0] - (standard**2).sum(-1) / 2

    windows = CollapsedLikelihood(block, shapes, tuning, priors, gradients=False)
    end = windows(curve)
    log_ratio = end.log_density - windows.current.log_density + 2 * stretch.log().sum(-1)
    log_ratio += log_prior(proposal, curve) - log_prior(shapes.log_scales, shapes.curve)
    accepted = random.accept(log_ratio)
    moved = windows.settle(accepted, curve, end, random)
    return replace(moved, log_scales=pick(accepted, proposal, shapes.log_scales)), chance(log_ratio)
