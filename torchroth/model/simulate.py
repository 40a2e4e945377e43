"""Parameters and points drawn from the Pyro model's prior."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pyro
import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.model.block import ERRORS
from torchroth.model.clouds import Clouds
from torchroth.model.design import Design
from torchroth.model.grid import GridClouds
from torchroth.model.levels import Levels
from torchroth.model.population import PopulationModel
from torchroth.model.priors import Priors, log_moments
from torchroth.model.pyro.clouds import CloudSites
from torchroth.model.pyro.grid import GridSites
from torchroth.model.pyro.hierarchy import Hierarchy
from torchroth.model.pyro.lone import lone_sites
from torchroth.model.pyro.population import population_sites
from torchroth.settings import checked_degrees

NODES = 1024  # at which `draw_prior` may put a point


@dataclass(frozen=True)
class PriorDraws:
    """Attributes:
    sites: Every site's value, with batch axes `(draws, shapes)`.
    log_weight: `(draws,)` the factors that cannot be drawn from.
    """

    sites: dict[str, Tensor]
    log_weight: Tensor

    def coefficients(self, block: int = 0) -> Tensor:
        """`(draws, shapes, 2K + 1, 2)` Fourier coefficients."""
        return self.sites[f"{block}.curve"].unflatten(-1, (-1, 2))

    def points(self, block: int = 0) -> Tensor:
        """`(draws, shapes, points, 2)`."""
        return self.sites[f"{block}.point"]


def simulate(model: Hierarchy, count: int, generator: torch.Generator) -> PriorDraws:
    """Run a generative model `count` times in one batch."""
    seed, device = (
        torch.randint(2**62, (), generator=generator, device=generator.device),
        model.zeros().device,
    )
    # Pyro draws only from torch's global stream, which is borrowed and handed back unchanged.
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        stream = torch.default_generator
        if device.type == "cuda":
            stream = torch.cuda.default_generators[device.index]
        stream.manual_seed(int(seed))
        with pyro.plate("draws", count, dim=-2, device=str(device)):
            trace = pyro.poutine.trace(model).get_trace()
    sites, log_weight = {}, model.zeros(count)
    nodes: dict[str, Any] = pyro.poutine.util.prune_subsample_sites(trace).nodes
    for name, site in nodes.items():
        if site["type"] != "sample":
            continue
        if site["infer"].get("is_auxiliary"):
            log_weight = log_weight + site["fn"].log_prob(site["value"]).sum(-1)
        else:
            sites[name] = site["value"]
    return PriorDraws(sites, log_weight)


def draw_prior(
    count: int,
    *,
    generator: torch.Generator,
    shapes: int = 1,
    points: int = 100,
    degrees: tuple[int, ...] = (1, 4, 16),
    groups: int = 0,
    priors: Priors | None = None,
) -> PriorDraws:
    """Draw `count` data sets, in standardised units and on the generator's device.

    With `groups=0` each shape stands alone. Otherwise they are a population, dealt to its groups
    in turn. Points are even by arc length, as `sampler="paper"` takes them. The other samplers fit
    the same priors, with each point's t fixed beforehand. All draws have the same weight.
    """
    if min(count, shapes, points) < 1 or groups < 0:
        raise TorchrothError(
            "count, shapes and points must be 1 or more, and groups 0 or more, "
            f"not {count}, {shapes}, {points} and {groups}."
        )
    priors = priors or Priors()
    levels = Levels(checked_degrees(degrees), generator.device)
    drawn = simulate(_blank_model(shapes, points, levels, groups, priors), count, generator)
    drawn.sites["0.point"] = drawn.sites.pop("0.data").unflatten(-1, (-1, 2))
    return drawn


def _blank_model(
    shapes: int, points: int, levels: Levels, groups: int, priors: Priors
) -> Hierarchy:
    ones = levels.orders.new_ones
    device = levels.orders.device
    errors = ones(shapes, 1, ERRORS) * torch.stack(log_moments(priors.noise)).to(device)[:, None]
    layout = Design(groups if groups > 1 else 0)
    design = None
    if groups:
        design = torch.eye(groups).double()[torch.arange(shapes) % groups, : layout.fixed]
        design = (design - design.mean(0)).to(device)
    present = ones(shapes, 1, points)
    blank = torch.zeros_like(present, dtype=torch.complex128)
    data = blank.real[:, 0], blank, present, blank, blank[:, 0]
    classes = torch.zeros(shapes, dtype=torch.long, device=device)
    block = Clouds(levels, priors, levels.harmonics, errors, design, *data, spread_class=classes)
    grid = GridClouds(block, ones(shapes, NODES), block.tangents, ones(shapes))
    sites = GridSites(block, grid, CloudSites(block))
    if not groups:
        return Hierarchy(lone_sites, [sites], generative=True)
    variances = levels.each(block.prior_variances(errors.new_zeros(ERRORS + len(levels)))).cpu()
    circle = (levels.orders.cpu() == -1).to(torch.complex128)
    population = PopulationModel(levels.degrees, circle, variances, priors, False, device, layout)
    return Hierarchy(partial(population_sites, population), [sites], generative=True)
