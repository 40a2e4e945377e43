"""The placements of a lone shape that is broken or sparse: how long its empty stretches are, and
in which order its points lie."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchroth._util.linalg import cholesky, colour, half_log_det, times, turn, whiten
from torchroth._util.threads import in_parallel
from torchroth.geometry import harmonic_orders
from torchroth.geometry.series import on_grid
from torchroth.inference.init.clouds import FEW_POINTS, richest_degrees
from torchroth.inference.init.members import Member
from torchroth.inference.init.ordering import parametrised
from torchroth.inference.init.pilot_fit import Guess, PilotFit, refine
from torchroth.inference.init.standardise import evenly
from torchroth.inference.init.symmetry import unseen_anywhere
from torchroth.inference.setup.points import fine_power
from torchroth.model.levels import levels_of
from torchroth.model.priors import level_scales
from torchroth.posterior.placement import WARP_NODES, Placement
from torchroth.registration.orderings import rival_tours
from torchroth.registration.quadrature import even_normals, thinned
from torchroth.settings import Model

NODES = np.linspace(0, 2 * math.pi, WARP_NODES + 1)
FEWEST_WITH_OUTLIERS = 20
PROPOSALS = 64
MOST_PLACEMENTS = 14
LOG_STRETCH = 0.2, 0.55  # the proposal's mean and sd, for the log of a stretch over its pilot's
MOST_STRETCHES = 3
# t is arc length, but the harmonics' prior would let a curve idle or loop through a stretch that
# is too long for it. This weighs the variance of its log speed: a short gap's double costs 2 nats.
EVENNESS = 20.0
WIDE = 0.5  # in t: between closer points, the arc is as long as the pilot fit has it
MOST_UNSEEN = 0.85  # of the outline, in one stretch
AXIS_STEP = 0.015  # radians, about the sd of an axis through a hundred points
AXIS_STEPS = (0, -1, 1, -2, 2, -3, 3, -4, 4)
SCREENING_POINTS = 48
SCREENING_DEGREES = (1, 2, 8, 32)
SCREENING_NOISE = 0.015  # in radii, at least
DETAIL_WEIGHT = 3.0  # as neighbouring points share it
SCREENING_ROUGHNESS = (-1.0, 0.0, 1.0, 2.0)  # logs of multiples of the prior's finer scales


class Extents(NamedTuple):
    """Proposals for one ordering.

    Attributes:
        t: `(proposals, WARP_NODES + 1)` the curve's t at evenly spaced t of the pilot's.
        log_weight: The prior's density over the proposal's.
    """

    t: np.ndarray
    log_weight: np.ndarray


class Candidate(NamedTuple):
    """`t` is a row of `Extents.t`. Logs are of its weight, and roughly of its posterior density."""

    t: np.ndarray
    reordered: np.ndarray | None
    log_prior: float
    log_posterior: float
    log_density: float


def with_lone_placements(members: list[Member], model: Model, sparse: bool) -> list[Member]:
    """Those of the broken shapes, and if `sparse`, of the sparse ones too."""
    members = list(map(_with_all_points, members))
    rows = [i for i, member in enumerate(members) if member.gaps or (sparse and _is_sparse(member))]
    some = [members[i] for i in rows]
    guesses = in_parallel(lambda member: _rival_guesses(member, model), some)
    pilots = iter(refine([guess for own in guesses for guess in own], model.priors, even=True))
    rivals = [[next(pilots) for _ in own] for own in guesses]
    placed = dict(zip(rows, in_parallel(partial(_placed, model=model), some, rivals)))
    return [placed.get(i, member) for i, member in enumerate(members)]


def _is_sparse(member: Member) -> bool:
    """Edge points of a picture are few only because the object is small."""
    cloud = member.cloud
    return member.trace is None and len(cloud.points) < FEW_POINTS and not cloud.normals.any()


def _with_all_points(member: Member) -> Member:
    """So few points cannot tell an outlier from the tip of a lobe."""
    if not _is_sparse(member) or len(member.cloud.points) >= FEWEST_WITH_OUTLIERS:
        return member
    return replace(member, pilot=replace(member.pilot, inlier=np.ones_like(member.pilot.inlier)))


def _rival_guesses(member: Member, model: Model) -> list[Guess]:
    """A symmetry's axis was found for the pilot's own order."""
    if not _is_sparse(member) or member.pilot.traced or model.symmetry:
        return []
    points = member.cloud.points[member.pilot.inlier]
    guesses = []
    for tour in rival_tours(points, member.pilot.t[member.pilot.inlier].argsort()):
        order = parametrised(points, tour, traced=False)
        t = order.t[order.rows.argsort()]
        guesses.append(Guess(points, t, richest_degrees(member.cloud), False, None, False))
    return guesses


def _placed(member: Member, rivals: list[PilotFit], model: Model) -> Member:
    stretches = _stretches(member, member.pilot, model)
    if not stretches and not rivals:
        mirrored = model.symmetry and model.symmetry["mirror"] and member.gaps
        return _with_rival_axes(member) if mirrored else member
    candidates = [
        one for pilot in (member.pilot, *rivals) for one in _candidates(member, pilot, model)
    ]
    logs = np.array([one.log_posterior for one in candidates])
    rows, inclusion = thinned(logs, MOST_PLACEMENTS)
    weights = np.exp(logs[rows] - logs.max()) / inclusion
    placements = []
    # The first is the likeliest, as chains start from its noise and scales.
    for place in np.argsort([-candidates[row].log_density for row in rows]):
        one = candidates[rows[place]]
        placement = Placement(
            member.placement.pose,
            warp=(np.interp(NODES, one.t, NODES) - NODES)[:-1],
            log_prior=one.log_prior - math.log(inclusion[place]),
            probability=weights[place] / weights.sum(),
            reordered=one.reordered,
        )
        placements.append(placement)
    return replace(member, placements=tuple(placements), has_extents=True)


def _candidates(member: Member, pilot: PilotFit, model: Model) -> Iterator[Candidate]:
    """In the order of its own pilot fit, or of a rival's."""
    kept = member.pilot.inlier
    points = member.cloud.points[kept]
    phase = member.placement.pose[2]
    own_t = member.pilot.t[kept]
    reordered = None
    shift = 0.0
    if pilot is not member.pilot:
        shift = float(np.angle(np.exp(1j * (own_t - pilot.t)).sum()))
        own_t = reordered = pilot.t + shift
    stretches = [(at + shift + phase, width) for at, width in _stretches(member, pilot, model)]
    extents = _extents(stretches, tied=bool(model.symmetry))
    t = np.array([np.interp((own_t + phase) % NODES[-1], NODES, row) for row in extents.t])
    evidence, unevenness = _screened(points, t, member, model)
    # Points lie uniformly by arc length, so each ordering's density falls with its length.
    log_prior = -len(points) * math.log(pilot.speed) - EVENNESS * unevenness
    for row, weight, prior, fit in zip(extents.t, extents.log_weight, log_prior, evidence):
        yield Candidate(row, reordered, weight + prior, weight + prior + fit, prior + fit)


def _with_rival_axes(member: Member) -> Member:
    """Its gap is filled from its other side, and so moves by twice any error in the axis."""
    log_scale, rotation, phase = member.placement.pose
    weights = np.exp(-((np.array(AXIS_STEPS) / 2) ** 2) / 2)
    placements = (
        Placement((log_scale, rotation + turn, phase + turn), probability=probability)
        for turn, probability in zip(AXIS_STEP * np.array(AXIS_STEPS), weights / weights.sum())
    )
    return replace(member, placements=tuple(placements))


def _stretches(member: Member, pilot: PilotFit, model: Model) -> list[tuple[float, float]]:
    """The start and width in t of those whose length the points leave open."""
    if model.symmetry:
        hidden = unseen_anywhere(member, model.symmetry) if member.gaps else []
        return [(start, width) for start, width in hidden if width > WIDE]
    if not _is_sparse(member):
        return list(member.gaps[:MOST_STRETCHES])
    t = np.sort(pilot.t[pilot.inlier])
    widths = np.diff(t, append=t[0] + 2 * math.pi)
    return [(t[i], widths[i]) for i in np.argsort(-widths)[:MOST_STRETCHES] if widths[i] > WIDE]


def _extents(stretches: list[tuple[float, float]], tied: bool) -> Extents:
    """The prior is uniform in the stretches' shares of the outline. Symmetric copies are `tied`."""
    if not stretches:
        return Extents(NODES[None], np.zeros(1))
    middles = (NODES[1:] + NODES[:-1]) / 2
    inside = np.array([(middles - start) % NODES[-1] < width for start, width in stretches])
    if tied:
        inside = inside.max(0, keepdims=True)
    normals = even_normals(PROPOSALS, len(inside))
    paces = np.exp((LOG_STRETCH[0] + LOG_STRETCH[1] * normals) @ inside)
    paces /= paces.sum(-1, keepdims=True)
    shares = paces @ inside.T + 1e-9
    rest = 1 - shares.sum(-1)
    log_weight = np.log(shares).sum(-1) + np.log(rest.clip(1e-9)) + (normals**2).sum(-1) / 2
    possible = shares.max(-1) <= max(MOST_UNSEEN, shares.max(-1).min())
    log_weight = log_weight[possible] - np.logaddexp.reduce(log_weight[possible])
    t = np.pad(paces[possible].cumsum(-1), ((0, 0), (1, 0))) * NODES[-1]
    return Extents(t, log_weight)


def _screened(
    points: np.ndarray, t: np.ndarray, member: Member, model: Model
) -> tuple[np.ndarray, np.ndarray]:
    """For `(proposals, points)` t: roughly `Clouds.marginal`, which only picks the candidates, and
    the variance of the expected curve's log speed."""
    rows = member.pilot.t[member.pilot.inlier].argsort()[evenly(len(points), SCREENING_POINTS)]
    levels = levels_of(SCREENING_DEGREES)
    logs = level_scales(model.priors, SCREENING_DEGREES).loc
    logs = logs + torch.tensor(SCREENING_ROUGHNESS)[:, None] * torch.linspace(0, 1, len(levels))
    prior = levels.each((2 * logs).exp() @ levels.spectra)
    prior[:, 0] = model.priors.centre_sd**2
    # Detail that these harmonics cannot hold must not favour the extents that give it more of them.
    detail = DETAIL_WEIGHT * math.sqrt(fine_power(member, levels.harmonics))
    noise = max(member.pilot.noise, SCREENING_NOISE, detail)
    waves = turn(torch.from_numpy(t[:, rows, None]) * harmonic_orders(levels.harmonics)) / noise
    factor = cholesky((waves.mH @ waves)[:, None] + torch.diag_embed(1 / prior))
    score = times(waves.mH, torch.from_numpy(points[rows].astype(complex)) / noise)
    white = whiten(factor, score[:, None])
    logs = (white.abs() ** 2).sum(-1) / 2 - half_log_det(factor) - prior.log().sum(-1) / 2
    curves = (logs.softmax(-1)[..., None] * colour(factor, white)).sum(1)
    speeds = on_grid(curves, WARP_NODES, derivative=1).abs()
    return logs.logsumexp(-1).numpy(), speeds.log().var(-1).numpy()
