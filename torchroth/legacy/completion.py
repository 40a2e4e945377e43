"""What the run of a format 2 checkpoint adds to the draws of a shape with a gap.

Its chains hold one length for each gap, so without these its bands there would be far too narrow.
"""

import math

import numpy as np
import pyro.distributions as dist
import torch
from scipy import ndimage
from scipy.fft import next_fast_len
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth.analysis.bands import trace
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.members import Member
from torchroth.inference.init.symmetry import unseen_anywhere
from torchroth.inference.randomness import Random
from torchroth.inference.setup.plan import Plan
from torchroth.model.levels import highest_harmonic
from torchroth.priors import Priors

GAP_SAMPLES = 64
GAP_MODES = 3


def widen_gaps(curves: Tensor, member: Member, plan: Plan, random: Random) -> None:
    """In place, on `(draws, 2K + 1)`."""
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
    heights = _gap_heights(plan.priors, informed)
    weights, reach = (_student(each, len(curves), random) for each in heights)
    # Where the gap turns right round, as at a tip, nothing seen says how far out it runs.
    turning = -float((velocity[1:] / velocity[:-1]).angle().sum()) / math.pi
    outward = 1j * velocity.sum().sgn() * velocity.abs().mean() * (math.pi * share).sin() ** 2
    tip = outward @ waves.conj() * (width * length / (2 * math.pi * count))
    reach = turning * min(abs(turning), 1) * reach
    return weights.to(torch.complex64) @ basis + reach.float() * tip


def _gap_heights(
    priors: Priors, informed: bool
) -> tuple[dist.MultivariateStudentT, dist.MultivariateStudentT]:
    """Of what a gap may hide, as shares of its length: lobes of `GAP_MODES` widths, and how much
    further out it runs if it turns right round. They are lower if other evidence is `informed`."""
    feature = priors.member_gap_feature if informed else priors.gap_feature
    tip = priors.member_gap_tip if informed else priors.gap_tip
    lobes = (feature + 1e-12) / torch.arange(1, GAP_MODES + 1).double()
    lean = torch.tensor([0 if informed else priors.gap_lean * tip], dtype=torch.float64)
    return (
        dist.MultivariateStudentT(priors.gap_freedom, 0 * lobes, lobes.diag()),
        dist.MultivariateStudentT(priors.gap_freedom, lean, lean.new_full((1, 1), tip + 1e-12)),
    )


def _student(law: dist.MultivariateStudentT, count: int, random: Random) -> Tensor:
    half = (law.df / 2).expand(count, 1)
    normal = random.normal((count, len(law.loc))) @ law.scale_tril.T
    return law.loc + normal * random.gamma(half, half).rsqrt()
