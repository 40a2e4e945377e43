"""Register a collection of closed outlines: its kinds, their templates, and every placement."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchroth.registration.density import PLAUSIBLE, squared, stratified_draws, widely_in_doubt
from torchroth.registration.elastic import (
    elastic_placements,
    elastic_template,
    settled,
    template_about,
)
from torchroth.registration.features import has_common_features
from torchroth.registration.kinds import find_kinds
from torchroth.registration.placements import Placements, Specimens, Template
from torchroth.registration.rigid import rigid_placements, rigid_template
from torchroth.registration.starts import outline_orders
from torchroth.registration.warps import placed_outlines

ELASTIC_SAMPLE = 100  # the most shapes that a template is made from
RIGID_SAMPLE = 300
CANDIDATES = 4
PART = 1024  # shapes placed at a time, which bounds the memory


@dataclass(frozen=True)
class Registration:
    """Attributes:
    placements: `(shapes, CANDIDATES)`. Only the plausible ones have a probability.
    drawn: `(shapes,)` whether its kind is `widely_in_doubt`. Such a shape has one
        candidate, drawn by its probability, so that the placed shapes favour no direction.
    templates: One for each kind, all in one frame.
    """

    placements: Placements
    drawn: Tensor
    templates: tuple[Template, ...]

    @property
    def elastic(self) -> bool:
        return any(template.residuals is not None for template in self.templates)


def register(
    specimens: Specimens, correspondence: str = "auto", kinds: Tensor | None = None
) -> Registration:
    """`correspondence` is as in `Model`. `kinds` are found unless given, as a classifier's are."""
    order = canonical_order(specimens)
    specimens = specimens[order]
    if kinds is not None:
        kinds = kinds[order]
    elif specimens.landmarks.shape[-1]:  # they say that all the shapes have the same parts
        kinds = torch.zeros_like(order)
    else:
        kinds = find_kinds(specimens)
    rows = [(kinds == kind).nonzero()[:, 0] for kind in kinds.unique()]
    each = [specimens[own] for own in rows]
    templates = [_template(own, _is_elastic(own, correspondence)) for own in each]
    if len(templates) > 1:
        templates = _in_one_frame(templates, specimens)
    found = list(map(_placed, each, templates))
    back = order[torch.cat(rows)].argsort()
    return Registration(
        Placements.cat([kind.placements for kind in found]).of(back),
        torch.cat([kind.drawn for kind in found])[back],
        tuple(kind.templates[0] for kind in found),
    )


def place(specimens: Specimens, template: Template, draw: bool = False) -> Placements:
    """`(shapes, CANDIDATES)` on a template that is already known."""
    found = []
    for at in range(0, len(specimens), PART):
        part = specimens[at : at + PART]
        if draw and template.residuals is None:  # from every start, and not only the best few
            found.append(_plausible(rigid_placements(part, template, draw)))
        else:
            found.append(_plausible(every_placement(part, template), draw))
    return Placements.cat(found)


def every_placement(specimens: Specimens, template: Template) -> Placements:
    if template.residuals is None:
        return rigid_placements(specimens, template)
    return elastic_placements(specimens, template)


def canonical_order(specimens: Specimens) -> Tensor:
    """By roughness, which no pose changes. All else then sees the shapes in this order."""
    outlines = specimens.sides[:, 0]
    return (squared(outlines).double() @ outline_orders(outlines).double() ** 2).argsort(
        stable=True
    )


def _is_elastic(specimens: Specimens, correspondence: str) -> bool:
    if correspondence != "auto":
        return correspondence == "elastic"
    # Only a warp can bring two landmarks together at once.
    return specimens.landmarks.shape[-1] > 1 or has_common_features(specimens)


def _template(specimens: Specimens, elastic: bool) -> Template:
    if elastic:
        return elastic_template(specimens.sample(ELASTIC_SAMPLE))
    return rigid_template(specimens.sample(RIGID_SAMPLE))


def _placed(specimens: Specimens, template: Template) -> Registration:
    """One kind's. A sample shows how many of its shapes are in doubt."""
    if template.residuals is None:
        draw = widely_in_doubt(place(specimens.sample(RIGID_SAMPLE), template).probability)
        placements = place(specimens, template, draw)
    else:
        sampled = specimens.sample_rows(ELASTIC_SAMPLE)
        template, placements = settled(specimens[sampled], template)
        draw = widely_in_doubt(placements.probability)
        placements = _plausible(placements, draw)
        if len(sampled) < len(specimens):
            rows = torch.arange(len(specimens), device=sampled.device)
            others = rows[~torch.isin(rows, sampled)]
            placements = Placements.cat([placements, place(specimens[others], template, draw)])
            placements = placements.of(torch.cat([sampled, others]).argsort())
    return Registration(
        placements, torch.full_like(placements.side[:, 0], draw).bool(), (template,)
    )


def _plausible(placements: Placements, draw: bool = False) -> Placements:
    """In one layout: `CANDIDATES` of each shape."""
    if draw:
        placements = placements.take(stratified_draws(placements.probability)[:, None])
    count = placements.side.shape[1]
    slots = torch.arange(CANDIDATES, device=placements.side.device)
    found = placements.take(slots.clamp_max(count - 1).expand(len(placements.side), -1))
    kept = (slots == 0) | ((slots < count) & (found.probability >= PLAUSIBLE))
    return found._replace(probability=found.probability * kept)


def _in_one_frame(templates: list[Template], like: Specimens) -> list[Template]:
    """The templates are registered as if they were shapes."""
    means = torch.stack([template.mean for template in templates])
    parents = Specimens.of(means, like.mirror, like.keep_rotation)
    elastic = torch.tensor([template.residuals is not None for template in templates])
    best = place(parents, _template(parents, bool(elastic.any()))).first()
    best = best._replace(warp=best.warp * elastic.to(means.device)[:, None, None])
    moved = []
    for index, template in enumerate(templates):
        rows = template.mean[None]
        if template.residuals is not None:
            rows = torch.cat([rows, template.residuals])
        own = best.of(torch.full((len(rows),), index, device=means.device))
        rows = placed_outlines(rows, own, len(template.mean) // 2)[:, 0]
        if template.residuals is None:
            moved.append(template._replace(mean=rows[0]))
        else:
            moved.append(template_about(rows[0], rows[1:], template.landmarks))
    return moved
