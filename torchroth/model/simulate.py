"""Parameters and points drawn from the Pyro model's prior."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from torchroth.errors import TorchrothError
from torchroth.model.levels import Levels
from torchroth.model.likelihood import Grid
from torchroth.model.points import Points
from torchroth.model.priors import Priors
from torchroth.model.pyro.hierarchy import Hierarchy
from torchroth.settings import checked_degrees

CLUTTER_RADIUS = 3.0


@dataclass(frozen=True)
class PriorDraws:
    """Draws of the shape process, which their weights turn into draws of the prior.

    Attributes:
        sites: Every site's value, with batch axes `(draws, shapes, points)`.
        log_weight: `(draws,)` the factors that cannot be drawn from, such as that for even speed.
    """

    sites: dict[str, Tensor]
    log_weight: Tensor

    def coefficients(self, block: int = 0) -> Tensor:
        """`(draws, shapes, 2K + 1, 2)` Fourier coefficients."""
        parts = [self.sites[f"{block}.{name}"][:, :, 0] for name in ("centre", "outline")]
        return torch.cat(parts, -1).unflatten(-1, (-1, 2))

    def points(self, block: int = 0) -> Tensor:
        """`(draws, shapes, points, 2)`."""
        return self.sites[f"{block}.point"]


def simulate(model: Hierarchy, count: int, generator: torch.Generator) -> PriorDraws:
    """Run a generative model `count` times in one batch."""
    if not model.generative:
        raise TorchrothError(f"Draws need the generative form of the model, not {model.form!r}.")
    seed = torch.randint(2**62, (), generator=generator, device=generator.device)
    device = model.blocks[0].levels.orders.device
    # Pyro draws only from torch's global stream, which is borrowed and handed back unchanged.
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        stream = torch.default_generator
        if device.type == "cuda":
            stream = torch.cuda.default_generators[device.index]
        stream.manual_seed(int(seed))
        with pyro.plate("draws", count, dim=-3, device=str(device)):
            trace = pyro.poutine.trace(model).get_trace()
    sites, log_weight = {}, model.number(0.0).expand(count)
    nodes: dict[str, Any] = pyro.poutine.util.prune_subsample_sites(trace).nodes
    for name, site in nodes.items():
        if site["type"] != "sample":
            continue
        if site["infer"].get("is_auxiliary"):
            log_weight = log_weight + site["fn"].log_prob(site["value"]).sum((-2, -1))
        else:
            sites[name] = site["value"]
    return PriorDraws(sites, log_weight)


class _Layout(NamedTuple):
    points: Points
    levels: Levels
    grid: Grid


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
    in turn. The default `evenness` is so strong that one draw takes nearly all the weight; with
    `Priors(evenness=0)` the weights are equal.
    """
    if min(count, shapes, points) < 1 or groups < 0:
        raise TorchrothError(
            "count, shapes and points must be 1 or more, and groups 0 or more, "
            f"not {count}, {shapes}, {points} and {groups}."
        )
    device = generator.device
    levels = Levels(checked_degrees(degrees), device, posed=groups > 0)
    one = torch.ones(shapes, device=device)
    every = one[:, None].expand(-1, points)
    group = torch.arange(shapes, device=device) % max(groups, 1)
    blank = Points(every, every, every, None, None, CLUTTER_RADIUS * one, one, 0 * one, group)
    layout = _Layout(blank, levels, Grid(levels.harmonics, 14 * levels.harmonics, device=device))
    return simulate(Hierarchy([layout], priors or Priors(), groups, "generative"), count, generator)
