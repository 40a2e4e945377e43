"""What is reported of each member's placement: its pose, and its outline in the common frame."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import turn
from torchroth.analysis.bands import OUTLINE_POINTS, points_at
from torchroth.geometry import harmonic_orders
from torchroth.geometry.procrustes import centred
from torchroth.inference.setup.plan import Plan
from torchroth.model.pose import reflect
from torchroth.posterior.shapes import Fitted
from torchroth.registration.placements import wrapped

ROUND = 0.1  # in radii: on a reference that is closer to a circle, a slide is hardly defined


def with_frequencies(members: list[Fitted], chosen: Tensor) -> list[Fitted]:
    """With each placement's share of `(draws, shapes)` as its probability.

    The first, which is the one reported, stays that which registration chose. Draws lean to a
    shape's own group, and where they overrule registration the user should see the doubt.
    """
    members = list(members)
    for index, member in enumerate(members):
        if (count := len(member.placements)) > 1:
            shares = (chosen[:, index].bincount(minlength=count) / len(chosen)).tolist()
            each = (replace(one, probability=p) for one, p in zip(member.placements, shares))
            members[index] = replace(member, placements=tuple(each))
    return members


def pose_draws(
    curves: Tensor, chosen: Tensor, members: list[Fitted], plan: Plan
) -> dict[str, Tensor]:
    """Each draw's placement, refined by its Procrustes fit to the reference. Angles are in
    degrees, and within half a turn of those of the first placement."""
    assert plan.frame is not None
    slots = range(max(len(member.placements) for member in members))
    each = [[m.placements[slot % len(m.placements)] for slot in slots] for m in members]
    poses = torch.tensor([[one.pose for one in row] for row in each], dtype=torch.float64)
    first = wrapped(poses[:, :1, 1:])
    poses[..., 1:] = first + wrapped(poses[..., 1:] - first)
    rows = torch.arange(len(members))
    log_scale, rotation, phase = poses[rows, chosen].unbind(-1)
    mirrored = torch.tensor([[one.mirrored for one in row] for row in each])[rows, chosen].float()
    outlines = curves[..., 1:]
    if plan.model.rotation != "keep":
        reference = plan.frame.reference[1:].to(torch.complex64)
        rotation = rotation + (outlines @ reference.conj()).angle() * (1 - 2 * mirrored)
    sizes = torch.tensor([member.size for member in members], dtype=torch.float64)
    scale = log_scale.exp() * sizes / plan.frame.unit
    if plan.model.scale != "keep":
        radii = torch.view_as_real(outlines).square().sum((-2, -1)).sqrt().double()
        scale = scale * radii / radii.mean(0)
    found = {"scale": scale, "rotation": rotation.rad2deg().float(), "mirrored": mirrored}
    slide = _slides(outlines, chosen, plan.frame.reference[1:].to(torch.complex64))
    found["phase"] = (phase + slide * (1 - 2 * mirrored)).rad2deg().float()
    return found | ({"placement": chosen.to(torch.int8)} if plan.doubtful else {})


def _slides(outlines: Tensor, chosen: Tensor, reference: Tensor) -> Tensor:
    """How much further on each draw best starts than the mean of those at its placement.

    Sliding the first harmonic only turns the shape, so that is left to the rotation.
    """
    change = 1j * (harmonic_orders(len(reference) // 2)[1:] + 1) * reference
    slides = (outlines @ change.conj()).real / (change.norm() ** 2 + ROUND**2)
    slots = torch.nn.functional.one_hot(chosen).float()
    means = (slots * slides[..., None]).sum(0) / slots.sum(0).clamp_min(1)
    return slides - (slots * means).sum(-1)


def aligned_outlines(
    means: Tensor, rotations: Tensor, chosen: Tensor, members: list[Fitted]
) -> dict[str, np.ndarray]:
    """From each shape's whole mean curve and its draws of rotation: its outline at evenly spaced t
    of the population's, in multiples of that one's unit, its own t at those points, and the angles
    that go with it."""
    t = np.arange(OUTLINE_POINTS) * (2 * math.pi / OUTLINE_POINTS)
    placements = [member.placement for member in members]
    own_t = torch.from_numpy(np.array([placement.own_t(t) for placement in placements]))
    poses = torch.tensor([placement.pose for placement in placements], dtype=torch.float64)
    poses[:, 1:] = wrapped(poses[:, 1:])
    # Draws at a rival placement say nothing of how this one is best turned.
    rotation = rotations.double().where(chosen == 0, poses[:, 1].rad2deg()).mean(0)
    points = (
        centred(points_at(means, own_t)) / (poses[:, 0].exp() * turn(rotation.deg2rad()))[:, None]
    )
    points = reflect(points, torch.tensor([placement.mirrored for placement in placements]))
    return {
        "rotation": rotation.numpy(),
        "phase": poses[:, 2].rad2deg().numpy(),
        "aligned": torch.view_as_real(points).float().numpy(),
        "matched_t": own_t.float().numpy(),
        "alignment_probability": np.array(list(map(_probability, members))),
    }


def _probability(member: Fitted) -> float:
    """A fragment's doubt is in which way up it lies. Its bands carry that in how much is lost."""
    if not member.has_extents:
        return member.placement.probability
    return sum(one.probability for one in member.placements if one.is_like(member.placement))
