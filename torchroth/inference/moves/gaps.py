"""Missing arcs, given each point's place."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchroth.inference.metric import node_counts
from torchroth.inference.metropolis import pick
from torchroth.inference.randomness import Random
from torchroth.inference.state import Block, Shapes
from torchroth.model.likelihood import GAP_FLOOR, arc_visibility
from torchroth.model.priors import Priors

AFRESH = 0.3  # the share of proposals that come from the prior, and so open or close an arc


def update_gaps(shapes: Shapes, block: Block, priors: Priors, random: Random) -> Shapes:
    """For each arc in turn, move one end and then the other, or propose it afresh."""
    if priors.gaps == 0:
        return shapes
    t, (mean, spread) = block.grid.t, priors.gap_half_width
    counts = node_counts(block, shapes) * block.points.incomplete[:, None]
    total = counts.sum(-1)
    speed = (block.grid.evaluate(shapes.curve)[..., 2:, :] ** 2).sum(-2).add(1e-12).sqrt()
    centres, widths = list(shapes.gap_centre.unbind(-1)), list(shapes.gap_half_width.unbind(-1))

    def arc(centre: Tensor, width: Tensor) -> Tensor:
        return arc_visibility(t, centre.to(t.dtype), width.to(t.dtype))

    def log_likelihood(visible: Tensor) -> Tensor:
        visible = visible.clamp_min(GAP_FLOOR)
        return (counts * visible.log()).sum(-1) - total * (visible * speed).sum(-1).log()

    arcs = [arc(*pair) for pair in zip(centres, widths)]
    current = log_likelihood(math.prod(arcs, start=torch.ones_like(speed)))
    for i in range(len(arcs)):
        others = math.prod(arcs[:i] + arcs[i + 1 :], start=torch.ones_like(speed))
        for end in (-1, 1):
            kind, place, size = random.uniform((3, *total.shape))
            noise, afresh = random.normal(total.shape), kind < AFRESH
            step = noise * 0.02 * (2.5 * size).exp()
            centre = torch.where(afresh, 2 * math.pi * place, centres[i] + end * step)
            width = torch.where(afresh, mean + spread * noise, widths[i] + step)
            prior = ((widths[i] - mean) ** 2 - (width - mean) ** 2) / (2 * spread**2)
            proposal = arc(centre, width)
            proposed = log_likelihood(others * proposal)
            accepted = random.accept(proposed - current + prior.where(~afresh, 0.0))
            centres[i] = centre.where(accepted, centres[i]).remainder(2 * math.pi)
            widths[i] = width.where(accepted, widths[i])
            arcs[i], current = pick(accepted, proposal, arcs[i]), proposed.where(accepted, current)
    return replace(
        shapes, gap_centre=torch.stack(centres, -1), gap_half_width=torch.stack(widths, -1)
    )
