"""The kernel's `State` as values of the Pyro model's sites, and back."""

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real
from torchroth.inference.state import PopulationState, Problem, Shapes, State


def to_sites(state: State) -> dict[str, Tensor]:
    """Each latent site, with a first axis of chains."""
    sites: dict[str, Tensor] = {}
    for index, shapes in enumerate(state.blocks):
        sites |= {f"{index}.curve": as_real(shapes.curve), f"{index}.hyper": shapes.hyper}
    if state.population is not None:
        sites |= {name: value for name, value in vars(state.population).items() if value.numel()}
    return sites


def from_sites(sites: dict[str, Tensor], problem: Problem) -> State:
    """A chain for each draw, from sites whose batch axes are `(draws, shapes)`."""
    indices = range(len(problem.blocks))
    blocks = tuple(Shapes(as_complex(sites[f"{i}.curve"]), sites[f"{i}.hyper"]) for i in indices)
    if problem.population is None:
        return State(blocks, None)
    none = torch.zeros_like(sites["precision"][..., :0, :])
    sites = {"effects": none, "replicate": none[..., 0], "spread": none[..., 0]} | sites
    return State(
        blocks, PopulationState(**{k: sites[k][:, 0] for k in PopulationState.__annotations__})
    )
