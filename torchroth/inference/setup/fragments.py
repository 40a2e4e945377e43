"""The placements of a population's broken members: where each sits, and how much of it is lost."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import as_real, cholesky, half_log_det, turn, whiten
from torchroth.geometry.polygons import arc_shares
from torchroth.inference.init.bridges import open_arc, rebridged
from torchroth.inference.init.members import Member
from torchroth.inference.setup.assemble import make_block
from torchroth.inference.setup.frame import Frame, aligned_pilots
from torchroth.inference.setup.landmarks import NO_LANDMARKS, feet
from torchroth.inference.setup.points import fine_power
from torchroth.model.clouds import Clouds
from torchroth.model.levels import levels_of
from torchroth.model.population import tangent_space
from torchroth.model.predictive import spectrum_of
from torchroth.posterior.placement import WARP_NODES, Placement
from torchroth.registration.fragments import (
    MISFIT,
    SAMPLES,
    FragmentFits,
    FragmentFitter,
    Fragments,
)
from torchroth.registration.quadrature import thinned
from torchroth.settings import Model

FEWEST_WHOLE = 5  # with fewer, the broken members' pilot fits count too
PRIOR_SHAPES = 10.0  # the weight of a covariance with independent harmonics
LEAST_SD = 0.005  # in radii, of a first harmonic; it falls with the order
LEAST_LANDMARK_SD = 0.1  # in t
MOST_PLACEMENTS = 12
PART = 32


class MemberDensity(NamedTuple):
    """A Gaussian for members' curves, less their pose: a complex mean, and a real covariance."""

    mean: Tensor
    covariance: Tensor

    def precision(self, frame: Frame, model: Model) -> Tensor:
        """Of a curve with its pose."""
        _, pose, precision = _tangent_space(frame, model)
        posed = pose @ torch.linalg.inv(pose.T @ precision @ pose) @ pose.T
        return torch.linalg.inv(self.covariance + posed)


def pilot_density(members: list[Member], frame: Frame, model: Model) -> MemberDensity:
    """From the aligned pilot fits, with no knowledge of their groups."""
    whole = [member for member in members if not member.gaps]
    curves = aligned_pilots(whole if len(whole) >= FEWEST_WHOLE else members, frame.harmonics)
    rows = as_real(curves - curves.mean(0))
    orders = (torch.arange(4 * frame.harmonics) // 4 + 1).double()
    spectrum = spectrum_of(rows[None, :, 2:]) + (LEAST_SD / orders) ** 2
    scatter = rows.T @ rows + PRIOR_SHAPES * torch.nn.functional.pad(spectrum, (2, 0)).diag()
    basis = _tangent_space(frame, model)[0]
    scatter = basis @ (basis.T @ scatter @ basis) @ basis.T
    return MemberDensity(curves.mean(0), scatter / (len(rows) - 1 + PRIOR_SHAPES))


def with_fragment_placements(
    members: list[Member], density: MemberDensity, frame: Frame, model: Model
) -> list[Member]:
    """`frame.landmarks.used` has a row for each of `members`."""
    members = list(members)
    used = np.zeros((len(members), 0), bool) if frame.landmarks is None else frame.landmarks.used
    for oriented in (False, True):
        rows = [i for i, m in enumerate(members) if m.gaps and m.cloud.normals.any() == oriented]
        for at in range(0, len(rows), PART):
            part = rows[at : at + PART]
            placed = _placed([members[i] for i in part], used[part], density, frame, model)
            for index, member in zip(part, _with_prior_weights(placed, density, frame, model)):
                members[index] = member
    return members


def _placed(
    members: list[Member], used: np.ndarray, density: MemberDensity, frame: Frame, model: Model
) -> list[Member]:
    landmarks = frame.landmarks or NO_LANDMARKS
    fitter = FragmentFitter(
        *density,
        keep_scale=model.scale == "keep",
        keep_rotation=model.rotation == "keep",
        landmarks=torch.tensor(landmarks.places),
        landmark_sds=torch.tensor(landmarks.scales).clamp_min(LEAST_LANDMARK_SD),
    )
    arcs = (_fragment(member, own, frame) for member, own in zip(members, used))
    seen = Fragments(*map(torch.stack, zip(*arcs)))
    upright = turn(torch.tensor(frame.rotation))
    fits = []
    for side in (seen, seen.mirrored())[: 1 + model.mirror]:
        turned = side._replace(points=side.points * upright, tangents=side.tangents * upright)
        found = fitter.fit(turned)
        log_factor = found.log_factor - 1j * frame.rotation
        fits.append(found._replace(log_factor=log_factor, bridge=found.bridge / upright))
    both = FragmentFits(*(torch.cat(sides, 1) for sides in zip(*fits)))
    return [_with_fits(m, FragmentFits(*own), len(fits)) for m, own in zip(members, zip(*both))]


def _samples(member: Member) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The own t, points and unit tangents of `SAMPLES` places, evenly along its open arc."""
    t, points = open_arc(member)
    given = np.linspace(0, 1, SAMPLES), arc_shares(points)
    tangents = np.sign(np.interp(*given, np.gradient(points)))
    return np.interp(*given, t), np.interp(*given, points), tangents


def _fragment(member: Member, used: np.ndarray, frame: Frame) -> Fragments:
    t, points, tangents = _samples(member)
    seen = ~member.in_gap(t)
    seen[[0, -1]] = True
    variance = MISFIT**2 + fine_power(member, frame.harmonics)
    variance += member.pilot.noise**2 * SAMPLES / member.pilot.inlier.sum()
    given = feet(member)
    names = (frame.landmarks or NO_LANDMARKS).names
    places = np.array([given[name][0] if kept else np.nan for name, kept in zip(names, used)])
    places = t[0] + (places - t[0]) % (2 * math.pi)
    shares = np.interp(places, t, np.linspace(0, 1, SAMPLES), right=np.nan)
    return Fragments(
        points=torch.tensor(points, dtype=torch.complex64),
        tangents=torch.tensor(tangents, dtype=torch.complex64),
        seen=torch.from_numpy(seen),
        noise=torch.tensor(math.sqrt(variance)),
        log_scale=torch.tensor(math.log(frame.unit / member.cloud.size)),
        landmarks=torch.tensor(shares, dtype=torch.float32),
    )


def _with_fits(member: Member, fits: FragmentFits, sides: int) -> Member:
    """With a few of them as its placements, and bridged as the first has it."""
    order = np.argsort(fits.t[:, 0].numpy() % (2 * math.pi))
    log_weights = fits.log_weight.double().numpy()[order]
    kept, inclusion = thinned(log_weights, MOST_PLACEMENTS)
    weights = np.exp(log_weights[kept] - log_weights.max()) / inclusion
    found = {}
    for row, probability in zip(order[kept], weights / weights.sum()):
        mirrored = bool(row >= len(order) / sides)
        log_factor = complex(fits.log_factor[row])
        rotation = math.pi - log_factor.imag if mirrored else log_factor.imag
        found[row] = Placement((log_factor.real, rotation, 0.0), mirrored, probability=probability)
    first = _typical(found)
    bridge = fits.bridge[first].numpy().astype(complex)
    bridged, pace = rebridged(member, -bridge[::-1].conj() if found[first].mirrored else bridge)
    own_t = _samples(member)[0]
    own_t = pace * (own_t - own_t[0])
    placements = [
        _warped(found[row], fits.t[row].double().numpy(), own_t)
        for row in sorted(found, key=lambda row: (row != first, -found[row].probability))
    ]
    return replace(bridged, placements=tuple(placements), has_extents=True)


def _typical(found: dict[int, Placement]) -> int:
    """The key of the one of median size, among those that are the likeliest way up."""

    def alike(one: Placement) -> list[int]:
        return [key for key, other in found.items() if one.is_like(other)]

    keys = max(map(alike, found.values()), key=lambda keys: sum(found[k].probability for k in keys))
    keys.sort(key=lambda key: found[key].pose[0])
    shares = np.cumsum([found[key].probability for key in keys])
    return keys[int(np.searchsorted(shares, shares[-1] / 2))]


def _warped(placement: Placement, t: np.ndarray, own_t: np.ndarray) -> Placement:
    """With the warp and phase that take the samples' t in the population to their own."""
    directed = -own_t[::-1] if placement.mirrored else own_t
    nodes = np.arange(WARP_NODES) * (2 * math.pi / WARP_NODES)
    warp = np.interp(nodes, t, directed - t, period=2 * math.pi)
    pose = *placement.pose[:2], -placement.direction * float(warp.mean())
    return replace(placement, pose=pose, warp=warp - warp.mean())


def _with_prior_weights(
    members: list[Member], density: MemberDensity, frame: Frame, model: Model
) -> list[Member]:
    """A placement stands for all the ends and warps near its own. Its prior weight is what its
    likelihood lacks of their evidence, so under this density the chains draw it as that says."""
    precision = density.precision(frame, model)
    noises = torch.tensor([m.pilot.noise / math.exp(m.placement.pose[0]) for m in members])
    evidences = []
    for slot in range(max(len(member.placements) for member in members)):
        given = members, levels_of(frame.degrees), model.priors, frame.harmonics
        block = make_block(*given, torch.zeros(len(members), 0), slot)
        assert isinstance(block, Clouds)
        variances = block.error_variances(torch.zeros(len(members), block.dimension))
        variances[:, 0] = (
            (noises**2).double().where(block.error_prior[:, 1, 0] > 0, variances[:, 0])
        )
        matrix, score = block.regression.information(1 / variances, precision)
        factor = cholesky(matrix)
        white = whiten(factor, score + precision @ as_real(density.mean))
        misfit = (block.regression.squares / variances).sum(-1) - (white**2).sum(-1)
        evidences.append(-misfit / 2 - half_log_det(factor))
    weighted = []
    for member, own in zip(members, torch.stack(evidences, 1).tolist()):
        placements = tuple(
            replace(one, log_prior=math.log(one.probability) - evidence + own[0])
            for one, evidence in zip(member.placements, own)
        )
        weighted.append(replace(member, placements=placements))
    return weighted


def _tangent_space(frame: Frame, model: Model) -> tuple[Tensor, Tensor, Tensor]:
    kept = model.scale == "keep", model.rotation == "keep"
    return tangent_space(frame.reference, model.priors, *kept)
