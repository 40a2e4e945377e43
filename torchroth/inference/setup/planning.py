"""From a batch of clouds to a `Plan`: pilot fits, alignment and design."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
import torch

from torchroth._util.linalg import as_real
from torchroth._util.text import listing
from torchroth.data.batch import NO_GROUP, Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.inference.init.clusters import Clusters, find_clusters
from torchroth.inference.init.members import Member, lone_members
from torchroth.inference.init.polygons import FEWEST_VERTICES
from torchroth.inference.init.standardise import Standard, standardise
from torchroth.inference.init.symmetry import lay_on_axes
from torchroth.inference.runtime.processes import ProcessGroup
from torchroth.inference.setup.fragments import pilot_density, with_fragment_placements
from torchroth.inference.setup.frame import Frame, aligned_pilots, make_frame
from torchroth.inference.setup.lone import with_lone_placements
from torchroth.inference.setup.plan import Plan
from torchroth.inference.setup.process import lay_on_process
from torchroth.inference.setup.study import Pilots, make_study, plain_study
from torchroth.model.process import ProcessMoments, process_about
from torchroth.process.stored import load_process
from torchroth.settings import Model, Sampler

ONE_GROUP = "all"
IDLE_KEYS = "{keys}: no longer has any effect, as what a gap hides is now sampled."
FIXED_GAPS = (
    "{count} shape(s) have a gap. Under a shape process its length is settled before sampling, so "
    "the band there may be too narrow. The default model samples it."
)

Extents = Literal["all", "gaps", "none"]
Aligner = Callable[[list[Member], Model], tuple[Frame, list[Member]]]


def usable_clouds(batch: PointBatch) -> tuple[list[Cloud], list[Standard], dict[str, str]]:
    """The clouds that can be fitted, each standardised, and the reasons against the rest."""
    clouds, standards, refused = [], [], {}
    for cloud in batch.clouds:
        try:
            standards.append(standardise(cloud))
            clouds.append(cloud)
        except TorchrothError as error:
            refused[cloud.name] = str(error)
    if not clouds:
        reasons = "; ".join(f"shape {name}: {why}" for name, why in list(refused.items())[:3])
        raise TorchrothError(f"No shape can be fitted. {reasons or 'There are none.'}")
    return clouds, standards, refused


def plan_for(
    sampler: Sampler,
    batch: PointBatch,
    model: Model,
    device: torch.device,
    starts: Mapping[str, np.ndarray] | None = None,
    peers: ProcessGroup | None = None,
) -> Plan:
    """The paper's sweep samples a sparse cloud's t itself, but says nothing of gaps."""
    extents: Extents = "gaps" if sampler.kind == "paper" else "all"
    return make_plan(batch, model, device, starts, peers, extents=extents).for_sampler(sampler)


def make_plan(
    batch: PointBatch,
    model: Model,
    device: torch.device,
    starts: Mapping[str, np.ndarray] | None = None,
    peers: ProcessGroup | None = None,
    aligner: Aligner = make_frame,
    extents: Extents = "all",
) -> Plan:
    """`starts` are curves by name, in standardised frames, from which to start the pilot fits.
    Any `peers` share those fits. The first does the rest, so that all have the very same plan.
    `extents` says whose empty stretches the chains draw: of broken and sparse shapes, of broken
    ones alone, or of none. The rest keep the lengths that their pilot fits give them."""
    (clouds, standards, refused), peers = usable_clouds(batch), peers or ProcessGroup()
    if starts:
        standards = [replace(s, start=starts.get(c.name)) for c, s in zip(clouds, standards)]
    # Tracers' biases are learnt from all the shapes together.
    size = 1 if any(cloud.tracers for cloud in clouds) else min(peers.size, len(clouds))
    own = clouds[peers.rank :: size], standards[peers.rank :: size]
    shares = peers.gather(lone_members(*own, model, model.priors) if peers.rank < size else None)

    def settled() -> Plan:
        members = [shares[i % size][0][i // size] for i in range(len(clouds))]  # type: ignore[index]
        plan = Plan(clouds, members, refused, model, model.priors, (), shares[0][1])  # type: ignore[index]
        capped = sum(
            len(s.points) > model.max_points and not m.trace for s, m in zip(standards, members)
        )
        plan = _settled(plan, capped, aligner)
        if extents != "none":
            plan = _with_extents(plan, sparse=extents == "all")
        return plan.laid_out(device, peers.size)

    return peers.lead(settled)


def _settled(plan: Plan, capped: int, aligner: Aligner) -> Plan:
    """From the lone pilot fits, of which `capped` were of thinned points."""
    clouds, members, model, priors = plan.clouds, plan.members, plan.model, plan.priors
    notices = []
    if capped:
        notices.append(f"{capped} shape(s) were thinned to model.max_points={model.max_points}.")
    notices += _reading_notices(clouds, members)
    if model.noise == "shared":
        members = _with_shared_noise(members)
    clusters = find_clusters(members, model, priors) if model.clusters else None
    if model.symmetry:
        members = lay_on_axes(members, model)
    plan = replace(plan, members=members, notices=tuple(notices))
    given = None if priors.process is None else ProcessMoments.of(load_process(priors.process))
    if model.kind != "independent" and len(clouds) > 1:
        plan = _as_population(plan, given, clusters, aligner)
    else:
        if clouds[0].covariates:
            plan = replace(plan, notices=(*notices, "Only a population fit uses covariates."))
        if given is not None:
            frame, members = lay_on_process(members, given, model)
            study = plain_study(len(members))
            plan = replace(plan, members=members, frame=frame, study=study, process=given)
            plan = replace(plan, notices=plan.notices + frame.notices)
    return plan


def _with_extents(plan: Plan, sparse: bool) -> Plan:
    if idle := [f"priors.{key}" for key in plan.priors.idle]:
        plan = replace(plan, notices=(*plan.notices, IDLE_KEYS.format(keys=listing(idle, 6))))
    broken = sum(bool(member.gaps) for member in plan.members)
    if plan.process is not None:  # its kernel has no move among placements
        notices = (FIXED_GAPS.format(count=broken),) if broken else ()
        return replace(plan, notices=plan.notices + notices)
    if plan.frame is None:
        return replace(plan, members=with_lone_placements(plan.members, plan.model, sparse))
    if not broken:
        return plan
    density = pilot_density(plan.members, plan.frame, plan.model)
    members = with_fragment_placements(plan.members, density, plan.frame, plan.model)
    return replace(plan, members=members)


def _as_population(
    plan: Plan, process: ProcessMoments | None, clusters: Clusters | None, aligner: Aligner
) -> Plan:
    model, labels = plan.model, [cloud.group or NO_GROUP for cloud in plan.clouds]
    index = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    if clusters:
        labels, index = clusters.labels, clusters.columns
        notices = (*plan.notices, *clusters.notices)
        plan = replace(plan, notices=notices, memberships=clusters.probabilities)
    members = [replace(m, group=index[label]) for m, label in zip(plan.members, labels)]
    if process is not None:
        frame, members = lay_on_process(members, process, model)
    else:
        frame, members = aligner(members, model)
    laid = aligned_pilots(members, len(frame.reference) // 2)
    if process is None and model.kind == "paper":
        process = ProcessMoments.of(process_about(laid, frame.degrees, plan.priors), rescale=False)
    log_sizes = np.log([m.cloud.size * np.linalg.norm(m.pilot.curve[1:]) for m in members])
    numbers, found = np.array([m.group for m in members]), Pilots(as_real(laid).numpy(), log_sizes)
    study = make_study(numbers, plan.clouds, found, plan.priors)
    groups = (ONE_GROUP,) if list(index) == [NO_GROUP] else tuple(index)
    notices = frame.notices + study.notices
    if NO_GROUP in groups:
        notices += (f"{labels.count(NO_GROUP)} shape(s) have no label and form '{NO_GROUP}'.",)
    parts = {"members": members, "groups": groups, "frame": frame, "study": study}
    return replace(plan, notices=plan.notices + notices, process=process, **parts)  # type: ignore[arg-type]


def _reading_notices(clouds: list[Cloud], members: list[Member]) -> list[str]:
    """Where rows that may be meant as a polygon were taken as something else."""
    tables = [
        m for cloud, m in zip(clouds, members) if not cloud.complete and cloud.ordered is None
    ]
    counts = {
        "have a long step that was taken as a missing arc": sum(
            bool(m.trace and m.gaps) for m in tables
        ),
        f"have under {FEWEST_VERTICES} rows, which were taken as unordered points": sum(
            not m.trace and len(m.cloud.points) < FEWEST_VERTICES for m in tables
        ),
    }
    return [
        f"{count} shape(s) {what}. If the rows are a polygon's corners, set kind=polygons."
        for what, count in counts.items()
        if count
    ]


def _with_shared_noise(members: list[Member]) -> list[Member]:
    """One noise in the input's units, pooled from those stated or piloted, and then held."""
    counts = [len(member.cloud.points) for member in members]
    squares = [
        ((m.trace.noise[0] if m.trace else m.cloud.noise or m.pilot.noise) * m.cloud.size) ** 2
        for m in members
    ]
    pooled, shared = math.sqrt(np.average(squares, weights=counts)), []
    for member in members:
        noise = pooled / member.cloud.size
        trace = member.trace and replace(member.trace, noise=(noise, 0.0))
        shared.append(
            replace(
                member, cloud=replace(member.cloud, noise=noise, noise_is_exact=True), trace=trace
            )
        )
    return shared
