"""From the chains' curves, which are in the population's frame and t, to each shape's own.

A warp moves detail between the shared harmonics and the finer ones. So a draw's departure from the
shape's own estimate is what is taken back through the warp, and that estimate supplies the rest.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.members import Member
from torchroth.model.levels import resized
from torchroth.model.pose import place, pose_factors, reflect
from torchroth.posterior.placement import Placement

SAMPLES = 512
MOST_HARMONICS = 128  # that a warp can move the shared ones to


def own_estimate(member: Member) -> np.ndarray:
    """Its curve by arc length, with no help from the population's model."""
    if member.trace is None:
        return member.pilot.curve
    return member.trace.coefficients(MOST_HARMONICS)


def own_curves(curves: Tensor, chosen: Tensor, members: list[Member], harmonics: int) -> Tensor:
    """From `(draws, shapes, 2K + 1)` and the index of each draw's placement: with `harmonics`."""
    whole = curves.new_zeros(*curves.shape[:2], 2 * harmonics + 1)
    for slot in range(max(len(member.placements) for member in members)):
        placements = [member.candidate(slot) for member in members]
        moved = _moved(curves, members, placements, harmonics)
        whole = moved.where((chosen == slot)[..., None], whole)
    return whole


def _moved(
    curves: Tensor, members: list[Member], placements: list[Placement], harmonics: int
) -> Tensor:
    shared = curves.shape[-1] // 2
    poses = torch.tensor([placement.pose for placement in placements], dtype=torch.float64)
    mirrored = torch.tensor([placement.mirrored for placement in placements])
    if all(placement.warp is None for placement in placements):
        factors = pose_factors(poses, harmonic_orders(shared)).to(curves.dtype)
        return resized(place(curves, factors, mirrored), harmonics)
    own_t = np.arange(SAMPLES) * (2 * math.pi / SAMPLES)
    t = np.array([each.direction * each.population_t(own_t) for each in placements])
    waves = turn(harmonic_orders(shared)[:, None] * torch.from_numpy(t).float()[:, None])
    orders = harmonic_orders(min(harmonics, MOST_HARMONICS))
    matrices = torch.fft.fft(waves, norm="forward")[..., orders]
    matrices = matrices * (poses[:, 0].exp() * turn(poses[:, 1]))[:, None, None]

    def taken_back(values: Tensor) -> Tensor:
        moved = reflect(values, mirrored).transpose(0, 1) @ matrices.to(curves.dtype)
        return resized(moved.transpose(0, 1), harmonics)

    if members[0].has_extents:  # the chains saw its points as they are
        return taken_back(curves)
    estimates = list(map(own_estimate, members))
    centres = np.array([each.aligned(z, shared) for each, z in zip(placements, estimates)])
    base = torch.stack([resized(torch.from_numpy(z), shared) for z in estimates])
    moved = taken_back(curves - torch.from_numpy(centres).to(curves.dtype))
    return moved + resized(base, harmonics).to(curves.dtype)
