"""From a batch of clouds to the problem that the kernel solves, and back to names and units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchroth._util.linalg import as_real
from torchroth.data.batch import NO_GROUP, Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.inference.draws import Recorder
from torchroth.inference.init.clouds import needed_degree
from torchroth.inference.init.clusters import find_clusters
from torchroth.inference.init.members import Member, fill_from_population, lone_members
from torchroth.inference.init.polygons import FEWEST_VERTICES
from torchroth.inference.init.standardise import Standard, standardise
from torchroth.inference.init.tracers import TracingError
from torchroth.inference.init.traces import DEGREES
from torchroth.inference.kernel import Kernel
from torchroth.inference.randomness import Random
from torchroth.inference.runtime.processes import ProcessGroup
from torchroth.inference.setup.assemble import HELD_HARMONICS, aligned, bucket, make_block
from torchroth.inference.setup.frame import MOST_SHARED_DEGREE, Frame, make_frame, probe_rows
from torchroth.inference.setup.study import Study, make_study
from torchroth.inference.state import MemberPrior, Problem, Shapes, State, map_tensors
from torchroth.model.block import ERRORS
from torchroth.model.clouds import Clouds
from torchroth.model.levels import Levels, degrees_up_to, highest_harmonic, resized
from torchroth.model.population import PopulationModel
from torchroth.model.priors import Priors
from torchroth.model.traces import Traces
from torchroth.settings import Model, Sampler

ONE_GROUP = "all"
UNSURE = 0.8  # the probability below which a shape's alignment is called ambiguous


@dataclass(frozen=True, eq=False)
class Plan:
    """Attributes:
    clouds: Those that can be fitted, in the input's order, with their `members`.
    refused: The reason for each of the others, by name.
    groups: The names of a population's groups. Empty, as `frame` is None, for lone shapes.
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
        order = [i for indices in bucket(members, device) for i in indices]
        shares = [order[rank::processes] for rank in range(min(processes, len(members)))]
        owners, buckets = zip(
            *(
                (rank, [share[i] for i in indices])
                for rank, share in enumerate(shares)
                for indices in bucket([members[i] for i in share], device)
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
        if frame is not None and self.study is not None and self.held is None:
            parts = frame.degrees, frame.reference, frame.central_variances, self.priors
            population = PopulationModel(
                *parts, self.model.scale == "keep", device, self.study.design
            )
        held = self.held and self.held.to(device)
        problem = Problem(blocks, len(self.members), population, held, peers.total)
        seeds = np.random.SeedSequence(seed).generate_state(peers.size + 1).tolist()
        common = Random(seeds.pop(1), device)
        options = sampler.steps, sampler.kind != "paper", sampler.kind == "map"
        kernel = Kernel(problem, Random(seeds[peers.rank], device), common, *options)
        start = State(tuple(map(self._start, own, blocks)), None)
        return kernel, *map_tensors(lambda x: x.to(device), (start, self.recorder()))

    def _start(self, indices: list[int], block: Traces | Clouds) -> Shapes:
        curves = (aligned(self.members[i], self.members[i].pilot.curve) for i in indices)
        curve = torch.stack([resized(torch.from_numpy(z), block.harmonics) for z in curves])
        return Shapes(curve[None], torch.zeros(1, len(indices), block.dimension).double())

    def recorder(self) -> Recorder:
        held = [
            min(highest_harmonic(m.degrees[-1]), HELD_HARMONICS if m.is_closed_trace else math.inf)
            for m in self.members
        ]
        sizes = self.shared or int(max(held)), ERRORS + max(len(m.degrees) for m in self.members)
        if (frame := self.frame) is None or self.study is None:
            return Recorder(*sizes)
        classes = self.study.group_classes[[member.group for member in self.members]]
        shares = classes.bincount(minlength=self.study.design.spreads).double() / len(classes)
        reference = frame.reference
        return Recorder(*sizes, probe_rows(reference), frame.patterns, as_real(reference), shares)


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
    (clouds, standards, refused), priors, notices = usable_clouds(batch), Priors(), []
    standards = [replace(s, start=(starts or {}).get(c.name)) for c, s in zip(clouds, standards)]
    members, tracing = lone_members(clouds, standards, model, priors)
    if capped := sum(
        len(s.points) > model.max_points and not m.trace for s, m in zip(standards, members)
    ):
        notices.append(f"{capped} shape(s) were thinned to model.max_points={model.max_points}.")
    notices += _reading_notices(clouds, members)
    if model.noise == "shared":
        members = _with_shared_noise(members)
    groups: tuple[str, ...] = ()
    frame = study = None
    clusters = find_clusters(members, model, priors) if model.clusters else None
    if model.kind == "population" and len(clouds) > 1:
        labels = [cloud.group or NO_GROUP for cloud in clouds]
        index = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        if clusters:
            labels, index = clusters.labels, clusters.columns
            notices += clusters.notices
        members = [replace(member, group=index[label]) for member, label in zip(members, labels)]
        frame, members = make_frame(fill_from_population(members, model, priors), model)
        study = make_study(np.array([member.group for member in members]), priors.effect_sd**2)
        groups = (ONE_GROUP,) if list(index) == [NO_GROUP] else tuple(index)
        if NO_GROUP in groups:
            notices.append(
                f"{labels.count(NO_GROUP)} shape(s) have no label and form '{NO_GROUP}'."
            )
        if (unsure := np.mean([member.certainty < UNSURE for member in members])) > 0.2:
            notices.append(
                f"{unsure:.0%} of the shapes have no one clear orientation, as round, symmetric or "
                "very mixed shapes do not. The central shape keeps only what all their plausible "
                "alignments share, and their rotations are one choice among several."
            )
    plan = Plan(
        clouds, members, refused, model, priors, tuple(notices), tracing, groups, frame, study
    )
    plan = replace(plan, memberships=clusters.probabilities if clusters else None)
    return plan.laid_out(device, processes)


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
