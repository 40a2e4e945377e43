"""Lay a deformable template on a cloud, without knowing the order of its points.

From many poses at once, points are matched to their nearest place and the template is moved and
deformed towards them (iterative closest points; Chen and Medioni 1992). The best evidence wins.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import cholesky, colour, half_log_det, turn, whiten
from torchroth.geometry import harmonic_orders

POINTS, NODES, ROTATIONS, STRETCHES = 40, 128, 16, 6
FIRST_COVER = 0.65  # of the template, by the stretches on which a cloud is first centred
# Each round's least noise in radii, and the number of starts that go on after it.
ROUNDS = ((0.3, 112), (0.2, 112), (0.15, 112), (0.1, 48), (0.07, 48), (0.05, 16), *[(0.0, 16)] * 5)
USUAL_NOISE, NOISE_WEIGHT = 0.025, 4.0
FREEDOM = 5.0  # of a point's Student t distance
POSE_STEP = 0.3
PILOT_NODES = 512
GRID = np.linspace(0, 2 * np.pi, PILOT_NODES, endpoint=False)


class CloudFit(NamedTuple):
    """The cloud is near `offset + factor * curve`, with the curve mirrored first if `mirrored`.
    `curve` is the deformed template, and `t` each point's place on the result."""

    curve: np.ndarray
    offset: complex
    factor: complex
    mirrored: bool
    t: np.ndarray

    def placed(self, curve: np.ndarray) -> np.ndarray:
        moved = self.factor * (curve.conj() if self.mirrored else curve)
        return moved + self.offset * (np.arange(len(curve)) == 0)


def fit_cloud(
    points: np.ndarray,
    mean: np.ndarray,
    modes: np.ndarray,
    mirror: bool,
    keep_rotation: bool = False,
) -> CloudFit:
    """`mean` is a curve of radius about one, and standard normals times `modes` deform it."""
    count = min(POINTS, len(points))
    rows = np.arange(count) * len(points) // count
    some = torch.from_numpy(np.sort(points)[rows]).to(torch.complex64)
    curves = torch.from_numpy(np.vstack([mean, modes])).to(torch.complex64)
    # Shapes that are the same way up are mirrored left to right.
    turns = [0.0, math.pi] if keep_rotation else [None, None]
    each = zip((some, some.conj().resolve_conj())[: 1 + mirror], turns)
    sides = [_search(side, curves, rotation) for side, rotation in each]
    mirrored = sides[-1][0] > sides[0][0]
    _, offset, factor, weights = sides[mirrored]
    if mirrored:
        offset, factor = offset.conjugate(), factor.conjugate()
    found = CloudFit(mean + weights @ modes, offset, factor, mirrored, GRID)
    orders = harmonic_orders(len(mean) // 2).numpy()
    path = np.exp(1j * GRID[:, None] * orders) @ found.placed(found.curve)
    return found._replace(t=GRID[np.abs(points[:, None] - path).argmin(-1)])


def _search(
    points: Tensor, curves: Tensor, rotation: float | None
) -> tuple[float, complex, complex, np.ndarray]:
    orders = harmonic_orders(curves.shape[-1] // 2)
    waves = turn(orders[:, None] * torch.arange(NODES) * (2 * math.pi / NODES))
    paths, velocities = curves @ waves, (1j * orders * curves) @ waves
    mean, count = paths[0], len(points)
    motions = POSE_STEP * torch.stack([1 + 0 * mean, 1j + 0 * mean, mean, 1j * mean])
    if rotation is not None:
        motions[-1] = 0
    basis = torch.cat([motions, paths[1:]]).T
    offset, factor = _starts(points, mean, rotation)
    weights, variance = torch.zeros(len(offset), len(curves) - 1), torch.zeros(len(offset), 1)
    for least, kept in ROUNDS:
        seen, path = (points - offset) / factor, mean + (weights + 0j) @ paths[1:]
        velocity = velocities[0] + (weights + 0j) @ velocities[1:]
        distance, node = torch.cdist(torch.view_as_real(seen), torch.view_as_real(path)).min(-1)
        inverse = velocity.gather(-1, node).sgn().conj()
        across = ((seen - path.gather(-1, node)) * inverse).imag.abs()
        squares = (distance - 2 * math.pi / NODES).maximum(across) ** 2
        # A Student t's weights, and its scale by one step of EM.
        before = variance.clamp_min(least**2 + 1e-5)
        trust = (FREEDOM + 1) / (FREEDOM + squares / before)
        total = (trust * squares).sum(-1, keepdim=True) + NOISE_WEIGHT * USUAL_NOISE**2
        variance = (total / (max(count - 8, count / 3) + NOISE_WEIGHT)).clamp_min(least**2)
        # At first points also pull along the curve, which brings tips to tips.
        rows = torch.cat([basis[node], (seen - mean[node])[..., None]], -1) * inverse[..., None]
        rows = torch.cat([rows.imag, (0.05 + 2 * least) * rows.real], 1)
        gram = rows.mT @ (rows * (trust / variance).repeat(1, 2)[..., None])
        root = cholesky(gram[:, :-1, :-1] + torch.eye(basis.shape[-1]))
        step = colour(root, whiten(root, gram[:, :-1, -1])).nan_to_num()
        length = seen_length(velocity.abs(), node, torch.ones_like(trust), count)
        unit = variance.sqrt() * length * factor.abs() ** 2
        evidence = -((FREEDOM + 1) / 2 * (squares / variance / FREEDOM).log1p() + unit.log()).sum(
            -1
        )
        evidence = (evidence - (weights**2).sum(-1) / 2 - half_log_det(root)).nan_to_num(-1e30)
        moves = POSE_STEP * torch.view_as_complex(step[:, :4].reshape(-1, 2, 2).contiguous())
        offset, factor = offset + factor * moves[:, :1], factor * moves[:, 1:].exp()
        best = evidence.argsort(descending=True)[:kept]
        offset, factor, weights, variance = (
            x[best] for x in (offset, factor, step[:, 4:], variance)
        )
    return float(evidence.max()), complex(offset[0]), complex(factor[0]), weights[0].numpy()


def _starts(points: Tensor, mean: Tensor, rotation: float | None) -> tuple[Tensor, Tensor]:
    """Offsets and factors that give a stretch, or the whole, the cloud's centre and spread."""
    steps = (mean.roll(-1) - mean).abs()
    shares = steps.cumsum(0) / steps.sum() + torch.arange(STRETCHES)[:, None] / STRETCHES
    weights = torch.cat([steps[None], steps * (shares % 1 < FIRST_COVER)])
    weights = weights / weights.sum(-1, keepdim=True)
    centres = (weights * mean).sum(-1, keepdim=True)
    spreads = (weights * (mean - centres).abs() ** 2).sum(-1, keepdim=True).sqrt()
    angles = torch.arange(ROTATIONS) + torch.arange(len(centres))[:, None] / len(centres)
    angles = angles * (2 * math.pi / ROTATIONS) if rotation is None else torch.tensor([rotation])
    factor = points.std() / spreads * turn(angles)
    return (points.mean() - factor * centres).reshape(-1, 1), factor.reshape(-1, 1)


def seen_length(speed: Tensor, node: Tensor, weight: Tensor, count: Tensor | int) -> Tensor:
    """The curve's length, less any stretch too long to have missed the points by chance."""
    arc = speed.cumsum(-1) * 2 * math.pi / PILOT_NODES
    total, places = arc[:, -1:], arc.gather(-1, node)
    places = places.where(weight > 0.5, places.gather(-1, weight.argmax(-1, keepdim=True)))
    places = places.sort(-1).values
    longest = places.diff(append=places[:, :1] + total).amax(-1, keepdim=True)
    return (total - (longest - 5 * total / count).clamp_min(0)).clamp_min(total / 4)
