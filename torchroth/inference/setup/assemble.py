"""From members to blocks of tensors, in the frame in which they are sampled."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import pad_rows
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.clouds import on_curve
from torchroth.inference.init.members import Member
from torchroth.model.clouds import Clouds, SymmetricClouds
from torchroth.model.levels import Levels, highest_harmonic
from torchroth.model.priors import Priors
from torchroth.model.symmetry import asymmetric_parts
from torchroth.model.traces import Traces

HELD_HARMONICS = 24  # of a lone trace; finer ones are drawn only for its summaries
BLOCK_SHAPES = {"cpu": (1024, 32), "cuda": (200_000, 8192)}  # the most traces, and clouds
FEWEST_SHARED = 256  # traces in a block that is worth a thread, of which there may be `BLOCKS`
BLOCKS = 8
WILD_ANGLE = 0.8  # radians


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


def aligned(member: Member, curve: np.ndarray) -> np.ndarray:
    """A curve of the member's own frame, in the population's."""
    log_scale, rotation, phase = member.pose
    orders = harmonic_orders(len(curve) // 2).numpy()
    moved = curve * np.exp(-log_scale - 1j * (rotation + orders * phase))
    return moved.conj() if member.mirrored else moved


def detail_of(member: Member) -> Detail:
    if member.trace is None:
        pilot = member.pilot
        return Detail(pilot.curve, np.sqrt(np.r_[0, pilot.variances * (1 - pilot.resolved)]))
    harmonics = highest_harmonic(member.trace.degree())
    kept, noise = member.trace.wiener(harmonics)
    return Detail(kept * member.trace.coefficients(harmonics), np.sqrt(kept * noise))


def make_block(
    members: list[Member], levels: Levels, priors: Priors, shared: int | None, design: Tensor | None
) -> Traces | Clouds:
    """`shared` is the population's number of harmonics, if there is one."""
    device = levels.orders.device
    if members[0].is_closed_trace:
        each = zip(*(_trace_parts(member, levels.harmonics) for member in members))
        prior, observed, spectra = (torch.tensor(np.array(part), device=device) for part in each)
        # A member's few own harmonics could not tell its vertices' noise from its finest level.
        prior[:, 1, 0] *= shared is None
        held = min(levels.harmonics, HELD_HARMONICS) if shared is None else shared
        return Traces(
            levels, priors, held, prior, design, observed, levels.band_sums(spectra) / levels.sizes
        )
    prior, t, *rows, tangents = zip(*(_cloud_parts(m, levels.harmonics, priors) for m in members))
    padded = (pad_rows([row.T for row in part]).mT.contiguous().to(device) for part in rows)
    error_prior = torch.tensor(np.array(prior), device=device)
    seen, present, slides = padded
    return Clouds(
        levels,
        priors,
        levels.harmonics,
        error_prior,
        design,
        pad_rows(t).to(device),
        seen,
        present,
        slides,
        pad_rows(tangents).to(device),
    )


def _trace_parts(member: Member, harmonics: int) -> tuple[np.ndarray, ...]:
    trace, log_scale = member.trace, member.pose[0]
    assert trace is not None
    sizes, sds = np.array([trace.noise, trace.smooth_noise]).T
    spectra = trace.error_spectra(harmonics) * np.array([[1], [1], [math.exp(-2 * log_scale)]])
    return (
        np.array([np.log(sizes) - log_scale, sds]),
        aligned(member, trace.coefficients(harmonics)),
        spectra,
    )


def _cloud_parts(member: Member, harmonics: int, priors: Priors) -> tuple[np.ndarray, ...]:
    cloud, pilot, (log_scale, rotation, phase) = member.cloud, member.pilot, member.pose
    detail, coarse = detail_of(member).mean.copy(), slice(2 * harmonics + 1)
    if member.trace is None:
        t, noise = pilot.t[pilot.inlier], priors.noise
        detail[coarse] = 0
        points, normals = (
            cloud.points[pilot.inlier] - on_curve(detail, t),
            cloud.normals[pilot.inlier],
        )
        if cloud.noise:
            noise = cloud.noise, 0.0 if cloud.noise_is_exact else (2 * len(t)) ** -0.5
    else:
        # So many independent points, with this noise, say what the trace does of each harmonic.
        count, trace = 6 * harmonics + 6, member.trace
        index = (np.arange(count) * len(trace.seen)) // count
        t = 2 * math.pi * index[trace.seen[index]] / len(trace.seen)
        points, normals = on_curve(trace.coefficients(harmonics), t), 0j * t
        noise = math.sqrt(count * trace.wiener(harmonics)[1].mean()), 0.0
    velocity = on_curve(pilot.curve, t, 1)
    seen, present = [points], [np.ones(len(t))]
    if cloud.normals.any():
        error = np.angle((1j * normals / velocity) ** 2) / 2
        seen.append(velocity * (1 + 1j * error) - on_curve(detail, t, 1))
        present.append((normals != 0) & (np.abs(error) < WILD_ANGLE))
    start, width = member.gaps[0] if member.gaps else (0.0, 0.0)
    way = (t - start - width / 2) % (2 * math.pi) / math.pi - 1
    sd = pilot.noise if noise[1] else max(noise[0], priors.noise_floor * math.exp(log_scale))
    slides = priors.gap_slide * width / sd * velocity * np.stack([0.5 + 0 * way, way])
    values, sign = np.array(seen) * np.exp(-log_scale - 1j * rotation), 1 - 2 * member.mirrored
    slides = slides * np.exp(-1j * rotation)
    if member.mirrored:
        values, slides = values.conj() * np.array([[1], [-1]])[: len(values)], slides.conj()
    tangents = np.sign(velocity) * np.exp(-1j * rotation)
    tangents = tangents.conj() if member.mirrored else tangents
    sizes, sds = np.array([noise, priors.angle_noise]).T
    sizes[1] *= pilot.speed  # an angle's error moves the hodograph in proportion to its length
    if not sds[0]:  # a known noise already holds the floor
        sizes[0] = math.sqrt(
            max(sizes[0] ** 2 - (priors.noise_floor * math.exp(log_scale)) ** 2, 1e-12)
        )
    prior = np.array([np.log(sizes) - log_scale, sds])
    return prior, sign * (t + phase), values, np.array(present, float), slides, tangents
