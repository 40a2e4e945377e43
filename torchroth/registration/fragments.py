"""Where an open arc may lie on a population's shapes, and how much of the outline it spans.

The arc is a stretch of an unknown member, moved, turned and resized. Its points match that
stretch's by arc length. The member and the pose are fitted by Gauss-Newton steps and marginalised
by Laplace's method. Without its determinant, the completion that is freest to bend would win.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, cholesky, colour, half_log_det, turn, whiten
from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import interpolate
from torchroth.geometry.procrustes import similarity
from torchroth.registration.quadrature import even_normals
from torchroth.registration.stretches import normalised, read_places, stretch_places

SAMPLES = 48
NODES = 192
MODES = 30  # of the population's covariance; the rest count as noise
# A sample's least error across the arc, in radii. Matching by arc length and linearising err by
# about this much, and with less those errors would choose among the placements.
MISFIT = 0.015
ALONG = 4.0  # a sample's error along the arc, as a multiple of that across it
COVER_RANGE = 0.15, 0.99  # of the population's t, in turns. Its prior is uniform
FIRST_COVERS = (0.25, 0.36, 0.48, 0.6, 0.71, 0.82, 0.93)
FIRST_STARTS = 48
STARTS_A_COVER = 6
# Each round's added noise in radii, its modes, and the number of starts that go on after it.
ROUNDS = (
    *((0.08, 12, 42), (0.05, 12, 42), (0.04, 24, 42), (0.03, 24, 20), (0.02, MODES, 20)),
    *((0.01, MODES, 12), (0.0, MODES, 12), (0.0, MODES, 12), (0.0, MODES, 12)),
)
PEAKS = 6
SAME_PEAK = 0.07  # turns, between the ends of two fits
PROPOSALS = 96
PROPOSAL_ROUNDS = 3
WIDENING = 1.8  # of the proposals, beside the Laplace approximation
WIDEST_END = 0.08  # its largest sd, in turns, as on a round shape
PART = 16

# The parameters: offset x and y, log scale, rotation, start, cover, and the modes' weights.
SCALE, ROTATION, START, COVER, WEIGHTS = 2, 3, 4, 5, 6
LARGEST_STEPS = (0.4, 0.4, 0.05, 0.05)  # of those from the scale to the cover


class Fragments(NamedTuple):
    """Clockwise arcs of radius about one.

    Attributes:
        points, tangents: `(arcs, SAMPLES)` evenly spaced from end to end, and unit tangents.
        seen: Likewise, false where a sample only bridges a narrower gap.
        noise: `(arcs,)` the sd of a sample's error across the arc.
        log_scale: `(arcs,)` from the population's size to each one's, if size is part of shape.
        landmarks: `(arcs, landmarks)` each one's share of the way along the arc, or NaN.
    """

    points: Tensor
    tangents: Tensor
    seen: Tensor
    noise: Tensor
    log_scale: Tensor
    landmarks: Tensor

    def subset(self, rows: slice) -> "Fragments":
        return Fragments(*(part[rows] for part in self))

    def mirrored(self) -> "Fragments":
        """With left and right exchanged, and run backwards so as to stay clockwise."""
        return self._replace(
            points=-self.points.flip(-1).conj(),
            tangents=self.tangents.flip(-1).conj().resolve_conj(),
            seen=self.seen.flip(-1),
            landmarks=1 - self.landmarks,
        )


class FragmentFits(NamedTuple):
    """`(arcs, candidates)`: an importance sample of each arc's ends.

    Attributes:
        t: With an axis of `SAMPLES`: where each lies on the population's curves. It rises.
        log_factor: Complex: of what turns and resizes those curves onto the arc.
        log_weight: Comparable among one arc's candidates, and with its mirror image's.
        bridge: With an axis of `SAMPLES`: the lost part, from the arc's end to its start.
    """

    t: Tensor
    log_factor: Tensor
    log_weight: Tensor
    bridge: Tensor


class Linearised(NamedTuple):
    """`root` is the factor of the parameters' precision, and `step` leads towards their mode."""

    t: Tensor
    evidence: Tensor
    root: Tensor
    step: Tensor


class FragmentFitter:
    """Args:
    mean, covariance: Of a member's complex and real coefficients, at a radius of about one.
    landmarks, landmark_sds: The t of each, and how far a member's own may lie from that.
    """

    def __init__(
        self,
        mean: Tensor,
        covariance: Tensor,
        keep_scale: bool,
        keep_rotation: bool,
        landmarks: Tensor,
        landmark_sds: Tensor,
    ) -> None:
        variances, axes = torch.linalg.eigh(covariance)
        modes = as_complex((axes * variances.clamp_min(0).sqrt()).T.flip(0)[:MODES].contiguous())
        t = torch.arange(NODES) * (2 * math.pi / NODES)
        waves = turn(harmonic_orders(len(mean) // 2)[:, None] * t)
        self._mean = mean.to(waves.dtype) @ waves
        self._modes = modes.to(waves.dtype) @ waves
        self._leftover = float(variances[:-MODES].sum().clamp_min(0)) / 2
        self._keep_scale = keep_scale
        self._keep_rotation = keep_rotation
        self._landmarks = landmarks.float()
        self._landmark_sds = landmark_sds.float()

    def fit(self, arcs: Fragments) -> FragmentFits:
        parts = (arcs.subset(slice(at, at + PART)) for at in range(0, len(arcs.points), PART))
        found = [self._sample_ends(part, *self._peaks(part)) for part in parts]
        return FragmentFits(*map(torch.cat, zip(*found)))

    def _peaks(self, arcs: Fragments) -> tuple[Tensor, Tensor, Tensor]:
        """`(arcs, PEAKS)` parameters, evidence, and the parameters' covariance with the ends."""
        values = self._starts(arcs)
        rows = torch.arange(len(values))[:, None]
        for blur, modes, kept in ROUNDS:
            found = self._linearised(values[..., : WEIGHTS + modes], arcs, blur)
            values[..., : WEIGHTS + modes] += _limited(found.step)
            values[..., COVER].clamp_(*COVER_RANGE)
            values = values[rows, _distinct(values, found.evidence).topk(kept).indices]
        found = self._linearised(values, arcs)
        evidence, best = _distinct(values, found.evidence).topk(PEAKS)
        covariance = torch.cholesky_inverse(found.root[rows, best].nan_to_num(1.0))
        return values[rows, best], evidence, covariance[..., START:WEIGHTS].float()

    def _starts(self, arcs: Fragments) -> Tensor:
        """For each cover, the stretches of the mean that lie best on the arc."""
        covers = torch.tensor(FIRST_COVERS)
        places = stretch_places(covers, FIRST_STARTS, SAMPLES)
        stretches = read_places(self._mean, places)
        overlap = normalised(arcs.points)[0] @ normalised(stretches)[0].mH
        overlap = overlap.real if self._keep_rotation else overlap.abs()
        overlap = overlap.unflatten(-1, (len(covers), FIRST_STARTS))
        is_peak = (overlap >= overlap.roll(1, -1)) & (overlap >= overlap.roll(-1, -1))
        starts = (overlap + 2 * SAMPLES * is_peak).topk(STARTS_A_COVER).indices
        chosen = (starts + FIRST_STARTS * torch.arange(len(covers))[:, None]).flatten(1)
        factor = similarity(stretches[chosen], arcs.points[:, None])[0][..., 0]
        values = torch.zeros(*chosen.shape, WEIGHTS + len(self._modes))
        values[..., SCALE] = arcs.log_scale[:, None] if self._keep_scale else factor.abs().log()
        values[..., ROTATION] = 0 if self._keep_rotation else factor.angle()
        moved = _log_factor(values).exp() * stretches[chosen].mean(-1)
        values[..., :SCALE] = torch.view_as_real(arcs.points.mean(-1, keepdim=True) - moved)
        values[..., START] = starts.flatten(1) / FIRST_STARTS
        values[..., COVER] = covers.repeat_interleave(STARTS_A_COVER)
        return values

    def _sample_ends(
        self, arcs: Fragments, peaks: Tensor, evidence: Tensor, covariance: Tensor
    ) -> FragmentFits:
        """The proposal is a mixture of the peaks' Gaussians, flattened and widened."""
        rows = torch.arange(len(peaks))[:, None]
        shares = (evidence / 2).softmax(-1)
        quantiles = (torch.arange(PROPOSALS) + 0.5) / PROPOSALS
        owner = (shares.cumsum(-1)[:, None, :-1] < quantiles[:, None]).sum(-1)
        ends = covariance[..., START:WEIGHTS, :]
        variances, axes = torch.linalg.eigh(ends.nan_to_num())
        variances = variances.clamp_min(1e-8)
        sds = (WIDENING * variances.sqrt()).clamp_max(WIDEST_END)
        normals = torch.from_numpy(even_normals(PROPOSALS, 3)[:, 1:]).float()
        white = (normals * (sds / variances)[rows, owner])[..., None]
        values = peaks[rows, owner] + ((covariance @ axes)[rows, owner] @ white)[..., 0]
        possible = (values[..., COVER] > COVER_RANGE[0]) & (values[..., COVER] < COVER_RANGE[1])
        values[..., COVER].clamp_(*COVER_RANGE)
        for _ in range(PROPOSAL_ROUNDS):
            found = self._linearised(values, arcs, fixed_ends=True)
            values = values + _limited(found.step)
        found = self._linearised(values, arcs, fixed_ends=True)

        apart = values[:, :, None, START:WEIGHTS] - peaks[:, None, :, START:WEIGHTS]
        white = (_turns_apart(apart)[..., None, :] @ axes[:, None])[..., 0, :] / sds[:, None]
        proposal = (shares.log() - sds.log().sum(-1))[:, None] - (white**2).sum(-1) / 2
        # Those outside the prior are kept only as a last resort.
        log_weight = found.evidence - proposal.logsumexp(-1) - 100 * ~possible
        log_weight = log_weight.nan_to_num(-1e30)
        return FragmentFits(found.t, _log_factor(values), log_weight, self._bridge(values))

    def _bridge(self, values: Tensor) -> Tensor:
        path = self._mean + (values[..., WEIGHTS:] + 0j) @ self._modes
        cover = values[..., COVER]
        points = interpolate(path, _even_nodes(path, (values[..., START] + cover) % 1, 1 - cover))
        offset = as_complex(values[..., :SCALE].contiguous())
        return offset + _log_factor(values).exp()[..., None] * points

    def _linearised(
        self, values: Tensor, arcs: Fragments, blur: float = 0.0, fixed_ends: bool = False
    ) -> Linearised:
        weights = values[..., WEIGHTS:]
        modes = self._modes[: weights.shape[-1]]
        path = self._mean + (weights + 0j) @ modes
        node = _even_nodes(path, values[..., START] % 1, values[..., COVER])
        curve = interpolate(path, node)
        velocity = interpolate(path, node + 0.5) - interpolate(path, node - 0.5)
        factor = _log_factor(values).exp()[..., None]
        misses = (
            arcs.points[:, None] - as_complex(values[..., :SCALE].contiguous()) - factor * curve
        )

        # Deforming the member or moving an end slides every sample, to keep them evenly spaced.
        shares = torch.linspace(0, 1, SAMPLES)[:, None]
        pushes = modes.T[node.round().long() % NODES]
        growth = (pushes.diff(dim=-2) * curve.diff().sgn().conj()[..., None]).real.cumsum(-2)
        growth = torch.nn.functional.pad(growth, (0, 0, 1, 0))
        first = NODES * velocity[..., :1, None].abs()
        last = NODES * velocity[..., -1:, None].abs()
        slides = [first.lerp(last, shares), last * shares, shares * growth[..., -1:, :] - growth]
        change = torch.cat(slides, -1) * velocity.sgn()[..., None]
        change[..., 2:] += pushes
        pose = torch.stack([1 / factor + 0 * curve, 1j / factor + 0 * curve, curve, 1j * curve], -1)
        rows = torch.cat([pose, change, (misses / factor)[..., None]], -1)

        variance = arcs.noise[:, None, None] ** 2 + blur**2 + self._leftover
        turning = factor * (arcs.tangents.conj() * arcs.seen)[:, None] / variance.sqrt()
        rows = rows * turning[..., None]
        rows = torch.cat([rows.imag, rows.real / ALONG], -2)
        fixed = [SCALE] * self._keep_scale + [ROTATION] * self._keep_rotation
        rows[..., fixed + [START, COVER] * fixed_ends] = 0
        gram = (rows.mT @ rows).double()
        # Pose and ends have flat priors, for which a unit precision stands.
        root = cholesky(gram[..., :-1, :-1] + torch.eye(values.shape[-1]))
        slope = gram[..., :-1, -1] - torch.nn.functional.pad(weights, (WEIGHTS, 0))
        step = colour(root, whiten(root, slope)).float().nan_to_num()
        t = node * (2 * math.pi / NODES)
        evidence = -(gram[..., -1, -1] + (weights**2).sum(-1)) / 2 - half_log_det(root)
        evidence = evidence.float() + self._landmark_evidence(t, arcs)
        return Linearised(t, evidence.nan_to_num(-1e30), root, step)

    def _landmark_evidence(self, t: Tensor, arcs: Fragments) -> Tensor:
        places = (arcs.landmarks.nan_to_num() * (SAMPLES - 1))[:, None].expand(*t.shape[:2], -1)
        misses = _turns_apart((interpolate(t, places) - self._landmarks) / (2 * math.pi))
        squares = (2 * math.pi * misses / self._landmark_sds) ** 2
        return -(squares * ~arcs.landmarks.isnan()[:, None]).sum(-1) / 2


def _even_nodes(path: Tensor, start: Tensor, cover: Tensor) -> Tensor:
    """The fractional nodes of `SAMPLES` points, evenly spaced along a stretch of each path."""
    lengths = (path.roll(-1, -1) - path).abs().tile(2) + 1e-6
    way = torch.nn.functional.pad(lengths.cumsum(-1), (1, 0))
    ends = interpolate(way, NODES * torch.stack([start, start + cover], -1))
    wanted = ends[..., :1].lerp(ends[..., 1:], torch.linspace(0, 1, SAMPLES))
    index = (torch.searchsorted(way, wanted, right=True) - 1).clamp(0, 2 * NODES - 1)
    return index + (wanted - way.gather(-1, index)) / lengths.gather(-1, index)


def _log_factor(values: Tensor) -> Tensor:
    return torch.complex(values[..., SCALE], values[..., ROTATION])


def _limited(step: Tensor) -> Tensor:
    """Shortened to where the linearisation holds."""
    excess = (step[..., SCALE:WEIGHTS].abs() / torch.tensor(LARGEST_STEPS)).amax(-1, keepdim=True)
    return step / excess.clamp_min(1)


def _distinct(values: Tensor, evidence: Tensor) -> Tensor:
    """The evidence, much lowered for each fit whose ends are those of a better one."""
    ends = values[..., START:WEIGHTS].cumsum(-1)
    alike = _turns_apart(ends[:, :, None] - ends[:, None]).abs().amax(-1) < SAME_PEAK
    rank = evidence.argsort(descending=True).argsort()
    return evidence - 1e4 * (alike & (rank[:, None] < rank[:, :, None])).any(-1)


def _turns_apart(turns: Tensor) -> Tensor:
    return (turns + 0.5) % 1 - 0.5
