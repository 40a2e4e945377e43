"""Set new shapes against a stored population, which is held still."""

from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import as_real, turn
from torchroth.analysis.bands import trace
from torchroth.analysis.landmarks import stored_landmarks
from torchroth.analysis.members import even_outlines, thinned_curves
from torchroth.geometry import harmonic_orders
from torchroth.inference.init.arcs import pilot_outlines
from torchroth.inference.init.members import Member, follow_templates
from torchroth.inference.init.templates import HARMONICS, Seen
from torchroth.inference.setup.fragments import MemberDensity, with_fragment_placements
from torchroth.inference.setup.frame import Frame, placed_pilots, with_placements
from torchroth.inference.setup.landmarks import NO_LANDMARKS, GivenLandmarks, given_landmarks
from torchroth.inference.setup.plan import Plan
from torchroth.inference.setup.study import held_study
from torchroth.inference.state import MemberPrior
from torchroth.model.levels import resized
from torchroth.model.population import tangent_space
from torchroth.model.predictive import STRENGTH
from torchroth.registration.density import tempered_weights
from torchroth.registration.elastic import template_about
from torchroth.registration.placements import HARMONICS as TEMPLATE_HARMONICS
from torchroth.registration.placements import Specimens, Template
from torchroth.registration.polygons import lay_on
from torchroth.registration.register import ELASTIC_SAMPLE, place
from torchroth.registration.stretches import even_template
from torchroth.registration.warps import root_velocity_outlines

DRAWS = 500
NODES = 192
LEAST_VARIANCE = 1e-8
POSE_SLACK = 0.1  # in t: a new shape is laid on its group's mean, not as the members were


def join_population(
    lone: Plan, posterior: xr.Dataset, groups: np.ndarray, device: torch.device
) -> Plan:
    """The plan that fits each shape of `lone` as a member of its stored group."""
    means, covariance = _predictive(posterior)
    model = lone.model
    members = [replace(member, group=int(group)) for member, group in zip(lone.members, groups)]
    landmarks = stored_landmarks(posterior)
    names = () if landmarks is None else landmarks.names
    used = np.zeros((len(members), len(names)), bool)
    notices: tuple[str, ...] = ()
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        placed, given = _placed([members[i] for i in rows], means[group], posterior, lone)
        for index, member in zip(rows, placed):
            members[index] = member
        used[rows] = ~given.places.isnan().numpy()
        notices += given.notices
    reference = means.mean(0)
    pose = tangent_space(reference, lone.priors, model.scale == "keep", model.rotation == "keep")[1]
    spreads = None
    if "group_spread" in posterior:
        spreads = torch.tensor(posterior["group_spread"].values).flatten(0, 1).mean(0)[None] ** 2
    degrees = tuple(map(int, posterior["degree"].values))
    frame = Frame(degrees, reference, reference.abs(), pose.T, posterior.attrs["unit"])
    frame = replace(frame, landmarks=landmarks and landmarks._replace(used=used), notices=notices)
    frame = replace(frame, rotation=posterior.attrs.get("frame_rotation", 0.0))
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        spread = 1 if spreads is None else spreads[0, group]
        density = MemberDensity(means[group], spread * covariance)
        own = replace(frame, landmarks=landmarks and landmarks._replace(used=used[rows]))
        placed = with_fragment_placements([members[i] for i in rows], density, own, model)
        for index, member in zip(rows, placed):
            members[index] = member
    precision = MemberDensity(reference, covariance).precision(frame, model)[None]
    centres = 0 * as_real(reference)[None], as_real(means)[None]
    held = MemberPrior(*centres, precision, 0 * precision[0], spreads)
    study = held_study(groups, len(means))
    labels = tuple(map(str, posterior["group"].values))
    plan = replace(lone, members=members, groups=labels, frame=frame, study=study, held=held)
    return plan.laid_out(device)


def _placed(
    members: list[Member], mean: Tensor, posterior: xr.Dataset, plan: Plan
) -> tuple[list[Member], GivenLandmarks]:
    """On one group's mean. Each keeps only its likeliest placement."""
    model = plan.model
    # Under model.rotation=keep, the frame may still have been turned to an axis of symmetry.
    frame_turn = turn(torch.tensor(posterior.attrs.get("frame_rotation", 0.0)))
    upright = mean * frame_turn.conj()
    seen = Seen.of([m.pilot for m in members], [m.gaps for m in members], model)
    matches = seen.matches(even_template(trace(upright, NODES)))
    members = follow_templates(members, matches, model, plan.priors)
    given = given_landmarks(members, model.mirror, stored_landmarks(posterior) or NO_LANDMARKS)
    outlines = pilot_outlines(members, HARMONICS)
    specimens = Specimens.of(outlines, model.mirror, model.rotation == "keep", given.places)
    template = _template(upright, frame_turn, posterior)
    found = place(specimens, template).first().moved(frame_turn, torch.zeros(()))
    sizes = placed_pilots(outlines, found, len(mean) // 2)[1] / mean[1:].norm()
    if model.scale == "keep":
        sizes = torch.full_like(sizes, posterior.attrs["unit"])
    own = torch.tensor([member.cloud.size for member in members], dtype=torch.float64)
    return with_placements(members, found, (sizes / own).log()), given


def _template(mean: Tensor, frame_turn: Tensor, posterior: xr.Dataset) -> Template:
    """Its residuals are draws of new members, as many as the population could vouch for."""
    count = int(np.clip(posterior.sizes["shape"], 8, ELASTIC_SAMPLE))
    apart = thinned_curves(posterior, "new_member", count).transpose(0, 1).flatten(0, 1)[:count]
    harmonics = min(len(mean) // 2, TEMPLATE_HARMONICS)
    curves = resized(torch.cat([mean[None], mean + apart * frame_turn.conj()]), harmonics)
    units = Specimens.of(curves[:, 1:]).sides[:, 0]
    places = torch.tensor(np.asarray(posterior.get("landmark_place", []))).float()
    if posterior.attrs.get("correspondence") == "elastic":
        units = root_velocity_outlines(units)
        return template_about(units.mean(0), units[1:] - units.mean(0), places)
    return Template(units[0], tempered_weights(units[1:] - units[0]), places)


def _predictive(posterior: xr.Dataset) -> tuple[Tensor, Tensor]:
    """The groups' means, and the covariance of a new member. A shape process's are first brought
    to even speed.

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
