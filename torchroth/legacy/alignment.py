"""The poses that checkpoints of format 2 were sampled in. They do not hold them, so this must find
the very same: a reference for each group by EM over starts, and then a start for each shape by
herding. Nothing else uses it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, turn
from torchroth.geometry import harmonic_orders

SEARCHED, FINAL = 96, 720  # starts
SEEDS, ROUNDS, SAMPLE = 5, 30, 300
FEWEST_MEMBERS = 6  # that give a group a reference of its own
TEMPER = 0.9  # just too weak for chance bulges to line one another up
HARD_ROUNDS = 5
VARIANCE_FLOOR = 0.25  # as a share of the largest
GOLDEN = (5**0.5 - 1) / 2
SHRINKAGE = 2.0
PLAUSIBLE = 4.0  # log odds against the best start
BALANCED = 24  # shapes whose choices offset one another
SAME_START = 0.3  # radians


class Alignment(NamedTuple):
    """`pose` is `(shapes, 3)`: log scale, rotation and phase. `certainty` is the probability that
    a shape's start is about right."""

    pose: Tensor
    mirrored: Tensor
    certainty: Tensor


class Reference(NamedTuple):
    """An aligned outline's log density is minus its `weights` times its squares about `mean`."""

    mean: Tensor
    weights: Tensor


def align_outlines(outlines: Tensor, groups: Tensor, mirror: bool) -> Alignment:
    """`(shapes, 2K)` outlines at even speed. Scale is left at each one's own size."""
    sizes = outlines.norm(dim=-1, keepdim=True)
    sides = (torch.stack([outlines, outlines.conj()][: 1 + mirror], 1) / sizes[:, None]).to(
        torch.complex64
    )
    overall = _estimate(sides)
    pose, mirrored, certainty = (outlines.real.new_zeros(len(outlines), n) for n in (2, 1, 1))
    for group in groups.unique():
        rows, reference = (groups == group).nonzero()[:, 0], overall
        if FEWEST_MEMBERS <= len(rows) < len(groups):
            reference = _laid_on(_estimate(sides[rows]), overall, mirror)
        for part in rows.split(100 * BALANCED):
            found = _choose(sides[part], reference)
            pose[part], mirrored[part, 0], certainty[part, 0] = (x.double() for x in found)
    return Alignment(torch.cat([sizes.log(), pose], -1), mirrored[:, 0] > 0, certainty[:, 0])


def _waves(sides: Tensor, count: int) -> Tensor:
    phases = 2 * math.pi * torch.arange(count) / count
    return turn(-harmonic_orders(sides.shape[-1] // 2)[1:, None] * phases)


def _log_weights(sides: Tensor, reference: Reference, waves: Tensor) -> tuple[Tensor, Tensor]:
    """`(shapes, sides, starts)` for each start, and the turn that goes with it."""
    mean, weights = reference
    turning = ((sides * mean.conj()) @ waves).sgn().conj()
    overlap = ((sides * mean.conj() * weights) @ waves * turning).real
    squares = ((sides.abs() ** 2 + mean.abs() ** 2) @ weights)[..., None] - 2 * overlap
    # A shape that is far from the reference at every start is no surer of the best.
    least = squares.amin((1, 2), keepdim=True)
    return -squares / (least / (2 * least.median() + 1e-20)).clamp_min(1), turning


def _expected(sides: Tensor, logs: Tensor, turning: Tensor, waves: Tensor) -> Tensor:
    chances = logs.flatten(1).softmax(-1).view_as(logs)
    return (sides * ((chances * turning) @ waves.T)).sum(1)


def _estimate(sides: Tensor) -> Reference:
    """From the closest of several Procrustes fits, each started from a different shape."""
    sides = sides[:: -(-len(sides) // SAMPLE)]
    waves, rows, fits = _waves(sides, SEARCHED), torch.arange(len(sides)), []
    for mean in sides[:: -(-len(sides) // SEEDS), 0]:
        for _ in range(HARD_ROUNDS):
            overlap = ((sides * mean.conj()) @ waves).flatten(1)
            best = overlap.abs().argmax(-1)
            laid = sides[rows, best // SEARCHED] * waves.T[best % SEARCHED]
            laid = laid * overlap[rows, best, None].sgn().conj()
            mean = laid.mean(0)
        fits.append(laid)
    laid = max(fits, key=lambda laid: float(laid.mean(0).norm()))
    reference, power = (
        Reference(laid.mean(0), _weights(laid - laid.mean(0))),
        (laid.abs() ** 2).mean(0),
    )
    for step in range(ROUNDS):
        logs, turning = _log_weights(sides, reference, waves)
        mean = _expected(sides, logs, turning, waves).mean(0)
        # James and Stein (1961): a harmonic within its standard error of zero is dropped.
        kept = 1 - SHRINKAGE * (power / (mean.abs() ** 2 + 1e-20) - 1) / len(sides)
        mean[1:] *= kept[1:].clamp(0, 1)
        quantiles = (rows[:, None] * GOLDEN + step * GOLDEN**2) % 1
        drawn = (logs.flatten(1).softmax(-1).cumsum(-1)[:, :-1] < quantiles).sum(-1)
        laid = sides[rows, drawn // SEARCHED] * waves.T[drawn % SEARCHED]
        weights = _weights(laid * turning.flatten(1)[rows, drawn, None] - mean)
        reference = Reference(mean, (reference.weights + weights) / 2)
    return reference


def _weights(residuals: Tensor) -> Tensor:
    """Each harmonic's precision, tempered since harmonics vary together (Satterthwaite 1946)."""
    variances, count = (residuals.abs() ** 2).mean(0) + 1e-8, len(residuals)
    variances = variances + VARIANCE_FLOOR * variances.max()
    white = as_real(residuals / variances.sqrt())
    products = white @ white.T
    squares = (products**2).sum() - (products.diagonal() ** 2).sum()
    redundancy = squares / max(count - 1, 1) / (products.trace() + 1e-20)
    return TEMPER / (2 * redundancy.clamp_min(0.05) * variances)


def _laid_on(own: Reference, overall: Reference, mirror: bool) -> Reference:
    sides = torch.stack([own.mean, own.mean.conj()][: 1 + mirror])
    waves = _waves(sides, FINAL)
    overlap = (sides * overall.mean.conj()) @ waves
    side, start = divmod(int(overlap.abs().argmax()), FINAL)
    return own._replace(mean=sides[side] * waves[:, start] * overlap[side, start].sgn().conj())


def _choose(sides: Tensor, reference: Reference) -> tuple[Tensor, ...]:
    """By herding (Welling 2009): of its plausible starts, each shape takes the one that best
    cancels what those before it left over."""
    waves = _waves(sides, FINAL)
    logs, turning = _log_weights(sides, reference, waves)
    expected = _expected(sides, logs, turning, waves)
    plausible = logs > logs.amax((1, 2), keepdim=True) - PLAUSIBLE
    best, runs = torch.zeros(len(sides), dtype=torch.long), -(-len(sides) // BALANCED)
    excess = torch.zeros_like(expected[:runs])
    for rows in torch.arange(len(sides)).split(runs):
        wanted = expected[rows] - excess[: len(rows)]
        fit = ((sides[rows] * wanted[:, None].conj()) @ waves * turning[rows]).real
        best[rows] = fit.where(plausible[rows], -torch.inf).flatten(1).argmax(-1)
        side, start = best[rows] // FINAL, best[rows] % FINAL
        excess[: len(rows)] = (
            sides[rows, side] * waves.T[start] * turning[rows, side, start, None] - wanted
        )
    rows, side, start = torch.arange(len(sides)), best // FINAL, best % FINAL
    phase = start * (2 * math.pi / FINAL)
    near = (torch.arange(FINAL) * (2 * math.pi / FINAL) - phase[:, None]).cos() > math.cos(
        SAME_START
    )
    certainty = (logs.flatten(1).softmax(-1).view_as(logs)[rows, side] * near).sum(-1)
    angles = torch.stack([-turning[rows, side, start].angle(), phase], -1) * (1 - 2 * side[:, None])
    return angles, side, certainty
