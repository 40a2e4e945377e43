"""Parameters and points drawn from the Pyro model's prior."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pyro
import torch
from torch import Tensor

from torchroth import geometry
from torchroth.errors import TorchrothError
from torchroth.model.design import Design
from torchroth.model.levels import Levels
from torchroth.model.population import PopulationModel
from torchroth.model.priors import Priors, log_moments
from torchroth.model.pyro.hierarchy import Hierarchy
from torchroth.model.pyro.lone import lone_sites
from torchroth.model.pyro.population import population_sites
from torchroth.model.pyro.traces import TraceSites
from torchroth.model.traces import Traces
from torchroth.settings import checked_degrees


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
    in turn. A fitted curve runs at even speed, which the weights favour. The default `evenness` is
    so strong that one draw takes nearly all the weight; with `Priors(evenness=0)` they are equal.
    """
    if min(count, shapes, points) < 1 or groups < 0:
        raise TorchrothError(
            "count, shapes and points must be 1 or more, and groups 0 or more, "
            f"not {count}, {shapes}, {points} and {groups}."
        )
    priors, device = priors or Priors(), generator.device
    model = _blank_model(shapes, checked_degrees(degrees), groups, priors, device)
    sites = {k: v for k, v in simulate(model, count, generator).sites.items() if k != "0.data"}
    curves, options = (
        sites["0.curve"].unflatten(-1, (-1, 2)),
        {"generator": generator, "device": device},
    )
    shares = torch.rand(count, shapes, points, dtype=curves.dtype, **options)  # type: ignore[call-overload]
    lengths = shares * geometry.perimeter(curves, fourier=True)[..., None]
    seen = geometry.fourier_curve(
        curves, geometry.inverse_arc_length(curves, lengths, fourier=True)
    )
    noise = model.data[0].block.error_variances(sites["0.hyper"])[..., :1, None].sqrt()
    sites["0.point"] = seen + noise * torch.randn(seen.shape, **options)  # type: ignore[call-overload]
    t = geometry.parameter_grid(14 * curves.shape[-2], dtype=curves.dtype, device=device)
    unevenness = geometry.fourier_curve(curves, t, 1).norm(dim=-1).log().var(-1).sum(-1)
    return PriorDraws(sites, -priors.evenness / 2 * unevenness)


def _blank_model(
    shapes: int, degrees: tuple[int, ...], groups: int, priors: Priors, device: torch.device
) -> Hierarchy:
    levels, design = Levels(degrees, device), None
    one = levels.orders.new_ones
    errors = one(shapes, 1, 2) * torch.stack(log_moments(priors.noise)).to(device)[:, None]
    layout = Design(groups * (groups > 1))
    if groups:
        design = torch.eye(groups).double()[torch.arange(shapes) % groups, : layout.fixed]
        design = (design - design.mean(0)).to(device)
    data = 0j * one(shapes, len(levels.orders)), one(shapes, 3, len(levels.sizes))
    block = Traces(
        levels, priors, levels.harmonics, errors, design, *data, spread_class=0 * one(shapes).long()
    )
    if not groups:
        return Hierarchy(lone_sites, [TraceSites(block)], generative=True)
    variances = levels.each(block.prior_variances(0 * one(block.dimension))).cpu()
    circle = (levels.orders.cpu() == -1).to(torch.complex128)
    population = PopulationModel(degrees, circle, variances, priors, False, device, layout)
    return Hierarchy(partial(population_sites, population), [TraceSites(block)], generative=True)
