"""The paper's update: each level's deformations in turn, given t and the other levels.

A change at one level turns the orienting matrices of the finer ones. With those linearised as in
the paper, the curve is linear in the level and its conditional is Gaussian. That Gaussian is the
proposal, and a Metropolis-Hastings step corrects it: for the linearisation, the arc-length prior,
and the normalised orientation density in place of the paper's conjugate one.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, cholesky, colour, times, whiten
from torchroth.inference.curve_prior import MemberPrior, Variation
from torchroth.inference.metropolis import pick
from torchroth.inference.moves.noise import place_points
from torchroth.inference.moves.population import draw_scores
from torchroth.inference.posterior import log_likelihood
from torchroth.inference.randomness import Random
from torchroth.inference.state import Block, Shapes
from torchroth.model.levels import Levels
from torchroth.model.likelihood import SLIDE
from torchroth.model.pose import place
from torchroth.model.priors import Priors


def draw_deformations(
    outline: Tensor, base: Tensor, spreads: Tensor, levels: Levels, random: Random
) -> Tensor:
    """`(..., J)` deformations of every level, given that they take `base` to `outline`."""
    moves = spreads * random.complex_normal((*outline.shape[:-1], spreads.shape[-1]))
    root = cholesky(levels.covariance(spreads))
    miss = colour(root, whiten(root, outline - base - moves @ levels.reach.T))
    return levels.orient(base, moves + spreads**2 * (miss @ levels.reach.conj()))


class _Regression:
    """The Gaussian stand-in for the likelihood given t: `exp(score . x - x . gram x / 2)`."""

    def __init__(self, shapes: Shapes, block: Block, priors: Priors, random: Random) -> None:
        self.shapes, self.block, self.priors = shapes, block, priors
        points, placed = block.points, place_points(shapes, block)
        # Given how far each point slid from its node, the curve enters linearly.
        variance = 1 / shapes.precision[..., None]
        share = placed.slide_variance / (placed.slide_variance + variance)
        slide = share * placed.found.along + (share * variance).sqrt() * random.normal(share.shape)
        self.slide, self.inlier = slide / placed.speed, placed.inlier
        self.index = shapes.node.clamp_min(0)
        at = block.grid.design.permute(2, 1, 0)[self.index]
        self.position = at[..., :2, :] + self.slide[..., None, None] * at[..., 2:, :]
        self.targets = torch.stack([points.x, points.y], -1)
        weight = (self.inlier * shapes.precision[..., None]).sqrt()
        rows = [(self.position * weight[..., None, None]).flatten(2, 3)]
        self.score = times(rows[0].mT, (self.targets * weight[..., None]).flatten(2, 3))
        if points.normal_x is not None and points.normal_y is not None:
            sin_error = points.normal_x[..., None] * at[..., 2, :]
            sin_error = sin_error + points.normal_y[..., None] * at[..., 3, :]
            # A standardised curve has a speed near one, which fixes the paper's tau.
            rows.append(
                sin_error * (4 * shapes.concentration[..., None] * self.inlier).sqrt()[..., None]
            )
        rows.append(torch.zeros_like(rows[0][..., :1, :]))
        rows[-1][..., 3] = priors.phase_concentration**0.5
        self.rows = torch.cat(rows, 2)
        self.gram = self.rows.mT @ self.rows

    def log_stand_in(self, curve: Tensor) -> Tensor:
        x = as_real(curve)
        return (x * (self.score - times(self.gram, x) / 2)).sum(-1)

    def log_exact(self, curve: Tensor) -> Tensor:
        """Of the points, their places and their slides: the marginal times the slides' density."""
        block, variance = self.block, 1 / self.shapes.precision[..., None]
        nodes = block.grid.evaluate(curve)
        at = nodes.gather(-1, self.index[..., None, :].expand(-1, -1, 4, -1)).double()
        offset, velocity = self.targets.mT - at[..., :2, :], at[..., 2:, :]
        precision = (velocity**2).sum(-2) / variance + (SLIDE * block.grid.spacing) ** -2
        mean = (offset * velocity).sum(-2) / (variance * precision)
        slides = (precision.log() - precision * (self.slide - mean) ** 2) * self.inlier / 2
        return log_likelihood(replace(self.shapes, curve=curve), block, self.priors) + slides.sum(
            -1
        )


def update_levels(
    shapes: Shapes,
    block: Block,
    priors: Priors,
    variation: Variation | None,
    random: Random,
    corrected: bool = True,
) -> Shapes:
    """The centre goes with the first level. `corrected=False` is wrong, and shows tests' power."""
    levels, curve = block.levels, shapes.curve
    outline, mirrored = curve[..., 1:], shapes.mirrored
    if variation is None:
        base, spreads = torch.zeros_like(outline), levels.spreads(shapes.log_scales)
        factors, mirrored = torch.ones_like(outline), torch.zeros_like(mirrored)
    else:
        member = MemberPrior(variation, block, shapes)
        deviation, factors = member.deviation(outline), member.factors
        scores = draw_scores(deviation, variation, random)
        base = member.mean + as_complex(scores @ variation.loadings)
        outline, spreads = member.mean + deviation, variation.spreads[:, None]
    deformations = draw_deformations(outline, base, spreads, levels, random)
    regression = _Regression(shapes, block, priors, random)
    exact = regression.log_exact(curve)

    for level, span in enumerate(levels.spans):
        outlines = levels.deform(base, deformations)
        linear = _linearise(levels, level, outlines, deformations) * spreads[..., None, span]
        columns = torch.stack([linear.mT, 1j * linear.mT], -2).flatten(2, 3)
        design = as_real(place(columns, factors[..., None, :], mirrored[..., None])).mT
        design = torch.nn.functional.pad(design, (2, 0, 2, 0))
        if level == 0:
            design[..., 0, 0] = design[..., 1, 1] = priors.centre_sd
        standard = [curve[..., :1] / priors.centre_sd, deformations[..., span] / spreads[..., span]]
        old = as_real(torch.cat(standard, -1))
        gaussian = _Gaussian(design, regression)
        new = gaussian.draw(as_real(curve) - times(design, old), random)

        proposal = deformations.clone()
        proposal[..., span] = as_complex(new[..., 2:]) * spreads[..., span]
        centre = as_complex(new[..., :2]) * priors.centre_sd if level == 0 else curve[..., :1]
        moved = torch.cat([centre, place(levels.deform(base, proposal)[-1], factors, mirrored)], -1)
        proposed = regression.log_exact(moved)
        log_ratio = proposed - exact + gaussian.log_weight(moved, new, old)
        log_ratio -= gaussian.log_weight(curve, old, new)
        accepted = random.accept(log_ratio if corrected else torch.zeros_like(log_ratio))
        curve, exact = pick(accepted, moved, curve), proposed.where(accepted, exact)
        deformations = pick(accepted, proposal, deformations)
    return replace(shapes, curve=curve)


def _linearise(levels: Levels, level: int, outlines: list[Tensor], deformations: Tensor) -> Tensor:
    """`(..., 2K, J_level)` the last outline's change with one level's deformations.

    Each finer unit tangent becomes the hodograph over a fixed mean speed. The speed is read off
    the outline before this level, and so is the same for the move and its reverse.
    """
    tangents = levels.tangents(level, outlines[level]).expand_as(
        deformations[..., levels.spans[level]]
    )
    linear = levels.reach[:, levels.spans[level]] * tangents[..., None, :]
    speed = (as_real(outlines[level] * levels.orders) ** 2).sum(-1, keepdim=True).sqrt()
    speed = speed.where(speed > 0, 1.0)  # a lone shape starts from a point
    for span in levels.spans[level + 1 :]:
        turned = deformations[..., span] / speed
        linear = (
            linear + (levels.reach[:, span] * turned[..., None, :]) @ levels.slope[span] @ linear
        )
    return linear


class _Gaussian:
    """Standard normal deformations times the stand-in, for a curve `anchor + design @ them`.

    All algebra is in the curve's coefficients, which at high degree are far fewer.
    """

    def __init__(self, design: Tensor, regression: _Regression) -> None:
        self.design, self.regression = design, regression
        self.spread = design @ design.mT
        system = regression.gram @ self.spread
        system.diagonal(dim1=-2, dim2=-1).add_(1.0)
        self.gain = torch.linalg.inv_ex(system)[0]

    def _score(self, anchor: Tensor) -> Tensor:
        return self.regression.score - times(self.regression.gram, anchor)

    def draw(self, anchor: Tensor, random: Random) -> Tensor:
        rows = self.regression.rows
        guess = random.normal((*anchor.shape[:-1], self.design.shape[-1]))
        score = self._score(anchor + times(self.design, guess))
        score = score + times(rows.mT, random.normal(rows.shape[:-1]))
        return guess + times(self.design.mT, times(self.gain, score))

    def log_weight(self, curve: Tensor, at: Tensor, to: Tensor) -> Tensor:
        """The log of the proposal over the prior, from `curve` with deformations `at`, of `to`."""
        anchor = as_real(curve) - times(self.design, at)
        score, stand_in = self._score(anchor), self.regression.log_stand_in
        normaliser = (score * times(self.spread, times(self.gain, score))).sum(-1) / 2
        there = as_complex(anchor + times(self.design, to))
        return stand_in(there) - stand_in(as_complex(anchor)) - normaliser
