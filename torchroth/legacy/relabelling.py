"""Put every draw of a population in one frame.

The posterior does not change if the central shape turns, grows or restarts its t while every
pose undoes that. Chains drift along those directions, so draws are aligned before being compared.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real, turn
from torchroth.analysis.bands import trace
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import resample
from torchroth.inference.draws import Draws
from torchroth.model.levels import with_centre
from torchroth.registration.polygons import best_start

PROFILE_HARMONICS = 4
SAMPLES = 128
SHIFTS = 1024


class Similarity(NamedTuple):
    """Takes a curve `z(t)` to `factor * z(t + phase) + shift`."""

    factor: Tensor
    phase: Tensor
    shift: Tensor

    def linear(self, curves: Tensor) -> Tensor:
        """Without the shift, as suits a difference of curves."""
        orders = harmonic_orders(curves.shape[-1] // 2)
        return curves * self.factor[..., None] * turn(self.phase[..., None] * orders)

    def __call__(self, curves: Tensor) -> Tensor:
        moved = self.linear(curves)
        return torch.cat([moved[..., :1] + self.shift[..., None], moved[..., 1:]], -1)


def even_samples(curves: Tensor) -> Tensor:
    return resample(trace(curves), SAMPLES)


def procrustes(
    curves: Tensor, reference: Tensor, rescale: bool = True, search: bool = True
) -> Similarity:
    """The similarity that lays each curve on the reference, with points matched by arc length.

    Without `search` the curves are taken to start at about the same place already.
    """
    samples, target = even_samples(curves), even_samples(reference)
    centre, aim = samples.mean(-1), target.mean(-1)
    samples, target = samples - centre[..., None], target - aim[..., None]
    angles = torch.arange(SHIFTS).double() * 2 * math.pi / SHIFTS
    if not search:
        angles = torch.linspace(-0.15, 0.15, 49).double()
    factor = best_start(samples, target, angles)[1][..., 0]
    factor = factor * (target.std(-1) / samples.std(-1) if rescale else 1)
    orders = harmonic_orders(curves.shape[-1] // 2)
    agreement = (factor[..., None] * curves * reference.conj()) @ turn(orders[:, None] * angles).to(
        curves.dtype
    )
    return Similarity(factor, angles[agreement.real.argmax(-1)], aim - factor * centre)


def relabel(draws: Draws, groups: Tensor, log_size: Tensor, rescale: bool) -> Draws:
    """The draws in a frame where the mean rotation is zero and, with `rescale`, the mean log
    scale too. Adds `overall`, the members' mean of the groups, and `group_central`, each group's
    curve laid on it. Outlines gain a centre. Poses become relative to `group_central`."""
    parent, offsets = with_centre(draws["central"]), with_centre(draws["offsets"])
    shares = torch.bincount(groups, minlength=offsets.shape[-2]) / len(groups)
    overall = parent + (shares[:, None] * offsets).sum(-2)
    pose, sign = draws["shape.pose"].double(), 1 - 2 * draws["shape.mirrored"].double()

    reference = overall[0, -1].clone()
    # With rotations spread all round, the first shape decides which way up the central shape is.
    turns = turn(sign * pose[..., 1])[0, -1]
    upright = turns.mean() if turns.mean().abs() > 0.5 else turns[0]
    reference *= upright.sgn()
    frame = procrustes(overall, reference, rescale)
    if rescale:
        size = ((pose[..., 0] + log_size).mean(-1) - frame.factor.abs().log()).mean().exp()
        frame = Similarity(frame.factor * size, frame.phase, frame.shift * size)
    frame = frame._replace(shift=frame.shift - even_samples(frame(overall)).mean())

    each = Similarity(*(part[..., None] for part in frame))
    overall, central = frame(overall), each(parent[..., None, :] + offsets)
    own = procrustes(central, overall[..., None, :], rescale, search=False)
    factor = (each.factor * own.factor)[..., groups]
    phase = (each.phase + own.phase)[..., groups]
    change = torch.stack([factor.abs().log() - log_size, sign * factor.angle(), sign * phase], -1)

    levels = draws["variation"].shape[-1] - 2 * PROFILE_HARMONICS
    scales, profile = draws["variation"].split([levels, 2 * PROFILE_HARMONICS], -1)
    profile = as_complex(profile) * turn(
        -frame.phase[..., None] * torch.arange(1, PROFILE_HARMONICS + 1)
    )
    return draws | {
        "central": frame(parent),
        "overall": overall,
        "group_central": own(central),
        "offsets": each.linear(offsets),
        "loadings": each.linear(with_centre(draws["loadings"])),
        "variation": torch.cat(
            [scales + frame.factor.abs().log()[..., None], as_real(profile)], -1
        ),
        "shape.pose": pose - change,
    }
