"""All that is settled before sampling, and the kernel that it gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchroth._util.linalg import as_real
from torchroth.data.batch import Cloud
from torchroth.geometry import harmonic_orders
from torchroth.geometry.probes import probe_rows
from torchroth.inference.draws import Recorder, View
from torchroth.inference.init.clouds import needed_degree
from torchroth.inference.init.members import Member
from torchroth.inference.init.tracers import TracingError
from torchroth.inference.init.traces import DEGREES
from torchroth.inference.kernel import Kernel, moves_of
from torchroth.inference.observation import Observation
from torchroth.inference.observations import observation_of
from torchroth.inference.priors.lone import LonePrior
from torchroth.inference.priors.population import PopulationPrior
from torchroth.inference.priors.process import ProcessPrior
from torchroth.inference.priors.stored import StoredPrior
from torchroth.inference.problem import Problem, ShapePrior
from torchroth.inference.randomness import Random
from torchroth.inference.runtime.processes import ProcessGroup
from torchroth.inference.setup.assemble import (
    HELD_HARMONICS,
    bucket,
    made_symmetric,
    make_block,
    with_rivals,
)
from torchroth.inference.setup.frame import MOST_SHARED_DEGREE, Frame
from torchroth.inference.setup.grids import grid_notices, grid_size, with_sampled_t
from torchroth.inference.setup.study import Study
from torchroth.inference.state import MemberPrior, Shapes, State, map_tensors
from torchroth.model.block import ERRORS
from torchroth.model.clouds import Clouds
from torchroth.model.levels import Levels, degrees_up_to, highest_harmonic, levels_of
from torchroth.model.population import PopulationModel, tangent_space
from torchroth.model.priors import Priors
from torchroth.model.process import ProcessModel, ProcessMoments
from torchroth.model.symmetry import asymmetric_parts
from torchroth.model.traces import Traces
from torchroth.settings import Model, Sampler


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
    grids: The number of nodes on which each member's t is sampled, or 0. Empty if none is.
    widen_gaps: What an earlier release's run does to the draws of a shape with a gap.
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
    process: ProcessMoments | None = None
    held: MemberPrior | None = None
    memberships: np.ndarray | None = None
    buckets: tuple[list[int], ...] = ()
    owners: tuple[int, ...] = ()
    grids: tuple[int, ...] = ()
    widen_gaps: Callable[[torch.Tensor, Member, "Plan", Random], None] | None = None

    @property
    def processes(self) -> int:
        """How many have shapes to fit."""
        return self.owners[-1] + 1

    @property
    def shared(self) -> int | None:
        """The number of harmonics that a population's members share."""
        return None if self.frame is None else self.frame.harmonics

    @property
    def doubtful(self) -> int:
        """The number of members whose placement the chains draw."""
        return sum(len(member.placements) > 1 for member in self.members)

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

    def for_sampler(self, sampler: Sampler) -> "Plan":
        """A plan that is laid out, with the grids on which that sampler draws t."""
        if sampler.kind != "paper":
            idle = ("model.grid has no effect unless sampler=paper.",) if self.model.grid else ()
            return replace(self, notices=self.notices + idle)
        grids = tuple(grid_size(member, self.model) for member in self.members)
        owners, buckets = zip(
            *(
                (owner, [i for i in indices if grids[i] == size])
                for indices, owner in zip(self.buckets, self.owners)
                for size in sorted({grids[i] for i in indices})
            )
        )
        notices = self.notices + grid_notices(self.members, grids)
        return replace(self, buckets=buckets, owners=owners, grids=grids, notices=notices)

    def block(self, indices: list[int], device: torch.device) -> Traces | Clouds:
        members, design, classes = [self.members[i] for i in indices], None, None
        if self.study is not None:
            design = self.study.rows[indices].to(device)
            classes = self.study.group_classes[[member.group for member in members]].to(device)
        degrees = members[0].degrees
        levels = levels_of(degrees) if device.type == "cpu" else Levels(degrees, device)
        block = make_block(members, levels, self.priors, self.shared, design)
        if classes is None:
            block = made_symmetric(block, self.model.symmetry)
        return with_rivals(replace(block, spread_class=classes), members, self.shared)

    def build(
        self,
        sampler: Sampler,
        seed: int | list[int],
        device: torch.device,
        peers: ProcessGroup | None = None,
    ) -> tuple[Kernel, State, Recorder]:
        """The kernel for this process's shapes, their pilot fits as one chain, and what is kept."""
        peers = peers or ProcessGroup()
        own = [indices for indices, owner in zip(self.buckets, self.owners) if owner == peers.rank]
        observations, starts = zip(*(self._observed(indices, device) for indices in own))
        prior = self._prior(device, interweave=sampler.kind != "paper")
        problem = Problem(observations, len(self.members), prior, peers.total, self.doubtful)
        seeds = np.random.SeedSequence(seed).generate_state(len(self.buckets) + 1).tolist()
        common = Random(seeds.pop(1), device)
        streams = (Random(n, device) for n, owner in zip(seeds, self.owners) if owner == peers.rank)
        hold = sampler.kind == "map"
        kernel = Kernel(problem, moves_of(problem), tuple(streams), common, sampler.steps, hold)
        start = State(starts, None)
        return kernel, *map_tensors(lambda x: x.to(device), (start, self.recorder()))

    def _observed(self, indices: list[int], device: torch.device) -> tuple[Observation, Shapes]:
        block = self.block(indices, device)
        seen = observation_of(block)
        start = self._start(indices, block)
        if not self.grids or not (size := self.grids[indices[0]]):
            return seen, start
        return with_sampled_t(seen, start, [self.members[i] for i in indices], size)

    def _prior(self, device: torch.device, interweave: bool) -> ShapePrior:
        frame = self.frame
        if frame is None or self.study is None:
            return LonePrior()
        if self.held is not None:
            return StoredPrior(self.held.to(device))
        keep_scale = self.model.scale == "keep"
        design = self.study.design
        if self.process is not None:
            learnt = bool(self.groups)
            process = ProcessModel(self.process, self.priors, learnt, keep_scale, device, design)
            return ProcessPrior(process, interweave)
        population = PopulationModel(
            frame.degrees,
            frame.reference,
            frame.central_variances,
            self.priors,
            keep_scale,
            device,
            design,
            frame.damping,
            self.model.rotation == "keep",
            frame.orienting_degree,
        )
        return PopulationPrior(population, interweave)

    def _start(self, indices: list[int], block: Traces | Clouds) -> Shapes:
        members = [self.members[i] for i in indices]
        curves = [
            member.placement.aligned(member.pilot.curve, block.harmonics) for member in members
        ]
        hyper = torch.zeros(1, len(indices), block.dimension).double()
        first = None if block.rivals is None else torch.zeros(1, len(indices), dtype=torch.long)
        moves = self.process and self.process.mean.expand(1, len(indices), -1)
        return Shapes(torch.from_numpy(np.array([curves])), hyper, moves, first)

    def recorder(self) -> Recorder:
        held = [
            min(highest_harmonic(m.degrees[-1]), HELD_HARMONICS if m.is_closed_trace else math.inf)
            for m in self.members
        ]
        scales = max(len(m.degrees) for m in self.members) + bool(self.model.symmetry)
        sizes = self.shared or int(max(held)), ERRORS + scales
        if (frame := self.frame) is None or self.study is None:
            return Recorder(*sizes, placements=self.doubtful > 0)
        classes = self.study.group_classes[[member.group for member in self.members]]
        shares = classes.bincount(minlength=self.study.design.spreads).double() / len(classes)
        kept = self.model.scale == "keep", self.model.rotation == "keep"
        basis = tangent_space(frame.reference, self.priors, *kept)[0]
        rows = probe_rows(frame.reference), frame.patterns
        view = View(
            as_real(frame.reference), basis @ basis.T, *rows, shares, _asymmetry(frame, self.model)
        )
        deformations = 0 if self.process is None else len(self.process.mean)
        return Recorder(*sizes, view, deformations, self.doubtful > 0, any(self.grids))


def _asymmetry(frame: Frame, model: Model) -> torch.Tensor | None:
    """What takes a real curve to its asymmetric part, less what a shift of its axis would mend."""
    if not model.symmetry:
        return None
    harmonics = len(frame.reference) // 2
    parts = asymmetric_parts(harmonics, model.symmetry).double()
    turns = torch.stack([frame.reference, harmonic_orders(harmonics) * frame.reference])
    rows = as_real(1j * turns) * parts * model.symmetry["mirror"]
    return parts.diag() - torch.linalg.pinv(rows) @ rows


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
