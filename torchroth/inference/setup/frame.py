"""A population's frame: its members' placements, its reference outline and its degrees."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import as_real, turn
from torchroth._util.text import listing
from torchroth.inference.init.arcs import pilot_outlines
from torchroth.inference.init.clouds import needed_degree
from torchroth.inference.init.members import Member, fill_from_population
from torchroth.inference.init.templates import HARMONICS
from torchroth.inference.setup.landmarks import Landmarks, given_landmarks, landmarks_on
from torchroth.model.levels import degrees_up_to, highest_harmonic, resized, with_centre
from torchroth.model.population import ORIENTING_DEGREE
from torchroth.model.symmetry import asymmetric_parts, best_axis
from torchroth.posterior.placement import Placement
from torchroth.registration.handedness import other_handed
from torchroth.registration.placements import Placements, Specimens
from torchroth.registration.register import PART, register
from torchroth.registration.starts import best_rotation
from torchroth.registration.warps import placed_outlines
from torchroth.settings import Model

DEGREES = (32, 64, 128)
SPARSE_DEGREE = 16
# A sweep at this degree is slow, so it must deepen the mean's notches by this share of the radius.
FINEST_DEGREE = 192
WORTH_FINEST = 0.012
PAPER_DEGREES = (1, 4, 22)
MOST_SHARED_DEGREE = 512
LEAST_HARMONIC = 1e-3  # of the radius: a smaller part of the mean is not worth sharing
FEWEST_MEMBERS = 6  # of a group whose own mean may call for more harmonics
UNSURE = 0.8  # the probability below which a placement is in doubt


@dataclass(frozen=True, eq=False)
class Frame:
    """Curves are complex coefficients, in multiples of `unit`.

    Attributes:
        central_variances: The prior of the central shape's harmonics.
        patterns: `(rank, 4K + 2)` the directions in which the pilot fits vary most.
        damping, orienting_degree: See `PopulationModel`.
        correspondence: "elastic" or "arc_length"; or "process", whose own t is used.
        rotation: From the input's direction to an axis of symmetry, under `model.rotation=keep`.
        templates: How many kinds of shape had one of their own.
    """

    degrees: tuple[int, ...]
    reference: Tensor
    central_variances: Tensor
    patterns: Tensor
    unit: float
    damping: Tensor | None = None
    orienting_degree: int | None = ORIENTING_DEGREE
    correspondence: str = "arc_length"
    rotation: float = 0.0
    templates: int = 1
    landmarks: Landmarks | None = None
    notices: tuple[str, ...] = ()

    @property
    def harmonics(self) -> int:
        return len(self.reference) // 2


def make_frame(members: list[Member], model: Model) -> tuple[Frame, list[Member]]:
    """The placements are found with no knowledge of the members' groups."""
    members = fill_from_population(members, model, model.priors)
    outlines = pilot_outlines(members, HARMONICS)
    given = given_landmarks(members, model.mirror)
    specimens = Specimens.of(outlines, model.mirror, model.rotation == "keep", given.places)
    found = register(specimens, model.correspondence)
    placements = found.placements
    placed, sizes = placed_pilots(outlines, placements, highest_harmonic(FINEST_DEGREE))
    mean = placed[:, 0].mean(0)
    if not specimens.keep_rotation:
        placements, mean = _upright(placements, placed)
    angle = start = torch.zeros(())
    if model.symmetry:
        angle, phase = best_axis(with_centre(mean), model.symmetry)
        start = -phase.float()
        placements = placements.moved(turn(-angle).to(torch.complex64), start)
    members = with_placements(members, placements, _log_scales(members, sizes, model))
    if model.kind == "paper":  # its kernel has no move among placements
        members = [replace(member, placements=member.placements[:1]) for member in members]
    notices = given.notices + _doubt_notices(members, found.drawn)
    if not model.mirror:
        notices += _handedness_notices(members, other_handed(specimens))
    frame = replace(
        frame_of(members, model),
        correspondence="elastic" if found.elastic else "arc_length",
        rotation=-float(angle) if specimens.keep_rotation else 0.0,
        templates=len(found.templates),
        landmarks=landmarks_on(given, specimens, found, float(start)),
        notices=notices,
    )
    return frame, members


def frame_of(members: list[Member], model: Model, most_degree: int = FINEST_DEGREE) -> Frame:
    """Of members that have been placed."""
    placed = aligned_pilots(members, highest_harmonic(most_degree))
    degrees = _shared_degrees(placed, members, model)
    placed = resized(placed, highest_harmonic(degrees[-1]))
    mean = placed.mean(0)
    # The envelope, since a symmetric shape's power lies in a few harmonics and none between.
    power = (placed.abs() ** 2).mean(0) + 1e-8
    variances = model.priors.central_width * power.flip(0).cummax(0).values.flip(0)
    rank = min(model.rank or 3, 2 * len(mean) - 4)
    patterns = torch.linalg.eigh(as_real(placed).T.cov(correction=0))[1].flip(1).T[:rank]
    unit = math.exp(np.mean([math.log(member.cloud.size) for member in members]))
    return Frame(degrees, mean, variances, patterns, unit, _damping(placed - mean, model))


def aligned_pilots(members: list[Member], harmonics: int) -> Tensor:
    """`(shapes, 2K + 1)` at each one's first placement, and centred."""
    curves = [member.placement.aligned(member.pilot.curve, harmonics) for member in members]
    return with_centre(torch.from_numpy(np.array(curves))[:, 1:])


def with_placements(members: list[Member], found: Placements, log_scales: Tensor) -> list[Member]:
    """A shape with a gap keeps only its first. `setup.fragments` finds its others."""
    mirrored = found.side > 0
    rotations = (-found.rotation).angle().where(mirrored, -found.rotation.angle())
    phases = found.start.where(mirrored, -found.start)
    poses = torch.stack([log_scales[:, None].expand_as(phases), rotations, phases], -1).tolist()
    values = (part.tolist() for part in (mirrored, found.log_prior, found.probability))
    placed = []
    for member, *rows in zip(members, poses, found.warp.numpy(), *values):
        each = [
            Placement(tuple(pose), mirror, warp.copy() if warp.any() else None, prior, probability)
            for slot, (pose, warp, mirror, prior, probability) in enumerate(zip(*rows))
            if slot == 0 or (probability > 0 and not member.gaps)
        ]
        placed.append(replace(member, placements=tuple(each)))
    return placed


def placed_pilots(outlines: Tensor, found: Placements, harmonics: int) -> tuple[Tensor, Tensor]:
    """`(shapes, candidates, 2K)` in multiples of each shape's size at its first; and that size."""
    units = []
    sizes = []
    for at in range(0, len(outlines), PART):
        part = slice(at, at + PART)
        placed = placed_outlines(outlines[part], found.of(part), harmonics)
        sizes.append(placed[:, 0].norm(dim=-1))
        units.append((placed / sizes[-1][:, None, None]).to(torch.complex64))
    return torch.cat(units), torch.cat(sizes)


def _upright(placements: Placements, placed: Tensor) -> tuple[Placements, Tensor]:
    """Each turned to the mean of all kinds, and all turned as most of the input is. Also returns
    that mean."""
    turns = best_rotation(placed, placed[:, 0].mean(0))
    usual = (placements.rotation * turns)[:, 0].mean()
    if usual.abs() > 0.5:
        turns = turns * usual.sgn().conj()
    mean = (placed[:, 0] * turns[:, :1]).mean(0)
    return placements._replace(rotation=placements.rotation * turns), mean


def _log_scales(members: list[Member], sizes: Tensor, model: Model) -> Tensor:
    """From the population's frame to each one's standardised frame. `sizes` are physical."""
    units = torch.tensor([member.cloud.size for member in members], dtype=torch.float64)
    logs = -units.log() if model.scale == "keep" else (sizes / units).log()
    return logs - logs.mean()


def _doubt_notices(members: list[Member], drawn: Tensor) -> tuple[str, ...]:
    unsure = torch.tensor([member.placement.probability < UNSURE for member in members])
    share = float((drawn & unsure).double().mean())
    if share <= 0.2:
        return ()
    return (
        f"{share:.0%} of the shapes have no one clear orientation, as round, symmetric or very "
        "mixed shapes do not. Each was given one at random from those that fit, so the central "
        "shape keeps only what those share. If you know which way up they are, give landmarks or "
        "set model.rotation=keep.",
    )


def _handedness_notices(members: list[Member], others: Tensor) -> tuple[str, ...]:
    if not others.any():
        return ()
    names = [members[i].cloud.name for i in others.nonzero()[:, 0]]
    return (
        f"{len(names)} of {len(members)} shapes look like mirror images of the rest: "
        f"{listing(names)}. If left and right specimens are one shape, set model.mirror=true.",
    )


def _damping(deviations: Tensor, model: Model) -> Tensor | None:
    """Asymmetric deviations beside symmetric ones: the pilot fits', and one shape of the prior."""
    if not model.symmetry:
        return None
    parts = asymmetric_parts(deviations.shape[-1] // 2, model.symmetry)
    power = (as_real(deviations) ** 2).mean(0)
    count = len(deviations) - 1
    ratio = power[parts].mean() / (power[~parts].mean() + 1e-12)
    share = (count * ratio.clamp_max(1) + model.priors.asymmetry[0] ** 2) / (count + 1)
    return share.sqrt().where(parts, 1.0)


def _shared_degrees(placed: Tensor, members: list[Member], model: Model) -> tuple[int, ...]:
    """Enough for the groups' means, and for most clouds."""
    if model.degrees:
        return tuple(degree for degree in model.degrees if degree <= MOST_SHARED_DEGREE)
    if model.kind == "paper":
        return PAPER_DEGREES
    needed = 0
    finest = slice(2 * highest_harmonic(DEGREES[-1]) + 1, None)
    groups = torch.tensor([member.group for member in members])
    large = [placed[groups == g] for g in groups.unique() if (groups == g).sum() >= FEWEST_MEMBERS]
    for own in large or [placed]:
        floor = 9 * own.var(0, correction=0) / len(own) + LEAST_HARMONIC**2
        clear = own.mean(0).abs() ** 2 > floor
        needed = max(needed, int((clear * torch.arange(len(floor))).max()))
        if (own.mean(0).abs() * clear)[finest].sum() > WORTH_FINEST:
            return degrees_up_to(FINEST_DEGREE)
    # With fewer points than harmonics, the finest alias coarser ones, and chains stick on either.
    sparse = [not m.trace and len(m.cloud.points) < highest_harmonic(DEGREES[0]) for m in members]
    if np.mean(sparse) > 0.5 and 2 * highest_harmonic(SPARSE_DEGREE) >= needed:
        return degrees_up_to(SPARSE_DEGREE)
    degree = next((n for n in DEGREES if 2 * highest_harmonic(n) >= needed), DEGREES[-1])
    clouds = [needed_degree(member.pilot) for member in members if member.trace is None]
    typical = int(np.quantile(clouds, 0.5, method="lower")) if clouds else 0
    return degrees_up_to(min(max(degree, typical), DEGREES[-1]))
