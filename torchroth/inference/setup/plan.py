"""From a batch of clouds to the problem that the kernel solves, and back to names and units."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchroth.data.batch import NO_GROUP, Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.inference.init.independent import empty_arcs
from torchroth.inference.init.members import Member, has_orientation, start_members
from torchroth.inference.init.standardise import Standard, evenly, standardise
from torchroth.inference.kernel import Kernel
from torchroth.inference.randomness import Random
from torchroth.inference.runtime.processes import ProcessGroup
from torchroth.inference.setup.assemble import assemble, bucket, start_population
from torchroth.inference.state import Problem, State
from torchroth.model.levels import highest_harmonic
from torchroth.model.priors import Priors
from torchroth.settings import Model, Sampler

ONE_GROUP = "all"
# A firm prior of even speed makes chains mix quickly, but rounds corners that no points show. It
# is eased in a population, which also holds a member's speed, and where a long arc is missing.
LOOSE_EVENNESS = 100.0
LONG_ARC = 0.7  # in t


@dataclass(frozen=True, eq=False)
class Plan:
    """Attributes:
    clouds: Those that can be fitted, in the input's order; `members` are their starts.
    refused: The reason for each of the others, by name.
    buckets: Indices into `members`, a list for each block.
    groups: The names of a population's groups. Empty if shapes are fitted alone.
    patterns: Whether a population learns where shapes vary, and what varies together.
    owners: The process that holds each bucket, in rising order.
    """

    clouds: list[Cloud]
    members: list[Member]
    refused: dict[str, str]
    buckets: list[list[int]]
    groups: tuple[str, ...]
    model: Model
    priors: Priors
    notices: tuple[str, ...]
    owners: list[int]
    patterns: bool = False

    @property
    def processes(self) -> int:
        """How many have shapes to fit."""
        return self.owners[-1] + 1

    def build(
        self, device: torch.device, peers: ProcessGroup | None = None
    ) -> tuple[Problem, State]:
        """This process's share of the problem, and one chain's starting state."""
        peers = peers or ProcessGroup()
        own = [indices for indices, owner in zip(self.buckets, self.owners) if owner == peers.rank]
        members = [[self.members[i] for i in indices] for indices in own]
        blocks, shapes = assemble(members, self.model, self.priors, device, posed=bool(self.groups))
        harmonics = highest_harmonic(max(member.degrees[-1] for member in self.members))
        count, groups = len(self.members), max(len(self.groups), 1)
        problem = Problem(blocks, self.priors, count, groups, peers.total, harmonics)
        return problem, start_population(shapes, problem) if self.groups else State(shapes, None)

    def kernel(
        self,
        problem: Problem,
        sampler: Sampler,
        seed: int | list[int],
        peers: ProcessGroup | None = None,
    ) -> Kernel:
        """With a stream for this process's shapes, and one that is alike in all processes."""
        peers, device = peers or ProcessGroup(), problem.blocks[0].grid.t.device
        seeds = np.random.SeedSequence(seed).generate_state(peers.size + 1).tolist()
        common = Random(seeds.pop(1), device)
        own = Random(seeds[peers.rank], device)
        kernel = Kernel(problem, own, common, sampler.kind == "paper", sampler.steps)
        # Patterns mix slowly, while a clear orientation leaves little to search for.
        return replace(kernel, repeats=2, jump_period=8) if self.patterns else kernel


def usable_clouds(
    batch: PointBatch, max_points: int
) -> tuple[list[Cloud], list[Standard], dict[str, str]]:
    """The clouds that can be fitted, each standardised, and the reasons against the rest."""
    clouds, standards, refused = [], [], {}
    for cloud in batch.clouds:
        try:
            standard = standardise(cloud)
        except TorchrothError as error:
            refused[cloud.name] = str(error)
        else:
            clouds.append(cloud)
            standards.append(standard.subset(evenly(len(standard.points), max_points)))
    if not clouds:
        reasons = "; ".join(f"shape {name}: {why}" for name, why in list(refused.items())[:3])
        raise TorchrothError(f"No shape can be fitted. {reasons or 'There are none.'}")
    return clouds, standards, refused


def make_plan(batch: PointBatch, model: Model, device: torch.device, processes: int = 1) -> Plan:
    clouds, standards, refused = usable_clouds(batch, model.max_points)
    joint = model.kind == "population" and len(clouds) > 1
    priors = Priors(
        gaps=0 if all(cloud.complete for cloud in clouds) else model.gaps,
        rank=model.rank or Priors.rank,
        shared_noise=model.noise == "shared",
        keep_scale=model.scale == "keep",
        mirror=model.mirror,
    )
    labels = [cloud.group or NO_GROUP for cloud in clouds]
    groups = tuple(dict.fromkeys(labels))
    index = np.array([groups.index(label) for label in labels])
    if joint:
        priors = replace(priors, evenness=LOOSE_EVENNESS)
    members = start_members(standards, index * joint, model, priors, joint)

    # One arc more than any shape shows at the start is enough, and each costs time.
    shown = [empty_arcs(member.pilot, priors.gaps) for member in members]
    priors = replace(priors, gaps=min(priors.gaps, max(map(len, shown)) + 1))
    if any(width > LONG_ARC for arcs in shown for _, width in arcs):
        priors = replace(priors, evenness=LOOSE_EVENNESS)

    notices, patterns = [], joint and (model.rank is not None or has_orientation(members))
    if joint and not patterns:
        # Free rotations would be turned to fit any pattern, and chains would each find their own.
        priors = priors.without_patterns()
        notices.append(
            "The shapes show no clear common orientation, so they are taken to vary alike all "
            "round the boundary. Set model.rank=3 to learn where and how they vary all the same."
        )
    if capped := sum(len(cloud.points) > model.max_points for cloud in clouds):
        notices.append(f"{capped} shape(s) were thinned to model.max_points={model.max_points}.")
    if thinned := sum(len(m.cloud.points) < len(s.points) for m, s in zip(members, standards)):
        notices.append(
            f"{thinned} shape(s) have errors that run on from point to point, as traces do. They "
            "were thinned, so that their bands are not falsely narrow."
        )
    if joint and NO_GROUP in groups and len(groups) > 1:
        notices.append(f"{labels.count(NO_GROUP)} shape(s) have no label and form '{NO_GROUP}'.")
    groups = () if not joint else (ONE_GROUP,) if groups == (NO_GROUP,) else groups
    buckets, owners = _share_out(members, device, processes)
    return Plan(
        clouds, members, refused, buckets, groups, model, priors, tuple(notices), owners, patterns
    )


def _share_out(
    members: list[Member], device: torch.device, processes: int
) -> tuple[list[list[int]], list[int]]:
    """Buckets and their owners. Shapes are dealt in order of cost, so that the shares are even."""
    order = [i for indices in bucket(members, device) for i in indices]
    buckets, owners = [], []
    for rank in range(min(processes, len(members))):
        share = order[rank::processes]
        for indices in bucket([members[i] for i in share], device):
            buckets.append([share[i] for i in indices])
            owners.append(rank)
    return buckets, owners
