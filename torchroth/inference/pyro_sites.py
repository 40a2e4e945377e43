"""The kernel's `State` as values of the Pyro model's sites, and back."""

import torch
from torch import Tensor

from torchroth._util.linalg import as_complex, as_real
from torchroth.inference.state import OUTLIER, Block, PopulationState, Problem, Shapes, State
from torchroth.model.pyro.hierarchy import Hierarchy

POSE = ("log_scale", "rotation", "phase")
PLATED = ("offsets", "loadings", "loading_precision")
COMPLEX = ("central", "offsets", "loadings")


def pyro_model(problem: Problem, state: State, form: str = "marginal") -> Hierarchy:
    """The model whose posterior the kernel samples from this state. NUTS takes the default form."""
    groups = 0 if state.population is None else problem.groups
    return Hierarchy(problem.blocks, problem.priors, groups, form)


def to_sites(state: State, problem: Problem, chain: int = 0) -> dict[str, Tensor]:
    """One chain's value of each latent site of the collapsed form."""
    priors, sites = problem.priors, {}
    for index, (shapes, block) in enumerate(zip(state.blocks, problem.blocks)):
        own = {name: getattr(shapes, name) for name in ("outlier_share", "concentration")}
        own |= {"centre": as_real(shapes.curve[..., :1]), "outline": as_real(shapes.curve[..., 1:])}
        if priors.shared_noise:
            size = (2 * block.points.log_size[0]).exp()
            sites["precision"] = shapes.precision[chain, 0] / size
        else:
            own["precision"] = shapes.precision
        if priors.gaps:
            own |= {"gap_centre": shapes.gap_centre, "gap_half_width": shapes.gap_half_width}
        if state.population is None:
            own["log_scales"] = shapes.log_scales
        else:
            own |= dict(zip(POSE, shapes.pose.unbind(-1)))
            own |= {"mirrored": shapes.mirrored.double()} if priors.mirror else {}
        sites |= {f"{index}.{name}": value[chain, :, None] for name, value in own.items()}
        node = shapes.node[chain]
        sites[f"{index}.node"] = node.where(node != OUTLIER, block.grid.size)
    for name, value in vars(state.population).items() if state.population else ():
        if name != "offsets" or problem.groups > 1:
            value = as_real(value[chain]) if name in COMPLEX else value[chain]
            sites[name] = value[:, None] if name in PLATED else value
    return sites


def from_sites(sites: dict[str, Tensor], problem: Problem) -> State:
    """A chain for each draw, from sites whose batch axes are `(draws, shapes, points)`."""
    blocks = tuple(_shapes(sites, f"{i}.", block) for i, block in enumerate(problem.blocks))
    if "central" not in sites:
        return State(blocks, None)
    sites = {"offsets": torch.zeros_like(sites["central"])} | sites
    values = {}
    for name in PopulationState.__annotations__:
        value = sites[name][:, :, 0] if name in PLATED else sites[name][:, 0, 0]
        values[name] = as_complex(value) if name in COMPLEX else value
    return State(blocks, PopulationState(**values))


def _shapes(sites: dict[str, Tensor], prefix: str, block: Block) -> Shapes:
    own = {k.removeprefix(prefix): v[:, :, 0] for k, v in sites.items() if k.startswith(prefix)}
    zero, node = torch.zeros_like(own["outlier_share"]), sites[prefix + "node"]
    if "precision" in sites:
        own["precision"] = sites["precision"][:, 0] * (2 * block.points.log_size).exp()
    no_gaps = zero.new_zeros((*zero.shape, 0))
    return Shapes(
        curve=as_complex(torch.cat([own["centre"], own["outline"]], -1)),
        node=node.where((node < block.grid.size) & (block.points.present > 0), OUTLIER),
        precision=own["precision"],
        outlier_share=own["outlier_share"],
        concentration=own["concentration"],
        gap_centre=own.get("gap_centre", no_gaps),
        gap_half_width=own.get("gap_half_width", no_gaps),
        log_scales=own.get("log_scales", zero.new_zeros((*zero.shape, len(block.levels)))),
        pose=torch.stack([own[name] if "rotation" in own else zero for name in POSE], -1),
        mirrored=own.get("mirrored", zero) > 0,
    )
