"""Whole curves from the chains' draws, which hold only what the chains need.

Given the hyperparameters, fine harmonics are independent Gaussians, and nothing else depends on
them. The same holds for what no data can show: the tracers' common bias, and features in a gap.
"""

import math

import numpy as np
import torch
from scipy import ndimage
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import turn
from torchroth.analysis.bands import trace
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.members import Member
from torchroth.inference.init.symmetry import unseen_anywhere
from torchroth.inference.randomness import Random
from torchroth.inference.setup.assemble import detail_of, make_block
from torchroth.inference.setup.own_frame import own_curves
from torchroth.inference.setup.plan import Plan
from torchroth.model.levels import highest_harmonic, levels_of
from torchroth.model.pose import place, pose_factors
from torchroth.model.priors import GAP_MODES, gap_heights
from torchroth.model.traces import Traces

GAP_SAMPLES = 64


def whole_harmonics(member: Member, plan: Plan) -> int:
    """How many `whole_curves` gives it."""
    sampled = highest_harmonic(member.degrees[-1])
    if member.is_closed_trace or plan.model.degrees:
        return sampled
    return max(sampled, len(detail_of(member).mean) // 2)


def whole_curves(
    curves: Tensor, hyper: Tensor, chosen: Tensor, members: list[Member], plan: Plan, random: Random
) -> tuple[Tensor, Tensor]:
    """From `(draws, shapes, ...)` of one kind and one number of `whole_harmonics`: their curves in
    their own frames, and their errors' sizes. `chosen` indexes each one's placements."""
    poses = torch.tensor([member.placement.pose for member in members], dtype=torch.float64)
    block = make_block(members, levels_of(members[0].degrees), plan.priors, plan.shared, None)
    standard, held = hyper[..., : block.dimension].double(), 2 * block.harmonics + 1
    scales, orders = poses[:, :1].exp(), harmonic_orders(whole_harmonics(members[0], plan))
    if isinstance(block, Traces):
        mean, sd = block.conditional(standard, slice(held, None), torch.float32)
    else:
        details, fine = list(map(detail_of, members)), slice(held, len(orders))
        means = [m.placement.unposed(detail.mean)[fine] for m, detail in zip(members, details)]
        mean = torch.tensor(np.array(means))
        sd = torch.tensor(np.array([detail.sd[fine] for detail in details])) / scales
    noise = torch.view_as_complex(
        random.normal((*curves.shape[:2], sd.shape[-1], 2), torch.float32)
    )
    detail = pad(mean.to(torch.complex64) + sd.float() * noise, (held, 0))
    factors = pose_factors(poses, orders).to(torch.complex64)
    whole = place(detail, factors, torch.tensor([m.placement.mirrored for m in members]))
    whole += own_curves(curves[..., :held], chosen, members, len(orders) // 2)
    for member, own in zip(members, whole.unbind(1)):
        _add_unseen(own, member, plan, random)
    return whole, block.error_variances(standard).sqrt() * scales


def _add_unseen(curves: Tensor, member: Member, plan: Plan, random: Random) -> None:
    if member.trace is not None and member.trace.bias_sd:
        orders = harmonic_orders(curves.shape[-1] // 2)
        normal = -orders * curves.mean(0) * (2 * math.pi / member.trace.length)
        curves += member.trace.bias_sd * random.normal((len(curves), 1), torch.float32) * normal
    if member.gaps:
        curves += _widening(curves, member, plan, random)
    symmetry = plan.model.symmetry
    gaps = [(*gap, bool(symmetry or plan.frame)) for gap in member.gaps]
    if gaps and symmetry and plan.frame is None:
        gaps += [(*gap, False) for gap in unseen_anywhere(member, symmetry)]
    for start, width, informed in gaps:
        curves += _hidden_features(curves, start, width, informed, plan, random)


def _widening(curves: Tensor, member: Member, plan: Plan, random: Random) -> Tensor:
    """In its gaps a shape is as rough as where it was seen. And a population's guess there rests
    on a t that was fixed beforehand, so its error is made a Student t."""
    orders, sampled = harmonic_orders(curves.shape[-1] // 2), highest_harmonic(member.degrees[-1])
    mean, count = curves.mean(0), next_fast_len(2 * len(orders))
    inside = member.in_gap(np.arange(count) * (2 * math.pi / count)).astype(np.float32)
    taper = ndimage.uniform_filter1d(inside, max(1, count // (4 * sampled)) * 2 + 1, mode="wrap")
    window = torch.from_numpy((2 * taper - 1).clip(0))
    sds = mean.abs() * (orders.abs() > sampled) / math.sqrt(max(1 - inside.mean(), 0.1))
    noise = torch.view_as_complex(random.normal((*curves.shape, 2), torch.float32))
    change = trace(sds * noise, count).real * trace(-orders * mean, count).sgn()
    if plan.frame is not None:
        half = torch.full((len(curves), 1), plan.priors.gap_freedom / 2)
        change += (random.gamma(half, half).rsqrt().float() - 1) * trace(curves - mean, count)
    return torch.fft.fft(change * window, norm="forward")[:, orders]


def _hidden_features(
    curves: Tensor, start: float, width: float, informed: bool, plan: Plan, random: Random
) -> Tensor:
    """A gap may hide a lobe or a notch unlike any that was seen: a heavy-tailed deformation along
    the normal, in proportion to the gap's length, that vanishes with its slope at both ends."""
    orders = harmonic_orders(curves.shape[-1] // 2)
    count = max(GAP_SAMPLES, len(orders))  # fewer would alias into the fine harmonics
    share = (torch.arange(count) + 0.5) / count
    waves = turn((start + width * share)[:, None] * orders)
    velocity = waves @ (1j * orders * curves.mean(0))
    # Alone, a short gap may be the neck of a long lobe, so the height grows slower than the width.
    length = width if informed else math.sqrt(math.pi * width)
    modes = torch.arange(1, GAP_MODES + 1)[:, None]
    bumps = (math.pi * share).sin() * (math.pi * modes * share).sin()
    basis = (bumps * 1j * velocity) @ waves.conj() * (width * length / (2 * math.pi * count))
    heights = gap_heights(plan.priors, informed)
    weights, reach = (random.student(each, len(curves)) for each in heights)
    # Where the gap turns right round, as at a tip, nothing seen says how far out it runs.
    turning = -float((velocity[1:] / velocity[:-1]).angle().sum()) / math.pi
    outward = 1j * velocity.sum().sgn() * velocity.abs().mean() * (math.pi * share).sin() ** 2
    tip = outward @ waves.conj() * (width * length / (2 * math.pi * count))
    reach = turning * min(abs(turning), 1) * reach
    return weights.to(torch.complex64) @ basis + reach.float() * tip
