"""The best closed path through a ring of rays, by dynamic programming."""

import torch
from torch import Tensor
from torch.nn import functional

from torchroth.imaging.filters import TINY

SKEW = 0.6  # the price of evidence that runs across the path, against 1 for evidence along it
POWER = 0.7


def compress(evidence: Tensor) -> Tensor:
    """Flatten the strength, so that a short bright arc does not outbid a long faint one."""
    return evidence * (evidence.real**2 + evidence.imag**2 + TINY) ** ((POWER - 1) / 2)


def agreement(evidence: Tensor) -> Tensor:
    """Reward evidence along the normal, and charge for evidence across it."""
    return evidence.real - SKEW * evidence.imag.abs()


def best_loop(evidence: Tensor, bonus: Tensor, slopes: Tensor, tolls: Tensor) -> Tensor:
    """Choose one bin on each ray so that the closed path follows the evidence best.

    Args:
        evidence: Complex `(objects, rays, bins)`, in each ray's frame.
        bonus: `(objects, rays, bins)`, earned for visiting a bin.
        slopes: `(objects or 1, moves)`: outward over sideways distance for a move of
            `-reach` to `reach` bins between two rays.
        tolls: `(objects or 1, moves)`: the price of each move.

    Returns:
        `(objects, rays)` bin indices.
    """
    objects, rays, bins = evidence.shape
    reach = slopes.shape[-1] // 2
    # Objects go last so that every step works on long contiguous rows.
    outward, sideways, bonus = (
        part.permute(1, 2, 0).contiguous() for part in (evidence.real, evidence.imag, bonus)
    )
    tilt = slopes.atan().T.flip(0)[:, None]
    cos, sin, tolls = tilt.cos(), tilt.sin(), tolls.T.flip(0)[:, None]

    def gains(ray: int) -> Tensor:
        along = (outward[ray] * cos).addcmul_(sideways[ray], sin, value=-1)
        skew = (outward[ray] * sin).addcmul_(sideways[ray], cos).abs_()
        return along.sub_(skew, alpha=SKEW).clamp_(min=0).sub_(tolls).add_(bonus[ray])

    # A run-in and a run-out stand in for the closing constraint, at a fraction of its cost.
    lead = rays // 2
    table = [gains(ray) for ray in range(rays)]
    totals = [functional.pad(torch.zeros_like(bonus[0]), (0, 0, reach, reach), value=-torch.inf)]
    for step in range(-lead, rays + lead):
        arriving = totals[-1].unfold(0, bins, 1).transpose(1, 2) + table[step % rays]
        totals.append(functional.pad(arriving.amax(0), (0, 0, reach, reach), value=-torch.inf))

    moves = torch.arange(2 * reach + 1, device=bonus.device)[:, None]
    columns = torch.arange(objects, device=bonus.device)
    path = [totals.pop().argmax(0) - reach]
    for step in range(rays + lead - 1, 0, -1):
        arriving = (
            totals.pop().gather(0, path[-1] + moves) + table[step % rays][:, path[-1], columns]
        )
        path.append(path[-1] + arriving.argmax(0) - reach)
    return torch.stack(path[::-1][:rays], 1)
