"""Set new shapes against a stored population, which is held still."""

import math
from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import as_real, turn
from torchroth.analysis.bands import trace
from torchroth.analysis.members import even_outlines, thinned_curves
from torchroth.geometry import harmonic_orders
from torchroth.geometry.procrustes import best_start, lay_on
from torchroth.inference.init.members import Member, follow_templates
from torchroth.inference.init.templates import match_template
from torchroth.inference.setup.frame import Frame
from torchroth.inference.setup.plan import Plan
from torchroth.inference.setup.study import held_study
from torchroth.inference.state import MemberPrior
from torchroth.model.levels import resized
from torchroth.model.population import tangent_space
from torchroth.model.predictive import STRENGTH

DRAWS = 500
NODES = 192
STARTS = torch.arange(720).double() * 2 * math.pi / 720
LEAST_VARIANCE = 1e-8
POSE_SLACK = 0.1  # in t: a new shape is laid on its group's mean, not as the members were


def join_population(
    lone: Plan, posterior: xr.Dataset, groups: np.ndarray, device: torch.device
) -> Plan:
    """The plan that fits each shape of `lone` as a member of its stored group."""
    means, covariance = _predictive(posterior)
    unit, model = posterior.attrs["unit"], lone.model
    members = [replace(member, group=int(group)) for member, group in zip(lone.members, groups)]
    matches = [
        match_template([m.pilot], [m.gaps], trace(means[m.group], NODES).numpy(), model.mirror)[0]
        for m in members
    ]
    members = [
        _posed(m, means[m.group], unit, lone)
        for m in follow_templates(members, matches, model, lone.priors)
    ]
    reference = means.mean(0)
    pose = tangent_space(reference, lone.priors, model.scale == "keep")[1]
    covariance = covariance + lone.priors.pose_sd**2 * pose @ pose.T
    precision, spreads = torch.linalg.inv(covariance)[None], None
    if "group_spread" in posterior:
        spreads = torch.tensor(posterior["group_spread"].values).flatten(0, 1).mean(0)[None] ** 2
    centres = 0 * as_real(reference)[None], as_real(means)[None]
    held = MemberPrior(*centres, precision, 0 * precision[0], spreads)
    degrees, names = (
        tuple(map(int, posterior["degree"].values)),
        tuple(map(str, posterior["group"].values)),
    )
    frame = Frame(degrees, reference, reference.abs(), pose.T, unit)
    study = held_study(groups, len(means))
    return replace(
        lone, members=members, groups=names, frame=frame, study=study, held=held
    ).laid_out(device)


def _predictive(posterior: xr.Dataset) -> tuple[Tensor, Tensor]:
    """The groups' means, and the covariance of a new member, at even speed.

    What is unknown about the means joins the covariance. Every chain then has the same target,
    which it would not if each held one stored draw.
    """
    centrals, new = (
        thinned_curves(posterior, name, DRAWS) for name in ("group_central", "new_member")
    )
    group = torch.arange(new.shape[1]) % centrals.shape[1] + torch.arange(len(new))[:, None]
    group, orders = group % centrals.shape[1], harmonic_orders(new.shape[-1] // 2)
    curves, means = centrals[torch.arange(len(new))[:, None], group] + new, centrals.mean(0)
    if posterior.attrs.get("uneven_speed"):
        means, slides = even_outlines(means, NODES), torch.linspace(-0.2, 0.2, 81).double()
        laid = lay_on(even_outlines(curves, NODES), means[group], slides, rescale=False)
        curves, means = (torch.fft.fft(z, norm="forward")[..., orders] for z in (laid, means))
    rows = as_real(curves - means[group]).flatten(0, 1)
    slide = POSE_SLACK * as_real(1j * (orders + 1) * means)
    # `new_member` already holds what an unknown replicate and unknown covariates add.
    covariance = rows.T @ rows / len(rows) + slide.T @ slide / len(slide)
    # A covariance from few shapes, or few draws, has directions that are too narrow by chance.
    share = STRENGTH / (STRENGTH + posterior.sizes["shape"]) + len(covariance) / len(rows) / 4
    return means, covariance + (share * covariance.diagonal() + LEAST_VARIANCE).diag()


def _posed(member: Member, mean: Tensor, unit: float, plan: Plan) -> Member:
    own = resized(torch.from_numpy(member.pilot.curve), len(mean) // 2) * (
        torch.arange(len(mean)) > 0
    )
    sides = torch.stack([own, own.conj()][: 1 + plan.model.mirror])
    phases, turns = best_start(trace(sides, NODES), trace(mean, NODES), STARTS)
    laid = sides * turns * turn(phases[:, None] * harmonic_orders(len(mean) // 2))
    side = int((laid @ mean.conj()).real.argmax())
    scale = (
        unit / member.cloud.size if plan.model.scale == "keep" else float(own.norm() / mean.norm())
    )
    angles = ((2 * side - 1) * float(x) for x in (turns[side, 0].angle(), phases[side]))
    return replace(member, pose=(math.log(scale), *angles), mirrored=bool(side))  # type: ignore[arg-type]
