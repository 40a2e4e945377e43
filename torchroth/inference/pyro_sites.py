"""The kernel's `State` as values of the Pyro model's sites, and back."""

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real
from torchroth.inference.state import PopulationState, Problem, ProcessState, Shapes, State
from torchroth.model.process import ProcessModel
from torchroth.model.pyro.hierarchy import Hierarchy
from torchroth.model.pyro.process import ProcessHierarchy


def hierarchy(problem: Problem, generative: bool = False) -> Hierarchy:
    if problem.process is not None:
        return ProcessHierarchy(problem.blocks, problem.process, generative)
    return Hierarchy(problem.blocks, problem.population, generative)


def to_sites(state: State, problem: Problem) -> dict[str, Tensor]:
    """Each latent site, with a first axis of chains."""
    sites: dict[str, Tensor] = {}

    def by_level(name: str, flat: Tensor) -> dict[str, Tensor]:
        assert problem.process is not None
        parts = problem.process.cascade.split(flat) if flat.numel() else []
        return {f"{name}_{r}": part for r, part in enumerate(parts)}

    for index, shapes in enumerate(state.blocks):
        sites[f"{index}.hyper"] = shapes.hyper
        if shapes.placement is not None:
            sites[f"{index}.placement"] = shapes.placement
        if shapes.deformations is None:
            sites[f"{index}.curve"] = as_real(shapes.curve)
        else:
            sites |= by_level(f"{index}.deformations", shapes.deformations)
    if (process := state.process) is not None:
        sites |= by_level("mean", process.mean) | by_level("effects", process.effects)
        sites |= {f"precision_{r}": each for r, each in enumerate(process.precisions)}
    if state.population is not None:
        sites |= {name: value for name, value in vars(state.population).items() if value.numel()}
    return sites


def from_sites(sites: dict[str, Tensor], problem: Problem) -> State:
    """A chain for each draw, from sites whose batch axes are `(draws, shapes)`."""
    indices = range(len(problem.blocks))
    if problem.process is not None:
        return _process_state(sites, problem.process, indices)
    blocks = tuple(
        Shapes(
            as_complex(sites[f"{i}.curve"]), sites[f"{i}.hyper"], None, sites.get(f"{i}.placement")
        )
        for i in indices
    )
    if problem.population is None:
        return State(blocks, None)
    none = torch.zeros_like(sites["precision"][..., :0, :])
    sites = {"effects": none, "spread": none[..., 0]} | sites
    return State(
        blocks, PopulationState(**{k: sites[k][:, 0] for k in PopulationState.__annotations__})
    )


def _process_state(sites: dict[str, Tensor], model: ProcessModel, indices: range) -> State:
    def levels(name: str) -> list[Tensor]:
        return [sites[f"{name}_{r}"] for r in range(len(model.covariances))]

    blocks = tuple(
        Shapes(
            model.cascade.curve(model.cascade.grow(parts)),
            sites[f"{i}.hyper"],
            torch.cat(parts, -1),
        )
        for i in indices
        for parts in [levels(f"{i}.deformations")]
    )
    if not model.learnt:
        return State(blocks, None)
    mean, precisions = torch.cat(levels("mean"), -1), tuple(p[:, 0] for p in levels("precision"))
    effects = torch.cat(levels("effects"), -1)[:, 0] if model.design.columns else mean[:, :0]
    return State(blocks, None, ProcessState(mean[:, 0], effects, precisions))
