"""Members and a frame for shapes whose prior is a given shape process."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchroth._util.linalg import as_real
from torchroth.errors import TorchrothError
from torchroth.inference.init.clouds import richest_degrees
from torchroth.inference.init.members import Member, from_pilot
from torchroth.inference.init.pilot_fit import Guess, refine
from torchroth.inference.init.standardise import Standard, evenly
from torchroth.inference.setup.frame import Frame
from torchroth.model.process import ProcessMoments
from torchroth.posterior.placement import Placement
from torchroth.process.stored import load_process
from torchroth.registration.clouds import fit_cloud
from torchroth.settings import Model

MODES = 24
TRACE_POINTS = 200


def with_process_read(model: Model) -> Model:
    """A file's content in place of its name, so that it is stored and identifies the run."""
    if model.priors.process is None:
        return model
    process = load_process(model.priors.process)
    if model.degrees not in (None, process.degrees):
        raise TorchrothError(
            f"model.degrees is {list(model.degrees or ())}, but priors.process has the degrees "
            f"{list(process.degrees)}. Leave model.degrees out."
        )
    return replace(model, priors=replace(model.priors, process=process))


def lay_on_process(
    members: list[Member], given: ProcessMoments, model: Model
) -> tuple[Frame, list[Member]]:
    """A process has its own t, which need not be arc length. So traces too become points, and
    each point takes its t from the process's best fit to its shape."""
    central, modes = given.central(), given.modes(MODES)
    clouds, mean = [_as_points(member) for member in members], central.numpy()
    options = model.mirror, model.rotation == "keep"
    found = [fit_cloud(cloud.points, mean, modes.numpy(), *options) for cloud in clouds]
    guesses = [
        Guess(c.points, r.t, richest_degrees(c), False, r.placed(r.curve), m.pilot.cluttered)
        for m, c, r in zip(members, clouds, found)
    ]
    laid, keep = [], model.scale == "keep"
    for member, cloud, each, pilot in zip(members, clouds, found, refine(guesses, model.priors)):
        scale = given.radius / cloud.size if keep else abs(each.factor)
        pose = math.log(scale), float(np.angle(each.factor)), 0.0
        new = from_pilot(cloud, pilot, model.gaps)
        laid.append(replace(new, group=member.group, placements=(Placement(pose, each.mirrored),)))
    unit = math.exp(np.mean([m.placement.pose[0] + math.log(m.cloud.size) for m in laid]))
    patterns = as_real(modes.flip(0)[: model.rank or 3])
    reference = central * (torch.arange(len(central)) > 0)
    frame = Frame(given.degrees, reference, reference.abs(), patterns, unit)
    marked = any(member.cloud.landmarks for member in members)
    notices = ("Shapes are aligned to priors.process, and not by their landmarks.",) * marked
    return replace(frame, correspondence="process", notices=notices), laid


def _as_points(member: Member) -> Standard:
    if member.trace is None:
        return member.cloud
    path = member.trace.path[member.trace.seen]
    count = min(TRACE_POINTS, max(len(member.cloud.points), 48))
    points = path[evenly(len(path), count)]
    return replace(member.cloud, points=points, normals=0 * points)
