"""From a batch of clouds to the problem that the kernel solves, and back to names and units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchroth._util.linalg import as_real
from torchroth.data.batch import NO_GROUP, Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.geometry import harmonic_orders
from torchroth.inference.draws import Recorder, View
from torchroth.inference.init.clouds import needed_degree
from torchroth.inference.init.clusters import Clusters, find_clusters
from torchroth.inference.init.members import Member, fill_from_population, lone_members
from torchroth.inference.init.polygons import FEWEST_VERTICES
from torchroth.inference.init.standardise import Standard, standardise
from torchroth.inference.init.symmetry import lay_on_axes
from torchroth.inference.init.tracers import TracingError
from torchroth.inference.init.traces import DEGREES
from torchroth.inference.kernel import Kernel
from torchroth.inference.process_kernel import ProcessKernel
from torchroth.inference.randomness import Random
from torchroth.inference.runtime.processes import ProcessGroup
from torchroth.inference.setup.assemble import (
    HELD_HARMONICS,
    aligned,
    bucket,
    made_symmetric,
    make_block,
)
from torchroth.inference.setup.frame import MOST_SHARED_DEGREE, Frame, make_frame, probe_rows
from torchroth.inference.setup.process import lay_on_process
from torchroth.inference.setup.study import Pilots, Study, make_study, plain_study
from torchroth.inference.state import MemberPrior, Problem, Shapes, State, map_tensors
from torchroth.model.block import ERRORS
from torchroth.model.clouds import Clouds
from torchroth.model.levels import Levels, degrees_up_to, highest_harmonic, resized, with_centre
from torchroth.model.population import PopulationModel, tangent_space
from torchroth.model.priors import Priors
from torchroth.model.process import Moments, ProcessModel, process_about
from torchroth.model.symmetry import asymmetric_parts
from torchroth.model.traces import Traces
from torchroth.process.stored import load_process
from torchroth.settings import Model, Sampler

ONE_GROUP = "all"
UNSURE = 0.8  # the probability below which a shape's alignment is called ambiguous


@dataclass(frozen=True, eq=False)
class Plan:
    """Attributes:
    clouds: Those that can be fitted, in the input's order, with their `members`.
    refused: The reason for each of the others, by name.
    groups: The names of a population's groups. Empty, as `frame` is None, for lone shapes.
    process: The shape process that the shapes are draws of, or about which theirs is learnt.
    held: A stored population, whose groups are its effects, to fit the shapes against.
    memberships: `(members, groups)` probabilities, where the groups are clusters.
    buckets: Indices into `members`, a list for each block.
    owners: The process that holds each bucket, in rising order.
    """

    clouds: list[Cloud]
    members: list[Member]
    refused: dict[str, str]
    model: Model
    priors: Priors
    notices: tuple[str, ...]
    tracing: TracingError | None
    groups: tuple[str, ...] = ()
    frame: Frame | None = None
    study: Study | None = None
    process: Moments | None = None
    held: MemberPrior | None = None
    memberships: np.ndarray | None = None
    buckets: tuple[list[int], ...] = ()
    owners: tuple[int, ...] = ()

    @property
    def processes(self) -> int:
        """How many have shapes to fit."""
        return self.owners[-1] + 1

    @property
    def shared(self) -> int | None:
        """The number of harmonics that a population's members share."""
        return None if self.frame is None else len(self.frame.reference) // 2

    def laid_out(self, device: torch.device, processes: int = 1) -> "Plan":
        """With degrees and buckets. Shapes are dealt in order of cost, so that shares are even."""
        members = [replace(m, degrees=_degrees(m, self.model, self.frame)) for m in self.members]
        small = self.process is not None
        order = [i for indices in bucket(members, device, small) for i in indices]
        shares = [order[rank::processes] for rank in range(min(processes, len(members)))]
        owners, buckets = zip(
            *(
                (rank, [share[i] for i in indices])
                for rank, share in enumerate(shares)
                for indices in bucket([members[i] for i in share], device, small)
            )
        )
        return replace(self, members=members, buckets=buckets, owners=owners)

    def block(self, indices: list[int], device: torch.device) -> Traces | Clouds:
        members, design, classes = [self.members[i] for i in indices], None, None
        if self.study is not None:
            design = self.study.rows[indices].to(device)
            classes = self.study.group_classes[[member.group for member in members]].to(device)
        levels = Levels(members[0].degrees, device)
        block = make_block(members, levels, self.priors, self.shared, design)
        if classes is None:
            return made_symmetric(block, self.model.symmetry)
        return replace(block, spread_class=classes)

    def build(
        self,
        sampler: Sampler,
        seed: int | list[int],
        device: torch.device,
        peers: ProcessGroup | None = None,
    ) -> tuple[Kernel, State, Recorder]:
        """The kernel for this process's shapes, their pilot fits as one chain, and what is kept."""
        peers, frame, population = peers or ProcessGroup(), self.frame, None
        own = [indices for indices, owner in zip(self.buckets, self.owners) if owner == peers.rank]
        blocks = tuple(self.block(indices, device) for indices in own)
        process, kind, keep = None, Kernel, self.model.scale == "keep"
        if self.process is not None and self.study is not None:
            given = self.process, self.priors, bool(self.groups)
            process, kind = ProcessModel(*given, keep, device, self.study.design), ProcessKernel
        elif frame is not None and self.study is not None and self.held is None:
            parts = frame.degrees, frame.reference, frame.central_variances, self.priors
            population = PopulationModel(*parts, keep, device, self.study.design, frame.damping)
        held = self.held and self.held.to(device)
        problem = Problem(blocks, len(self.members), population, held, peers.total, process)
        seeds = np.random.SeedSequence(seed).generate_state(peers.size + 1).tolist()
        common = Random(seeds.pop(1), device)
        options = sampler.steps, sampler.kind != "paper", sampler.kind == "map"
        kernel = kind(problem, Random(seeds[peers.rank], device), common, *options)
        start = State(tuple(map(self._start, own, blocks)), None)
        return kernel, *map_tensors(lambda x: x.to(device), (start, self.recorder()))

    def _start(self, indices: list[int], block: Traces | Clouds) -> Shapes:
        curves = (aligned(self.members[i], self.members[i].pilot.curve) for i in indices)
        curve = torch.stack([resized(torch.from_numpy(z), block.harmonics) for z in curves])
        moves = self.process and self.process.mean.expand(1, len(indices), -1)
        return Shapes(curve[None], torch.zeros(1, len(indices), block.dimension).double(), moves)

    def recorder(self) -> Recorder:
        held = [
            min(highest_harmonic(m.degrees[-1]), HELD_HARMONICS if m.is_closed_trace else math.inf)
            for m in self.members
        ]
        scales = max(len(m.degrees) for m in self.members) + bool(self.model.symmetry)
        sizes = self.shared or int(max(held)), ERRORS + scales
        if (frame := self.frame) is None or self.study is None:
            return Recorder(*sizes)
        classes = self.study.group_classes[[member.group for member in self.members]]
        shares = classes.bincount(minlength=self.study.design.spreads).double() / len(classes)
        basis = tangent_space(frame.reference, self.priors, self.model.scale == "keep")[0]
        rows = probe_rows(frame.reference), frame.patterns
        view = View(
            as_real(frame.reference), basis @ basis.T, *rows, shares, _asymmetry(frame, self.model)
        )
        return Recorder(*sizes, view, 0 if self.process is None else len(self.process.mean))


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


def make_plan(
    batch: PointBatch,
    model: Model,
    device: torch.device,
    processes: int = 1,
    starts: Mapping[str, np.ndarray] | None = None,
) -> Plan:
    """`starts` are curves by name, in standardised frames, from which to start the pilot fits."""
    (clouds, standards, refused), priors, notices = usable_clouds(batch), model.priors, []
    standards = [replace(s, start=(starts or {}).get(c.name)) for c, s in zip(clouds, standards)]
    members, tracing = lone_members(clouds, standards, model, priors)
    if capped := sum(
        len(s.points) > model.max_points and not m.trace for s, m in zip(standards, members)
    ):
        notices.append(f"{capped} shape(s) were thinned to model.max_points={model.max_points}.")
    notices += _reading_notices(clouds, members)
    if model.noise == "shared":
        members = _with_shared_noise(members)
    clusters = find_clusters(members, model, priors) if model.clusters else None
    if model.symmetry:
        members = lay_on_axes(members, model)
    plan = Plan(clouds, members, refused, model, priors, tuple(notices), tracing)
    given = None if priors.process is None else Moments.of(load_process(priors.process))
    if model.kind != "independent" and len(clouds) > 1:
        plan = _as_population(plan, given, clusters)
    else:
        if clouds[0].covariates:
            plan = replace(plan, notices=(*notices, "Only a population fit uses covariates."))
        if given is not None:
            frame, members = lay_on_process(members, given, model)
            study = plain_study(len(members))
            plan = replace(plan, members=members, frame=frame, study=study, process=given)
    return plan.laid_out(device, processes)


def _as_population(plan: Plan, process: Moments | None, clusters: Clusters | None) -> Plan:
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
        frame, members = make_frame(fill_from_population(members, model, plan.priors), model)
    pilots = [torch.from_numpy(aligned(member, member.pilot.curve)) for member in members]
    laid = torch.stack([with_centre(resized(z, len(frame.reference) // 2)[1:]) for z in pilots])
    if process is None and model.kind == "paper":
        process = Moments.of(process_about(laid, frame.degrees, plan.priors), rescale=False)
    log_sizes = np.log([m.cloud.size * np.linalg.norm(m.pilot.curve[1:]) for m in members])
    numbers, found = np.array([m.group for m in members]), Pilots(as_real(laid).numpy(), log_sizes)
    study = make_study(numbers, plan.clouds, found, plan.priors)
    groups, notices = (ONE_GROUP,) if list(index) == [NO_GROUP] else tuple(index), study.notices
    if NO_GROUP in groups:
        notices += (f"{labels.count(NO_GROUP)} shape(s) have no label and form '{NO_GROUP}'.",)
    if (unsure := np.mean([member.certainty < UNSURE for member in members])) > 0.2:
        notices += (
            f"{unsure:.0%} of the shapes have no one clear orientation, as round, symmetric or "
            "very mixed shapes do not. The central shape keeps only what all their plausible "
            "alignments share, and their rotations are one choice among several.",
        )
    parts = {"members": members, "groups": groups, "frame": frame, "study": study}
    return replace(plan, notices=plan.notices + notices, process=process, **parts)  # type: ignore[arg-type]


def _asymmetry(frame: Frame, model: Model) -> torch.Tensor | None:
    """What takes a real curve to its asymmetric part, less what a shift of its axis would mend."""
    if not model.symmetry:
        return None
    harmonics = len(frame.reference) // 2
    parts = asymmetric_parts(harmonics, model.symmetry).double()
    turns = torch.stack([frame.reference, harmonic_orders(harmonics) * frame.reference])
    rows = as_real(1j * turns) * parts * model.symmetry["mirror"]
    return parts.diag() - torch.linalg.pinv(rows) @ rows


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


def _degrees(member: Member, model: Model, frame: Frame | None) -> tuple[int, ...]:
    """A lone shape's depend on that shape alone."""
    if member.trace is not None and member.is_closed_trace:
        least = 0 if frame is None else frame.degrees[-1]
        degree = max(member.trace.degree(), next(n for n in DEGREES if n > least))
        return model.degrees or degrees_up_to(degree)
    if frame is not None:
        return frame.degrees
    if model.degrees:
        return tuple(degree for degree in model.degrees if degree <= MOST_SHARED_DEGREE)
    return degrees_up_to(needed_degree(member.pilot))


def _with_shared_noise(members: list[Member]) -> list[Member]:
    """One noise in the input's units, pooled from the pilot fits and then held."""
    counts = [len(member.cloud.points) for member in members]
    squares = [
        ((m.trace.noise[0] if m.trace else m.pilot.noise) * m.cloud.size) ** 2 for m in members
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
