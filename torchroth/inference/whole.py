"""Whole curves from the chains' draws, which hold only what the chains need.

Given the hyperparameters, fine harmonics are independent Gaussians, and nothing else depends on
them. The same holds for what no data can show: the tracers' common bias, and a hidden corner.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchroth._util.linalg import turn
from torchroth.data.batch import Cloud
from torchroth.geometry import harmonic_orders
from torchroth.geometry.series import on_grid
from torchroth.inference.init.bridges import open_arc
from torchroth.inference.init.members import Member
from torchroth.inference.init.polygons import is_mostly_cut
from torchroth.inference.randomness import Random
from torchroth.inference.setup.assemble import detail_of, make_block
from torchroth.inference.setup.own_frame import own_curves
from torchroth.inference.setup.plan import Plan
from torchroth.inference.setup.points import is_too_precise
from torchroth.model.clouds import Clouds
from torchroth.model.levels import highest_harmonic, levels_of, resized
from torchroth.model.pose import place, pose_factors
from torchroth.model.traces import Traces
from torchroth.posterior.shapes import Fitted, ShapeDraws
from torchroth.registration.corners import hidden_corner

BATCH_VALUES = 500_000  # draws times shapes times harmonics
BATCH_SHAPES = 128
MOST_VERTICES = 300
LEAST_HARMONICS = 34  # of a shape whose own t runs unevenly in most draws
SPARE_HARMONICS = 12  # for that, beyond the chains'
BLUNT = 0.25  # of a gap's half width: a corner is rounded, so that normals fan out round it
DETAIL_REACH = 0.25  # in t: how far into a gap the shape's own detail at its ends still shows


def whole_harmonics(member: Member, plan: Plan) -> int:
    """How many its whole curves have."""
    sampled = highest_harmonic(member.degrees[-1])
    if member.is_closed_trace or (plan.model.degrees and not member.has_extents):
        return sampled
    if member.has_extents:
        sampled = max(sampled + SPARE_HARMONICS, LEAST_HARMONICS)
    return max(sampled, len(detail_of(member).mean) // 2)


def like_shapes(plan: Plan, indices: np.ndarray, draws: int) -> Iterator[np.ndarray]:
    """Batches for `shape_draws`, as places in `indices`."""
    kinds: dict[tuple, list[int]] = {}
    for row, index in enumerate(indices):
        member = plan.members[index]
        kinds.setdefault((whole_harmonics(member, plan), member.kind), []).append(row)
    for (count, _), places in sorted(kinds.items(), reverse=True):
        size = min(BATCH_SHAPES, max(1, BATCH_VALUES // (draws * (2 * count + 1))))
        yield from np.array_split(places, -(-len(places) // size))


def shape_draws(
    held: Tensor, hyper: Tensor, chosen: Tensor, indices: np.ndarray, plan: Plan, random: Random
) -> ShapeDraws:
    """From the chains' `(draws, shapes, ...)`, for these of the plan's shapes."""
    members = [plan.members[i] for i in indices]
    curves, errors = _whole_curves(held, hyper, chosen, members, plan, random)
    noise = errors.norm(dim=-1) if members[0].is_closed_trace else errors[..., 0]
    for member, own in zip(members, noise.unbind(1)):
        if member.trace is not None and member.gaps:  # the chains' is that of resampled points
            own[:] = math.hypot(member.trace.noise[0], member.trace.smooth_noise[0])
        elif member.has_extents and plan.frame is not None and is_too_precise(member):
            own[:] = member.pilot.noise
    concentration = None
    if members[0].cloud.normals.any():
        speeds = torch.tensor([member.pilot.speed for member in members])
        concentration = (0.25 * (speeds / errors[..., 1]) ** 2).float()
    shapes = [fitted(plan.members[i], plan.clouds[i]) for i in indices]
    return ShapeDraws(shapes, curves, held, chosen, noise, concentration)


def fitted(member: Member, cloud: Cloud) -> Fitted:
    pilot = member.pilot
    vertices = None
    if pilot.traced and not member.cloud.normals.any():
        rows = np.flatnonzero(pilot.inlier)
        rows = rows[:: -(-len(rows) // MOST_VERTICES)]
        vertices = member.cloud.points[rows], pilot.t[rows]
    return Fitted(
        centre=member.cloud.centre,
        size=member.cloud.size,
        points=len(member.cloud.points),
        outlier_share=0.0 if member.trace else float(1 - pilot.inlier.mean()),
        path=None if member.trace is None else member.trace.path,
        vertices=vertices,
        gaps=member.gaps,
        mostly_cut=bool(cloud.breaks) and not member.gaps and is_mostly_cut(cloud),
        has_landmarks=bool(member.cloud.landmarks),
        placements=member.placements,
        has_extents=member.has_extents,
    )


def _whole_curves(
    curves: Tensor, hyper: Tensor, chosen: Tensor, members: list[Member], plan: Plan, random: Random
) -> tuple[Tensor, Tensor]:
    """Their curves in their own frames, and their errors' sizes."""
    poses = torch.tensor([member.placement.pose for member in members], dtype=torch.float64)
    block = make_block(members, levels_of(members[0].degrees), plan.priors, plan.shared, None)
    standard, held = hyper[..., : block.dimension].double(), 2 * block.harmonics + 1
    scales, orders = poses[:, :1].exp(), harmonic_orders(whole_harmonics(members[0], plan))
    whole = own_curves(curves[..., :held], chosen, members, len(orders) // 2)
    if not members[0].has_extents:
        detail = pad(_fine_harmonics(block, standard, members, len(orders), random), (held, 0))
        factors = pose_factors(poses, orders).to(torch.complex64)
        whole += place(detail, factors, torch.tensor([m.placement.mirrored for m in members]))
    for member, own, slots in zip(members, whole.unbind(1), chosen.T):
        if member.has_extents and member.gaps and plan.frame is None and not plan.model.symmetry:
            own += _corners(own, slots, member, random)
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


def _corners(curves: Tensor, chosen: Tensor, member: Member, random: Random) -> Tensor:
    """`(draws, 2K + 1)` the corner that a lone shape's widest gap may hide. It leaves the gap's
    ends and their slopes alone, so the data say nothing of it, and its prior is its posterior."""
    start, width = member.gaps[0]
    orders = harmonic_orders(curves.shape[-1] // 2)
    middles = curves @ turn(orders * torch.tensor(start + width / 2).float())
    corner = hidden_corner(open_arc(member)[1], width * member.pilot.speed)
    count = 4 * len(orders)
    way = (torch.arange(count) * (2 * math.pi / count) - start) % (2 * math.pi) / width
    tent = (math.hypot(1, BLUNT) - ((2 * way - 1) ** 2 + BLUNT**2).sqrt()).clamp_min(0) ** 2
    peak = torch.fft.fft(tent / tent.max().clamp_min(1e-9), norm="forward")
    # A rival order of the points has its gap elsewhere.
    in_order = torch.tensor([one.reordered is None for one in member.placements])[chosen]
    heights = corner.heights(middles, random.uniform(chosen.shape, torch.float32))
    return heights.where(in_order, 0)[:, None] * peak[orders]


def _with_own_detail(curves: Tensor, member: Member, sampled: int, random: Random) -> Tensor:
    """A broken trace is the chains' `(draws, 2K + 1)` curve plus detail of its own. Where it was
    seen, the trace gives their sum. In a gap the detail has the spectrum that it has elsewhere,
    and joins on at both ends."""
    orders = harmonic_orders(curves.shape[-1] // 2)
    count = next_fast_len(3 * len(orders))
    mean, sd = (resized(torch.from_numpy(part), len(orders) // 2) for part in detail_of(member))
    seen = on_grid(mean.to(curves.dtype) + sd.float() * _normal(random, *curves.shape), count)
    t = np.arange(count) * (2 * math.pi / count)
    share = max(1 - member.in_gap(t).mean(), 0.1)
    spectrum = mean.abs().float() * (orders.abs() > sampled) / math.sqrt(share)
    detail = on_grid(spectrum * _normal(random, *curves.shape), count).real
    apart = on_grid(curves, count) + detail * on_grid(-orders * curves, count).sgn() - seen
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
