"""Small problems whose parameters and data are drawn together from the Pyro model.

Each chain has its own data. The priors are mild, so that importance weights stay even and every
term of the density is large enough to be missed.
"""

from dataclasses import dataclass, fields, replace
from functools import cache

import pyro
import torch

from torchroth import ShapeProcess
from torchroth._util.linalg import as_complex, turn
from torchroth.inference.moves.deformations import with_levels
from torchroth.inference.observations import observation_of
from torchroth.inference.observations.grid import GridObservation
from torchroth.inference.priors.lone import LonePrior
from torchroth.inference.priors.population import PopulationPrior
from torchroth.inference.priors.process import ProcessPrior
from torchroth.inference.problem import Problem
from torchroth.inference.pyro_sites import hierarchy, to_sites
from torchroth.inference.retiming import Retiming
from torchroth.inference.setup.assemble import made_symmetric
from torchroth.inference.state import (
    PopulationState,
    ProcessState,
    Proposal,
    Shapes,
    Shear,
    State,
    Tuning,
)
from torchroth.model.block import Rivals
from torchroth.model.clouds import Clouds
from torchroth.model.design import Design
from torchroth.model.grid import GridClouds
from torchroth.model.levels import Levels
from torchroth.model.population import PopulationModel
from torchroth.model.priors import Priors
from torchroth.model.process import ProcessModel, ProcessMoments
from torchroth.model.simulate import simulate
from torchroth.model.traces import Traces
from torchroth.process.covariance import NormalTangential

MILD = Priors(
    centre_sd=0.6,
    log_scale_sd=0.3,
    log_scale_drift=0.2,
    noise_floor=0.05,
    variation_share=1.5,
    tangential_share=(0.1, 0.4),
    least_tangential=0.01,
    strength=(300.0, 0.5),
    effect_sd=0.8,
    evenness=10_000,
)
SHARED, PROCESS = (1, 2), (1, 2, 3)


@dataclass(frozen=True)
class Case:
    """`blocks` holds each one's kind and number of shapes. With no `groups`, they stand alone.
    With a `grid`, t is sampled."""

    blocks: tuple[tuple[str, int], ...]
    groups: int = 0
    keep_scale: bool = False
    replicates: int = 0
    process: str = ""
    symmetry: dict | None = None
    mean_weight: float = 3.0
    rivals: bool = False
    grid: int = 0


CASES = {
    "traces": Case((("traces", 2),)),
    "clouds": Case((("clouds", 2),)),
    "oriented": Case((("oriented", 1),)),
    "traced population": Case((("traces", 3),), 1),
    "mixed groups": Case((("traces", 2), ("oriented", 2)), 2),
    "replicates": Case((("traces", 5),), 2, replicates=3),
    "symmetric": Case((("clouds", 2),), symmetry={"mirror": True, "radial": 2}),
    "given process": Case((("clouds", 2),), 1, process="given"),
    "learnt process": Case((("clouds", 1), ("traces", 2)), 2, process="learnt"),
    "loose means": Case((("clouds", 3),), 1, process="learnt", mean_weight=0.3),
    "kept scale": Case((("clouds", 2),), 1, keep_scale=True),
    "rival traces": Case((("traces", 4),), 1, rivals=True),
    "rival groups": Case((("traces", 3), ("oriented", 2)), 2, rivals=True),
    "lone rivals": Case((("oriented", 2),), rivals=True),
    "symmetric rivals": Case((("clouds", 2),), symmetry={"mirror": True, "radial": 1}, rivals=True),
    "grid": Case((("clouds", 2),), grid=24),
    "oriented grid": Case((("oriented", 2),), symmetry={"mirror": True, "radial": 1}, grid=24),
    "grid groups": Case((("oriented", 3),), 2, grid=24),
    "grid process": Case((("oriented", 3),), 1, process="learnt", grid=48),
}


@dataclass(frozen=True, eq=False)
class Joint:
    problem: Problem
    state: State
    tuning: Tuning
    weight: torch.Tensor


def blank_problem(case, device="cpu"):
    return _on_grid(_tied_problem(case, device), case)


def _on_grid(problem, case, tangents=None):
    """Of one block, whose first shape has a missing arc."""
    if not case.grid:
        return problem
    (tied,) = problem.observations
    block = tied.block
    visible = block.t.new_ones(len(block), case.grid)
    visible[0, 3:7] = 0
    tangents = block.tangents if tangents is None else tangents.to(block.t.device)
    grid = GridClouds(block, visible, tangents, 0.6 * visible[:, 0])
    circles = (block.levels.orders == -1).expand(len(block), -1) + 0j
    retiming = Retiming.of(grid, circles.to(torch.complex128), 0 * block.t.long())
    seen = GridObservation(block, tied, grid, 7, retiming)
    prior = replace(problem.prior, interweave=False)
    return replace(problem, observations=(seen,), prior=prior)


def _tied_problem(case, device):
    generator, blocks, count = torch.Generator().manual_seed(0), [], sum(n for _, n in case.blocks)

    def uniform(*shape):
        return torch.rand(shape, generator=generator, dtype=torch.float64)

    group = torch.arange(count) % max(case.groups, 1)
    layout = Design(case.groups * (case.groups > 1), case.replicates, max(case.groups, 1))
    layout = replace(
        layout,
        freedom=0.3 * bool(layout.fixed) / (1 + 9 * bool(case.process)),
        replicate_variance=0.5,
    )
    rows = [group[:, None] == torch.arange(layout.fixed), uniform(count, layout.replicates) < 0.5]
    rows = torch.cat(rows, 1).double() - 0.3
    designs, classes = (x.to(device).split([n for _, n in case.blocks]) for x in (rows, group))
    for (kind, size), design, spread_class in zip(case.blocks, designs, classes):
        prior = torch.stack([(0.15 + 0.1 * uniform(size, 2)).log(), 0.4 + 0 * uniform(size, 2)], 1)
        if case.process and not case.grid:
            prior[:, 0] -= 1.0  # close data make the linearisation matter
        shared = PROCESS if case.process else SHARED
        levels = Levels((1, 2, 4) if kind == "traces" else shared, device)
        first = levels, MILD, shared[-1], prior.to(device), design if case.groups else None
        if kind == "traces":
            data = 0j * uniform(size, 9), 0.3 + uniform(size, 3, 5) * torch.tensor([[1], [1], [0]])
            data[1][:, 2] = 0.003
            blocks.append(
                Traces(*first, *(x.to(device) for x in data), spread_class=spread_class, tied=0.03)
            )
            continue
        present = (uniform(size, 1 + (kind == "oriented"), 5) < 0.8).double()
        slides, tangents = 2 * turn(7 * uniform(size, 2, 5)), turn(7 * uniform(size, 5))
        data = 7 * uniform(size, 5), 0j * present, present, slides, tangents
        blocks.append(
            Clouds(*first, *(x.to(device) for x in data), spread_class=spread_class, tied=0.03)
        )
    if not case.groups:
        blocks = [made_symmetric(block, case.symmetry) for block in blocks]
        if case.rivals:
            blocks = [_with_rivals(block, uniform) for block in blocks]
        return with_blocks(Problem((), count, LonePrior()), blocks)
    if case.process:
        bean = torch.tensor([[0, 0], [1, 0], [0, 0.3], [0.15, 0], [0, 0.05]]).double()
        sds = (0.7, 0.3, 0.9) if case.grid else (0.7, 0.08, 0.15)
        given = ShapeProcess.around(bean, PROCESS, [NormalTangential(0.9, sd) for sd in sds])
        priors = replace(MILD, strength=30.0, mean_weight=case.mean_weight)
        model = ProcessModel(
            ProcessMoments.of(given), priors, case.process == "learnt", False, device, layout
        )
        return with_blocks(Problem((), count, ProcessPrior(model)), blocks)
    reference = torch.tensor([0, 1, 0.3j, 0.1, 0], dtype=torch.complex128)
    variances = torch.full((5,), 0.1, dtype=torch.float64)
    model = PopulationModel(SHARED, reference, variances, MILD, case.keep_scale, device, layout)
    if case.rivals:
        blocks = [_with_rivals(block, uniform) for block in blocks]
    doubtful = count if case.rivals else 0
    return with_blocks(Problem((), count, PopulationPrior(model), doubtful=doubtful), blocks)


def with_blocks(problem, blocks):
    return replace(problem, observations=tuple(map(observation_of, blocks)))


def _with_rivals(block, uniform):
    """Three placements, of which the first shape lacks the last."""
    device = block.error_prior.device

    def other():
        if isinstance(block, Traces):
            shift = 0.2 * turn(7 * uniform(*block.observed.shape)) * (torch.arange(9) < 5)
            return replace(block, observed=shift.to(device))
        shift = 0.15 * turn(7 * uniform(*block.seen.shape))
        t = block.t + 0.2 * uniform(*block.t.shape).to(device)
        return replace(block, t=t, seen=shift.to(device))

    log_prior = uniform(len(block), 3)
    log_prior[0, 2] = -torch.inf
    # Proposals are unlike the prior, so that a move must correct for both.
    parts = (
        log_prior,
        (-3 * log_prior).nan_to_num(posinf=-torch.inf).softmax(-1),
        0j * uniform(len(block), 3, 5),
    )
    return replace(block, rivals=Rivals((block, other(), other()), *(x.to(device) for x in parts)))


def _holding(block, data):
    """The block with these data, from which its rivals' differ as they did."""
    key = "observed" if isinstance(block, Traces) else "seen"
    if block.rivals is None:
        return replace(block, **{key: data})
    shifts = (getattr(each, key) - getattr(block, key) for each in block.rivals.blocks)
    blocks = (replace(each, **{key: data + x}) for each, x in zip(block.rivals.blocks, shifts))
    return replace(block, **{key: data}, rivals=block.rivals._replace(blocks=tuple(blocks)))


@cache
def draw_joint(name, chains, seed=0):
    case = CASES[name]
    problem = blank_problem(case)
    model = hierarchy(problem, generative=True)
    drawn = simulate(model, chains, torch.Generator().manual_seed(seed))
    with_data = _with_points if case.grid else _with_data
    blocks = [with_data(block, drawn.sites[f"{i}.data"]) for i, block in enumerate(problem.blocks)]
    tangents = turn(drawn.sites["0.angle"] / 2) if "0.angle" in drawn.sites else None
    problem = _on_grid(with_blocks(problem, blocks), case, tangents)
    state = _state(drawn.sites, problem)
    return Joint(problem, state, _rough_tuning(state), drawn.log_weight.softmax(0))


def _state(sites, problem):
    """A chain for each draw, from sites whose batch axes are `(draws, shapes)`."""

    def levels(name):
        return [value for key, value in sites.items() if key.startswith(name + "_")]

    blocks = []
    for i in range(len(problem.blocks)):
        own = {name: sites.get(f"{i}.{name}") for name in ("hyper", "placement", "node")}
        shapes = Shapes(None, **own)
        if parts := levels(f"{i}.deformations"):
            blocks.append(with_levels(shapes, parts, problem.model.cascade))
        else:
            blocks.append(replace(shapes, curve=as_complex(sites[f"{i}.curve"])))
    state = State(tuple(blocks), None)
    if "precision" in sites:
        none = torch.zeros_like(sites["precision"][..., :0, :])
        sites = {"effects": none, "spread": none[..., 0]} | sites
        values = {field.name: sites[field.name][:, 0] for field in fields(PopulationState)}
        return replace(state, population=PopulationState(**values))
    if levels("mean"):
        mean = torch.cat(levels("mean"), -1)
        effects = torch.cat(levels("effects"), -1)[:, 0] if levels("effects") else mean[:, :0]
        precisions = tuple(each[:, 0] for each in levels("precision"))
        return replace(state, process=ProcessState(mean[:, 0], effects, precisions))
    return state


def _with_points(block, data):
    return replace(block, seen=as_complex(data)[..., None, :] * block.present)


def _with_data(block, data):
    if isinstance(block, Traces):
        return _holding(block, as_complex(data))
    seen = as_complex(data).unflatten(-1, block.present.shape[1:])
    if block.design is not None or hasattr(block, "asymmetric"):
        seen = torch.complex(seen.real / block.along, seen.imag) * block.tangents[:, None]
    return _holding(block, seen)


def _rough_tuning(state):
    """Far from any chain's posterior, so that only the correction can make a move exact."""

    def proposal(hyper):
        root = 0.7 * torch.eye(hyper.shape[-1]) + 0.1 * torch.ones(hyper.shape[-1], 1).tril(-1)
        root = root.tril().double().expand(*hyper.shape[1:], -1)
        return Proposal(0.5 + 0 * hyper[0], root, -0.15 + 0 * hyper[0, ..., 0])

    population = state.population and proposal(state.population.hyper[:, None])
    blocks, shear = tuple(proposal(shapes.hyper) for shapes in state.blocks), None
    if state.population is not None:
        size = state.population.central.shape[-1]
        axes = torch.ones(size, size).double().tril()
        information = torch.eye(size - 2).double().expand(2, -1, -1)
        shear = Shear(axes[:, :2], torch.linalg.inv(axes).T[:, 2:], 3 * information)
    return Tuning(blocks, population, shear)


def log_densities(state, problem):
    """Each site's, for each chain."""
    sites = {k: v if "." in k else v[:, None] for k, v in to_sites(state, problem).items()}
    model = pyro.condition(hierarchy(problem), sites)
    with pyro.plate("chains", len(state.blocks[0].curve), dim=-2), pyro.validation_enabled(False):
        trace = pyro.poutine.util.prune_subsample_sites(pyro.poutine.trace(model).get_trace())
        trace.compute_log_prob()
    return {k: site["log_prob"].sum(-1) for k, site in trace.nodes.items() if "log_prob" in site}


def on_device(joint, name, device, chain=None):
    """The same problem elsewhere; with `chain`, an ordinary one that has that chain's data."""
    blank, blocks = blank_problem(CASES[name], device), []
    for empty, block in zip(blank.blocks, joint.problem.blocks):
        key = next(f.name for f in fields(block) if f.name in ("observed", "seen"))
        data = getattr(block, key)
        blocks.append(_holding(empty, (data if chain is None else data[chain]).to(device)))
    tangents = None
    if CASES[name].grid:
        tangents = joint.problem.observations[0].grid.tangents
        tangents = tangents if chain is None or tangents.dim() == 2 else tangents[chain]
    return _on_grid(with_blocks(blank, blocks), CASES[name], tangents)
