"""A problem as a Pyro model, and the kernel's `State` as values of its sites."""

from torch import Tensor

from torchroth.inference.problem import Problem
from torchroth.inference.state import State
from torchroth.model.pyro.hierarchy import Hierarchy


def hierarchy(problem: Problem, generative: bool = False) -> Hierarchy:
    data = [observation.sites() for observation in problem.observations]
    return Hierarchy(problem.prior.sites(), data, generative)


def to_sites(state: State, problem: Problem) -> dict[str, Tensor]:
    """Each latent site, with a first axis of chains."""
    sites = problem.prior.site_values(state)
    for index, shapes in enumerate(state.blocks):
        own = {"hyper": shapes.hyper, "placement": shapes.placement, "node": shapes.node}
        sites |= {f"{index}.{name}": value for name, value in own.items() if value is not None}
    return sites
