"""The plan of a checkpoint of format 2, so that its chains can be taken up as they were."""

from dataclasses import replace

import torch

from torchroth._util.linalg import turn
from torchroth.data.batch import PointBatch
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.members import Member, follow_templates
from torchroth.inference.init.placement import Placement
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
from torchroth.settings import Model

ALIGNED_EARLIER = (
    "The checkpoint is of an earlier release, and its run keeps that release's alignment: by arc "
    "length, and with the groups in view. Central shapes and differences of groups may be wrong. "
    "Delete it to fit afresh."
)


def plan_of_format_2(
    batch: PointBatch, model: Model, device: torch.device, peers: ProcessGroup
) -> Plan:
    plan = make_plan(batch, model, device, None, peers, make_frame, extents="none")
    return replace(plan, widen_gaps=widen_gaps)


def make_frame(members: list[Member], model: Model) -> tuple[Frame, list[Member]]:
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
    frame = frame_of(members, model, DEGREES[-1])
    return replace(frame, notices=(ALIGNED_EARLIER,), orienting_degree=None), members
