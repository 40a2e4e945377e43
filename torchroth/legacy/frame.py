"""The plan of a checkpoint of format 2, so that its chains can be taken up as they were."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from torchroth._util.linalg import turn
from torchroth.data.batch import PointBatch
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.members import Member, follow_templates
from torchroth.inference.runtime.checkpoint_files import CheckpointFiles
from torchroth.inference.runtime.processes import ProcessGroup
from torchroth.inference.setup.frame import DEGREES, Frame, frame_of
from torchroth.inference.setup.plan import Plan
from torchroth.inference.setup.planning import make_plan
from torchroth.legacy.alignment import align_outlines
from torchroth.legacy.completion import widen_gaps
from torchroth.legacy.templates import match_templates
from torchroth.model.levels import highest_harmonic, resized, with_centre
from torchroth.model.pose import align, pose_factors
from torchroth.model.symmetry import best_axis
from torchroth.posterior.placement import Placement
from torchroth.settings import Model

MARKED = 5  # coefficients of each shape, in a checkpoint
SAME_MARKS = 1e-4
ALIGNED_EARLIER = (
    "The checkpoint is of an earlier release, and its run keeps that release's alignment: by arc "
    "length, and with the groups in view. Central shapes and differences of groups may be wrong. "
    "Delete it to fit afresh."
)


def stored_marks(files: CheckpointFiles | None) -> np.ndarray:
    """For each block in turn, its degrees and then the first numbers of each shape's data."""
    assert files is not None
    return np.concatenate([part.arrays["landmarks"] for part in files.read()])


def plan_of_format_2(
    batch: PointBatch, model: Model, device: torch.device, peers: ProcessGroup, marks: np.ndarray
) -> Plan:
    """Rounding decides how round shapes are aligned, and differs between processors. So where a
    checkpoint shows another pose for a trace, that pose is taken."""
    plan = make_plan(batch, model, device, None, peers, make_frame, extents="none")
    if plan.frame is not None and (stored := _stored_placements(plan, marks)):
        aligner = partial(make_frame, stored=stored)
        plan = make_plan(batch, model, device, None, peers, aligner, extents="none")
    return replace(plan, widen_gaps=widen_gaps)


def _stored_placements(plan: Plan, marks: np.ndarray) -> dict[int, Placement]:
    found = {}
    for indices in plan.buckets:
        marks = marks[len(plan.members[indices[0]].degrees) :]
        rows, marks = np.split(marks, [2 * MARKED * len(indices)])
        if len(rows) < 2 * MARKED * len(indices):
            return {}
        for index, aligned in zip(indices, rows.view(complex).reshape(-1, MARKED)):
            member = plan.members[index]
            if member.trace is not None and member.is_closed_trace:
                own = member.trace.coefficients(MARKED // 2)
                if np.abs(member.placement.unposed(own) - aligned).max() > SAME_MARKS:
                    found[index] = _placement_between(own, aligned, member.placement)
    return found


def _placement_between(own: np.ndarray, aligned: np.ndarray, like: Placement) -> Placement:
    """Each harmonic is turned by the rotation, and by its order times the phase."""
    tried = []
    for mirrored in (False, True):
        ratios = own / (aligned.conj() if mirrored else aligned)
        phase = float(np.angle(ratios[1] / ratios[3]))
        pose = float(np.log(np.abs(ratios[1]))), float(np.angle(ratios[1])) + phase, phase
        tried.append(replace(like, pose=pose, mirrored=mirrored))
    return min(tried, key=lambda placement: np.abs(placement.unposed(own) - aligned).max())


def make_frame(
    members: list[Member], model: Model, stored: Mapping[int, Placement] | None = None
) -> tuple[Frame, list[Member]]:
    groups = torch.tensor([member.group for member in members])
    if any(member.needs_template for member in members):
        pilots = [member.pilot for member in members]
        matches = match_templates(pilots, [m.gaps for m in members], groups.numpy(), model.mirror)
        members = follow_templates(members, matches, model, model.priors)
    most = highest_harmonic(DEGREES[-1])
    outlines = torch.stack([resized(torch.from_numpy(m.pilot.curve), most)[1:] for m in members])
    log_sizes = torch.tensor([member.cloud.size for member in members], dtype=torch.float64).log()
    pose, mirrored, certainty = align_outlines(outlines, groups, model.mirror)
    signs = 1 - 2 * mirrored.double()
    turns = turn(signs * pose[:, 1])
    pose[:, 1] -= signs * (turns.mean() if turns.mean().abs() > 0.5 else turns[0]).angle()
    pose[:, 0] -= pose[:, 0].mean()
    if model.scale == "keep":
        pose[:, 0] = log_sizes.mean() - log_sizes
    for _ in range(2):
        factors = pose_factors(pose, harmonic_orders(most)[1:])
        placed = with_centre(align(outlines, factors, mirrored))
        pose[:, 1] += signs * (placed @ placed.mean(0).conj()).angle()
    if model.symmetry:
        pose[:, 1:] += signs[:, None] * torch.stack(best_axis(placed.mean(0), model.symmetry))
    each = zip(members, pose.tolist(), mirrored.tolist(), certainty.tolist())
    members = [
        replace(member, placements=(Placement(tuple(own), flip, probability=probability),))
        for member, own, flip, probability in each
    ]
    for index, placement in (stored or {}).items():
        members[index] = replace(members[index], placements=(placement,))
    frame = frame_of(members, model, DEGREES[-1])
    return replace(frame, notices=(ALIGNED_EARLIER,), orienting_degree=None), members
