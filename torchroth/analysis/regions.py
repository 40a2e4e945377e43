"""Bands from the probability that a place is inside the shape.

Draws of a broken or sparse shape differ in length, so their points at equal t do not correspond,
and a band measured there could cross itself. The regions that they enclose can be compared.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchroth.analysis.bands import LEVEL
from torchroth.geometry.polygons import outward

MEDIAL_SHARE = 0.98  # of the way to the medial axis, so that opposite sides never meet
FURTHEST = 100.0  # radii
PART = 256
CROSSING_VALUES = 4_000_000  # draws times nodes times rays, at a time


class Profiles(NamedTuple):
    """`(rays, crossings)` along each of an outline's normals, from the inside outwards.

    Attributes:
        distance: Of each place where a draw crosses it. Padding is infinite.
        inside: The probability of being inside the shape, from there to the next such place.
    """

    distance: np.ndarray
    inside: np.ndarray


def region_band(polygons: Tensor, outline: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Along these of a clockwise outline's normals, the stretch that `(draws, nodes)` polygons
    leave neither nearly surely inside nor nearly surely outside."""
    found = _profiles(polygons, outline[rows], outward(outline)[rows])
    inner, outer = (reach[:, None] for reach in _medial_reach(outline, rows))
    tail = (1 - LEVEL) / 2
    ends = np.pad(found.distance[:, 1:], ((0, 0), (0, 1)), constant_values=np.inf)
    within = (ends > -inner) & (found.distance < outer)
    low = np.where(within & (found.inside < 1 - tail), found.distance, 0).min(-1)
    high = np.where(within & (found.inside > tail), ends, 0).max(-1)
    low = np.where(found.distance[:, 0] > -inner[:, 0], -np.inf, low)
    return torch.from_numpy(low.clip(-inner[:, 0])), torch.from_numpy(high.clip(0, outer[:, 0]))


def uncrossed_band(outline: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Cut at the medial axis, beyond which a place belongs to another part of the outline."""
    parts = [_medial_reach(outline, rows) for rows in torch.arange(len(outline)).split(PART)]
    inner, outer = (torch.from_numpy(np.concatenate(each)) for each in zip(*parts))
    return low.maximum(-inner), high.minimum(outer)


def _profiles(polygons: Tensor, points: Tensor, normals: Tensor) -> Profiles:
    ray, draw, distance = _crossings(polygons, points, normals)
    # By the even-odd rule, a draw's crossings of a line enter and leave in turn.
    order = np.lexsort((distance, ray * len(polygons) + draw))
    steps = np.empty(len(order))
    steps[order] = 1 - 2 * (np.arange(len(order)) % 2)
    counts = np.bincount(ray, minlength=len(points))
    order = np.argsort(ray, kind="stable")
    place = ray[order], np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
    distances = np.full((len(points), counts.max() + 1), np.inf)
    changes = np.zeros(distances.shape)
    distances[place] = distance[order]
    changes[place] = steps[order]
    outwards = distances.argsort(-1)
    inside = np.take_along_axis(changes, outwards, -1).cumsum(-1) / len(polygons)
    return Profiles(np.take_along_axis(distances, outwards, -1), inside)


def _crossings(polygons: Tensor, points: Tensor, normals: Tensor) -> tuple[np.ndarray, ...]:
    """Of each normal's whole line by each polygon: which they are, and how far out they meet."""
    closed = torch.cat([polygons, polygons[:, :1]], -1).to(torch.complex64)
    inverse = normals.conj().to(torch.complex64)
    origins = points.to(torch.complex64) * inverse
    sideways = torch.stack([inverse.imag, inverse.real], -1)
    found = []
    for rays in torch.arange(len(points)).split(max(1, CROSSING_VALUES // closed.numel())):
        aside = sideways[rays] @ torch.view_as_real(closed).flatten(0, 1).T
        left = (aside > origins.imag[rays, None]).view(len(rays), *closed.shape).numpy()
        index = np.flatnonzero(left[..., 1:] != left[..., :-1])
        ray, draw, edge = map(torch.from_numpy, np.unravel_index(index, left[..., 1:].shape))
        ray = rays[ray]
        start, end = (closed[draw, edge + i] * inverse[ray] - origins[ray] for i in (0, 1))
        share = (start.imag / (start.imag - end.imag)).nan_to_num().clamp(0, 1)
        found.append((ray, draw, start.real.lerp(end.real, share)))
    return tuple(torch.cat(parts).numpy() for parts in zip(*found))


def _medial_reach(outline: Tensor, rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Nearly the radii of the largest empty discs that touch these points from inside, and from
    outside."""
    chords = ((outline - outline[rows, None]) * outward(outline)[rows, None].conj()).numpy()
    curvatures = 2 * chords.real / (chords.real**2 + chords.imag**2 + 1e-30)
    least = 1 / (FURTHEST * float(outline.std()))
    return (
        MEDIAL_SHARE / (-curvatures).max(-1).clip(least),
        MEDIAL_SHARE / curvatures.max(-1).clip(least),
    )
