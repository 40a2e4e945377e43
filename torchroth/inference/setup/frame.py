"""A population's frame: its members' poses, its reference outline and its degrees."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchroth._util.linalg import as_real, turn
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.alignment import FEWEST_MEMBERS, align_outlines
from torchroth.inference.init.clouds import needed_degree
from torchroth.inference.init.members import Member
from torchroth.model.levels import degrees_up_to, highest_harmonic, resized, with_centre
from torchroth.model.pose import align, pose_factors
from torchroth.model.symmetry import asymmetric_parts, best_axis
from torchroth.settings import Model

DEGREES = (32, 64, 128)
SPARSE_DEGREE = 16
PAPER_DEGREES = (1, 4, 22)
MOST_SHARED_DEGREE = 512
LEAST_HARMONIC = 1e-3  # of the radius: a smaller part of the mean is not worth sharing


@dataclass(frozen=True, eq=False)
class Frame:
    """Curves are complex coefficients, in multiples of `unit`.

    Attributes:
        central_variances: The prior of the central shape's harmonics.
        patterns: `(rank, 4K + 2)` the directions in which the pilot fits vary most.
        unresolved: The sd of each harmonic of a mean that ambiguous alignments could hide.
        damping: See `PopulationModel`.
    """

    degrees: tuple[int, ...]
    reference: Tensor
    central_variances: Tensor
    patterns: Tensor
    unit: float
    damping: Tensor | None = None
    unresolved: Tensor | None = None


def make_frame(members: list[Member], model: Model) -> tuple[Frame, list[Member]]:
    most = highest_harmonic(DEGREES[-1])
    outlines = torch.stack([resized(torch.from_numpy(m.pilot.curve), most)[1:] for m in members])
    groups = torch.tensor([member.group for member in members])
    log_sizes = torch.tensor([member.cloud.size for member in members], dtype=torch.float64).log()
    pose, mirrored, certainty, unresolved = align_outlines(outlines, groups, model.mirror)
    # With rotations spread all round, the first shape decides which way up the central shape is.
    signs = 1 - 2 * mirrored.double()
    turns = turn(signs * pose[:, 1])
    pose[:, 1] -= signs * (turns.mean() if turns.mean().abs() > 0.5 else turns[0]).angle()
    pose[:, 0] = (
        log_sizes.mean() - log_sizes if model.scale == "keep" else pose[:, 0] - pose[:, 0].mean()
    )
    orders = harmonic_orders(most)[1:]
    for _ in range(2):
        laid = with_centre(align(outlines, pose_factors(pose, orders), mirrored))
        pose[:, 1] += signs * (laid @ laid.mean(0).conj()).angle()
    if model.symmetry:
        pose[:, 1:] += signs[:, None] * torch.stack(best_axis(laid.mean(0), model.symmetry))
    laid = with_centre(align(outlines, pose_factors(pose, orders), mirrored))
    degrees = _shared_degrees(laid, groups, members, model)
    laid = resized(laid, highest_harmonic(degrees[-1]))
    mean = laid.mean(0)
    # The envelope, since a symmetric shape's power lies in a few harmonics and none between.
    power = (laid.abs() ** 2).mean(0) + 1e-8
    variances = model.priors.central_width * power.flip(0).cummax(0).values.flip(0)
    rank = min(model.rank or 3, 2 * len(mean) - 4)
    patterns = torch.linalg.eigh(as_real(laid).T.cov(correction=0))[1].flip(1).T[:rank]
    hidden = resized(with_centre(unresolved), len(mean) // 2).sqrt() * mean.norm()
    unit = float(log_sizes.mean().exp())
    frame = Frame(degrees, mean, variances, patterns, unit, _damping(laid - mean, model), hidden)
    each = zip(members, pose.tolist(), mirrored.tolist(), certainty.tolist())
    return frame, [replace(m, pose=tuple(p), mirrored=flip, certainty=c) for m, p, flip, c in each]


def _damping(deviations: Tensor, model: Model) -> Tensor | None:
    """Asymmetric deviations beside symmetric ones: the pilot fits', and one shape of the prior."""
    if not model.symmetry:
        return None
    parts = asymmetric_parts(deviations.shape[-1] // 2, model.symmetry)
    power, count = (as_real(deviations) ** 2).mean(0), len(deviations) - 1
    ratio = power[parts].mean() / (power[~parts].mean() + 1e-12)
    share = (count * ratio.clamp_max(1) + model.priors.asymmetry[0] ** 2) / (count + 1)
    return share.sqrt().where(parts, 1.0)


def _shared_degrees(
    laid: Tensor, groups: Tensor, members: list[Member], model: Model
) -> tuple[int, ...]:
    """Enough for the groups' means, and for most clouds."""
    if model.degrees:
        return tuple(degree for degree in model.degrees if degree <= MOST_SHARED_DEGREE)
    if model.kind == "paper":
        return PAPER_DEGREES
    needed = 0
    large = [laid[groups == g] for g in groups.unique() if (groups == g).sum() >= FEWEST_MEMBERS]
    for own in large or [laid]:
        floor = 9 * own.var(0, correction=0) / len(own) + LEAST_HARMONIC**2
        needed = max(
            needed, int(((own.mean(0).abs() ** 2 > floor) * torch.arange(len(floor))).max())
        )
    # With fewer points than harmonics, the finest alias coarser ones, and chains stick on either.
    sparse = [not m.trace and len(m.cloud.points) < highest_harmonic(DEGREES[0]) for m in members]
    if np.mean(sparse) > 0.5 and 2 * highest_harmonic(SPARSE_DEGREE) >= needed:
        return degrees_up_to(SPARSE_DEGREE)
    degree = next((n for n in DEGREES if 2 * highest_harmonic(n) >= needed), DEGREES[-1])
    clouds = [needed_degree(member.pilot) for member in members if member.trace is None]
    typical = int(np.quantile(clouds, 0.5, method="lower")) if clouds else 0
    return degrees_up_to(min(max(degree, typical), DEGREES[-1]))
