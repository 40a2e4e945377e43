"""Whole curves from the chains' draws, which hold only what the chains need.

Given the hyperparameters, fine harmonics are independent Gaussians, and nothing else depends on
them. The same holds for the tracers' common bias, which no data can show.
"""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchroth.analysis.bands import trace
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.members import Member
from torchroth.inference.randomness import Random
from torchroth.inference.setup.assemble import detail_of, make_block
from torchroth.inference.setup.own_frame import own_curves
from torchroth.inference.setup.plan import Plan
from torchroth.model.clouds import Clouds
from torchroth.model.levels import highest_harmonic, levels_of, resized
from torchroth.model.pose import place, pose_factors
from torchroth.model.traces import Traces

LEAST_HARMONICS = 34  # of a shape whose own t runs unevenly in most draws
SPARE_HARMONICS = 12  # for that, beyond the chains'
DETAIL_REACH = 0.25  # in t: how far into a gap the shape's own detail at its ends still shows


def whole_harmonics(member: Member, plan: Plan) -> int:
    """How many `whole_curves` gives it."""
    sampled = highest_harmonic(member.degrees[-1])
    if member.is_closed_trace or (plan.model.degrees and not member.has_extents):
        return sampled
    if member.has_extents:
        sampled = max(sampled + SPARE_HARMONICS, LEAST_HARMONICS)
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
    whole = own_curves(curves[..., :held], chosen, members, len(orders) // 2)
    if not members[0].has_extents:
        detail = pad(_fine_harmonics(block, standard, members, len(orders), random), (held, 0))
        factors = pose_factors(poses, orders).to(torch.complex64)
        whole += place(detail, factors, torch.tensor([m.placement.mirrored for m in members]))
    for member, own in zip(members, whole.unbind(1)):
        if member.has_extents and member.trace is not None:
            own[:] = _with_own_detail(own, member, block.harmonics, random)
        if member.trace is not None and member.trace.bias_sd:
            normal = -orders * own.mean(0) * (2 * math.pi / member.trace.length)
            own += member.trace.bias_sd * random.normal((len(own), 1), torch.float32) * normal
        if member.gaps and plan.widen_gaps is not None:
            plan.widen_gaps(own, member, plan, random)
    return whole, block.error_variances(standard).sqrt() * scales


def _fine_harmonics(
    block: Traces | Clouds, standard: Tensor, members: list[Member], size: int, random: Random
) -> Tensor:
    """Those past the chains', in the frame of each one's first placement."""
    fine = slice(2 * block.harmonics + 1, size)
    if isinstance(block, Traces):
        mean, sd = block.conditional(standard, fine, torch.float32)
    else:
        each = [(member.placement, detail_of(member)) for member in members]
        mean = torch.tensor(np.array([at.unposed(own.mean)[fine] for at, own in each]))
        sd = torch.tensor(np.array([own.sd[fine] / math.exp(at.pose[0]) for at, own in each]))
    return mean.to(torch.complex64) + sd.float() * _normal(
        random, *standard.shape[:2], sd.shape[-1]
    )


def _with_own_detail(curves: Tensor, member: Member, sampled: int, random: Random) -> Tensor:
    """A broken trace is the chains' `(draws, 2K + 1)` curve plus detail of its own. Where it was
    seen, the trace gives their sum. In a gap the detail has the spectrum that it has elsewhere,
    and joins on at both ends."""
    orders = harmonic_orders(curves.shape[-1] // 2)
    count = next_fast_len(3 * len(orders))
    mean, sd = (resized(torch.from_numpy(part), len(orders) // 2) for part in detail_of(member))
    seen = trace(mean.to(curves.dtype) + sd.float() * _normal(random, *curves.shape), count)
    t = np.arange(count) * (2 * math.pi / count)
    share = max(1 - member.in_gap(t).mean(), 0.1)
    spectrum = mean.abs().float() * (orders.abs() > sampled) / math.sqrt(share)
    detail = trace(spectrum * _normal(random, *curves.shape), count).real
    apart = trace(curves, count) + detail * trace(-orders * curves, count).sgn() - seen
    for start, width in member.gaps:
        first, last = (round(end * count / (2 * math.pi)) for end in (start, start + width))
        way = torch.linspace(0, 1, last - first + 1)
        fading = (1 - way) * (-((way * width / DETAIL_REACH) ** 2)).exp()
        nodes = torch.arange(first, last + 1) % count
        inside = apart[:, nodes]
        seen[:, nodes] += inside - inside[:, :1] * fading - inside[:, -1:] * fading.flip(0)
    return torch.fft.fft(seen, norm="forward")[:, orders]


def _normal(random: Random, *shape: int) -> Tensor:
    return torch.view_as_complex(random.normal((*shape, 2), torch.float32))
