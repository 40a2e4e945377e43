"""Whole curves from the chains' draws, which hold only what the chains need.

Given the hyperparameters, fine harmonics are independent Gaussians, and nothing else depends on
them. The same holds for what no data can show: the tracers' common bias, and features in a gap.
"""

import math

import torch
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.members import Member
from torchroth.inference.init.symmetry import unseen_anywhere
from torchroth.inference.randomness import Random
from torchroth.inference.setup.assemble import aligned, detail_of, make_block
from torchroth.inference.setup.plan import Plan
from torchroth.model.levels import levels_of
from torchroth.model.pose import place, pose_factors
from torchroth.model.priors import GAP_MODES, gap_heights
from torchroth.model.traces import Traces

GAP_SAMPLES = 64


def whole_curves(
    curves: Tensor, hyper: Tensor, member: Member, plan: Plan, random: Random
) -> tuple[Tensor, Tensor]:
    """From one shape's `(draws, ...)`: its curves in its own frame, and its errors' sizes."""
    scale = math.exp(member.pose[0])
    block = make_block([member], levels_of(member.degrees), plan.priors, plan.shared, None)
    standard, held = hyper[:, None, : block.dimension].double(), 2 * block.harmonics + 1
    errors = block.error_variances(standard)[:, 0].sqrt() * scale
    if isinstance(block, Traces):
        mean, sd = (x[:, 0, held:] for x in block.conditional(standard, block.levels.harmonics))
    else:
        detail = detail_of(member)
        fine = slice(held, held if plan.model.degrees else None)
        mean = torch.from_numpy(aligned(member, detail.mean)[fine])
        sd = torch.from_numpy(detail.sd[fine] / scale)
    noise = torch.view_as_complex(random.normal((len(curves), mean.shape[-1], 2), torch.float32))
    whole = torch.cat([curves[:, :held], mean.to(torch.complex64) + sd.float() * noise], -1)
    orders = harmonic_orders(whole.shape[-1] // 2)
    factors = pose_factors(torch.tensor(member.pose, dtype=torch.float64), orders).to(
        torch.complex64
    )
    whole = place(whole, factors, torch.tensor(member.mirrored))
    if member.trace is not None and member.trace.bias_sd:
        normal = -orders * whole.mean(0) * (2 * math.pi / member.trace.length)
        whole += member.trace.bias_sd * random.normal((len(whole), 1), torch.float32) * normal
    symmetry = plan.model.symmetry
    gaps = [(*gap, bool(symmetry or plan.frame)) for gap in member.gaps]
    if gaps and symmetry and plan.frame is None:
        gaps += [(*gap, False) for gap in unseen_anywhere(member, symmetry)]
    for start, width, informed in gaps:
        whole += _hidden_features(whole, start, width, informed, plan, random)
    return whole, errors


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
