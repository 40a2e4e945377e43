"""From members to blocks of tensors, in the frame in which they are sampled."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import pad_rows
from torchroth.inference.init.clouds import on_curve
from torchroth.inference.init.members import Member
from torchroth.inference.setup.own_frame import own_estimate
from torchroth.inference.setup.points import (
    WILD_ANGLE,
    angle_errors,
    cloud_noise,
    error_prior,
    own_points,
    placed_points,
)
from torchroth.model.block import Rivals
from torchroth.model.clouds import Clouds, SymmetricClouds
from torchroth.model.levels import Levels, highest_harmonic
from torchroth.model.priors import Priors
from torchroth.model.symmetry import asymmetric_parts
from torchroth.model.traces import Traces
from torchroth.posterior.placement import Placement

HELD_HARMONICS = 24  # of a lone trace; finer ones are drawn only for its summaries
BLOCK_SHAPES = {"cpu": (1024, 32), "cuda": (200_000, 8192)}  # the most traces, and clouds
FEWEST_SHARED = 256  # traces in a block that is worth a thread, of which there may be `BLOCKS`
BLOCKS = 8


class Detail(NamedTuple):
    """The harmonics of a cloud or an open trace, of which those past the sampled ones are held
    at this Gaussian."""

    mean: np.ndarray
    sd: np.ndarray


def bucket(members: list[Member], device: torch.device, small: bool) -> list[list[int]]:
    """Indices of shapes of one kind and degree, a list for each block. Blocks of traces are as
    `small` as those of clouds if each trace needs a matrix too."""
    kinds: dict[tuple, list[int]] = {}
    for i, member in enumerate(members):
        kinds.setdefault(member.kind, []).append(i)
    traces, clouds = BLOCK_SHAPES.get(device.type, BLOCK_SHAPES["cpu"])
    if device.type == "cpu":
        traces = min(traces, max(FEWEST_SHARED, len(members) // BLOCKS))
    return [
        part.tolist()
        for (traced, *_), indices in sorted(kinds.items())
        for size in [traces if traced and not small else clouds]
        for part in np.array_split(indices, -(-len(indices) // size))
    ]


def made_symmetric(block: Traces | Clouds, symmetry: Mapping[str, Any] | None) -> Traces | Clouds:
    """A closed trace needs no help from its other side."""
    if symmetry is None or isinstance(block, Traces):
        return block
    parts = asymmetric_parts(block.harmonics, symmetry).to(block.t.device)
    return SymmetricClouds(
        **{f.name: getattr(block, f.name) for f in fields(block)}, asymmetric=parts
    )


def detail_of(member: Member) -> Detail:
    if member.trace is None:
        pilot = member.pilot
        return Detail(pilot.curve, np.sqrt(np.r_[0, pilot.variances * (1 - pilot.resolved)]))
    harmonics = highest_harmonic(member.trace.degree())
    kept, noise = member.trace.wiener(harmonics)
    return Detail(kept * member.trace.coefficients(harmonics), np.sqrt(kept * noise))


def make_block(
    members: list[Member],
    levels: Levels,
    priors: Priors,
    shared: int | None,
    design: Tensor | None,
    slot: int = 0,
) -> Traces | Clouds:
    """`shared` is the population's number of harmonics, if there is one. `slot` picks among the
    members' placements."""
    device = levels.orders.device
    placed = [(member, member.candidate(slot)) for member in members]
    if members[0].is_closed_trace:
        each = zip(*(_trace_parts(*pair, levels.harmonics, shared) for pair in placed))
        prior, observed, spectra = (torch.tensor(np.array(part), device=device) for part in each)
        # A member's few own harmonics could not tell its vertices' noise from its finest level.
        prior[:, 1, 0] *= shared is None
        held = min(levels.harmonics, HELD_HARMONICS) if shared is None else shared
        return Traces(
            levels, priors, held, prior, design, observed, levels.band_sums(spectra) / levels.sizes
        )

    def parts(member: Member, placement: Placement) -> tuple[np.ndarray, ...]:
        if not member.has_extents:
            return _cloud_parts(member, placement, levels.harmonics, priors)
        points = own_points(member, levels.harmonics, priors, shared is not None)
        return placed_points(member, points, placement, priors)

    errors, t, *rows, tangents = zip(*(parts(*pair) for pair in placed))
    padded = (pad_rows([row.T for row in part]).mT.contiguous().to(device) for part in rows)
    seen, present, slides = padded
    return Clouds(
        levels,
        priors,
        levels.harmonics,
        torch.tensor(np.array(errors), device=device),
        design,
        pad_rows(t).to(device),
        seen,
        present,
        slides,
        pad_rows(tangents).to(device),
    )


def with_rivals(
    block: Traces | Clouds, members: list[Member], shared: int | None
) -> Traces | Clouds:
    """The block, with its members' other placements if they have any."""
    slots = range(max(len(member.placements) for member in members))
    if len(slots) == 1:
        return block
    given = members, block.levels, block.priors, shared, block.design
    blocks = [block]
    for slot in slots[1:]:
        other = make_block(*given, slot)
        data = {f.name: getattr(other, f.name) for f in fields(other) if not f.kw_only}
        blocks.append(replace(block, **data))
    each = [[member.candidate(slot) for slot in slots] for member in members]
    exists = np.array([[slot < len(member.placements) for slot in slots] for member in members])
    log_prior = np.where(exists, [[one.log_prior for one in row] for row in each], -np.inf)
    # The root flattens them, so that chains start further apart than the posterior is wide.
    starts = exists * np.sqrt([[one.probability for one in row] for row in each])
    estimates = np.zeros((len(members), len(slots), 2 * block.harmonics + 1), complex)
    for index, (member, row) in enumerate(zip(members, each)):
        # Other extents give another outline, which the convergence monitor must see.
        if not member.has_extents:
            own = own_estimate(member)
            estimates[index] = [one.aligned(own, block.harmonics) for one in row]
    parts = log_prior, starts / starts.sum(-1, keepdims=True), estimates - estimates[:, :1]
    tensors = (torch.tensor(part, device=block.error_prior.device) for part in parts)
    return replace(block, rivals=Rivals(tuple(blocks), *tensors))


def _trace_parts(
    member: Member, placement: Placement, harmonics: int, shared: int | None
) -> tuple[np.ndarray, ...]:
    """Only the shared harmonics are warped. The shape's own stay by arc length, along which its
    errors are stationary."""
    trace = member.trace
    assert trace is not None
    log_scale = placement.pose[0]
    sizes, sds = np.array([trace.noise, trace.smooth_noise]).T
    spectra = trace.error_spectra(harmonics) * np.array([[1], [1], [math.exp(-2 * log_scale)]])
    observed = placement.unposed(trace.coefficients(harmonics))
    if placement.warp is not None and shared is not None:
        observed[: 2 * shared + 1] = placement.aligned(own_estimate(member), shared)
    return np.array([np.log(sizes) - log_scale, sds]), observed, spectra


def _cloud_parts(
    member: Member, placement: Placement, harmonics: int, priors: Priors
) -> tuple[np.ndarray, ...]:
    """Detail that the sampled harmonics cannot hold is fixed at the pilot fit's, and taken off."""
    cloud = member.cloud
    pilot = member.pilot
    log_scale = placement.pose[0]
    if member.trace is None:
        own_t = pilot.t[pilot.inlier]
        misses = cloud.points[pilot.inlier] - on_curve(pilot.curve, own_t)
        normals = cloud.normals[pilot.inlier]
        noise = cloud_noise(member, priors)
    else:
        # So many independent points, with this noise, say what the trace does of each harmonic.
        count = 6 * harmonics + 6
        own_t = _seen_t(member.trace.seen, placement, count)
        misses = normals = 0j * own_t
        noise = math.sqrt(count * member.trace.wiener(harmonics)[1].mean()), 0.0
    t = placement.population_t(own_t)
    coarse = placement.aligned(own_estimate(member), harmonics)
    velocity = on_curve(placement.aligned(pilot.curve, len(pilot.curve) // 2), t, 1)
    seen = [on_curve(coarse, t) + placement.unposed_points(misses)]
    present = [np.ones(len(t))]
    if cloud.normals.any():
        error = angle_errors(member, own_t, normals)
        seen.append(on_curve(coarse, t, 1) + 1j * placement.direction * error * velocity)
        present.append((normals != 0) & (np.abs(error) < WILD_ANGLE))
    start, width = member.gaps[0] if member.gaps else (0.0, 0.0)
    way = (own_t - start - width / 2) % (2 * math.pi) / math.pi - 1
    scale = math.exp(log_scale)
    sd = pilot.noise if noise[1] else max(noise[0], priors.noise_floor * scale)
    slides = priors.gap_slide * width * scale / sd * velocity * np.stack([0.5 + 0 * way, way])
    sizes, sds = np.array([noise, priors.angle_noise]).T
    sizes[1] *= pilot.speed  # an angle's error moves the hodograph in proportion to its length
    prior = error_prior(sizes, sds, log_scale, priors)
    return prior, t, np.array(seen), np.array(present, float), slides, np.sign(velocity)


def _seen_t(seen: np.ndarray, placement: Placement, count: int) -> np.ndarray:
    """Of `count` nodes of a trace, evenly spaced in the population's t, those that were seen."""
    index = np.arange(count) * len(seen) // count
    if placement.warp is not None:
        own_t = placement.own_t(2 * math.pi * np.arange(count) / count)
        index = (own_t * len(seen) / (2 * math.pi)).round().astype(int) % len(seen)
    return 2 * math.pi * index[seen[index]] / len(seen)
