"""What speaks for each group, and how much each part of it is to be trusted.

The parts are the log densities of bands of harmonics, under the common covariance and under each
group's own; the density of the size, where that counts; and the nearest-neighbour rule. Real
outlines are not normal, so raw densities would be too sure. Their weights are therefore fitted to
held-out shapes, as a logarithmic opinion pool (Genest and Zidek 1986).
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchroth.inference.init.arcs import Arcs
from torchroth.inference.init.densities import seen_densities
from torchroth.model.predictive import Predictive, predictive
from torchroth.prediction.neighbours import nearness
from torchroth.registration.placements import Specimens
from torchroth.registration.register import register
from torchroth.registration.starts import restarted, sides_of
from torchroth.settings import Model

BORROWED = 15.0  # the shapes' worth of weight that a group's own covariance gives the common one
SHARPNESS = 4.0  # a neighbour counts as its squared distance to the minus this
# The prior of the weights. The neighbour rule has none until held-out shapes speak for it.
DENSITY_WEIGHT, DENSITY_SD = 0.15, 0.15
SIZE_WEIGHT, SIZE_SD = 1.0, 0.3
NEIGHBOUR_SCALE = 0.5


class Evidence(NamedTuple):
    """Attributes:
    parts: `(shapes, groups, parts)`, of which the last two are size and the neighbour rule.
    log_priors: `(shapes, groups)`; minus infinity for a group that has no members.
    density: `(shapes,)` the log density in the whole population.
    cover: `(shapes,)` the share of the boundary that was most likely seen.
    """

    parts: Tensor
    log_priors: Tensor
    density: Tensor
    cover: Tensor

    def subset(self, kept: Tensor) -> "Evidence":
        return Evidence(*(part[kept] for part in self))

    def log_probabilities(self, weights: Tensor, allowed: Tensor) -> Tensor:
        logs = self.parts.double() @ weights + self.log_priors
        return logs.where(allowed, -torch.inf).log_softmax(-1)


class Neighbours(NamedTuple):
    """`(members, nodes)` complex outlines in physical units, and their groups."""

    outlines: Tensor
    groups: Tensor


class Judge(NamedTuple):
    """What some members say of new shapes. `counts` give the groups' prior probabilities."""

    common: Predictive
    own: Predictive
    counts: Tensor
    model: Model

    @classmethod
    def of(cls, outlines: Tensor, groups: Tensor, counts: Tensor, model: Model) -> "Judge":
        """From `(draws, members, 2K)` aligned outlines in physical units."""
        common, own = (predictive(outlines, groups, len(counts), b) for b in (None, BORROWED))
        return cls(common, own, counts * (common.counts > 0), model)

    def __call__(self, arcs: Arcs, neighbours: Neighbours | None) -> Evidence:
        """Of arcs that are all closed, or all open. Open ones are costly, and get one density."""
        mirror, keep_scale = self.model.mirror, self.model.scale == "keep"
        kinds = (self.common, self.own) if arcs.closed[0] else (self.own,)
        found = [seen_densities(groups, arcs, mirror) for groups in kinds]
        size, near = keep_scale * found[0].size, torch.zeros_like(found[0].size)
        if neighbours is not None:
            kernel = (-SHARPNESS * nearness(arcs, neighbours.outlines, mirror, keep_scale)).double()
            inside = (neighbours.groups[:, None] == torch.arange(len(self.counts))).double()
            near = ((kernel.exp() @ inside / inside.sum(0)).log() / SHARPNESS).float()
        parts = torch.cat([*(each.bands for each in found), torch.stack([size, near], -1)], -1)
        log_priors = (self.counts / self.counts.sum()).log().expand_as(size)
        joint = found[0].bands.sum(-1) + size + log_priors
        cover = found[0].cover.gather(1, joint.argmax(1, keepdim=True))[:, 0]
        parts = parts.where(log_priors.isfinite()[..., None], 0.0)
        return Evidence(parts, log_priors, joint.logsumexp(-1), cover)


def placed_in_classes(outlines: Tensor, classes: Tensor, model: Model) -> Tensor:
    """`(draws, shapes, 2K)` outlines, each placed by arc length on its own class's template, as a
    new shape will be when it is tried against that class."""
    specimens = Specimens.of(outlines.mean(0), model.mirror, model.rotation == "keep")
    found = register(specimens, "arc_length", classes).placements.first()
    sides = sides_of(outlines, mirror=True)[:, torch.arange(len(classes)), found.side[:, 0]]
    return restarted(sides, found.start[:, 0]) * found.rotation


def fit_weights(evidence: Evidence, truth: Tensor, allowed: Tensor) -> Tensor:
    """The most probable, given held-out shapes of the groups `truth`. One in every n + 2 labels
    is taken to be wrong, so that groups which happen to separate do not earn certainty."""
    densities = evidence.parts.shape[-1] - 2
    usual = np.array([DENSITY_WEIGHT] * densities + [SIZE_WEIGHT, 0])
    precision = np.array([DENSITY_SD**-2] * densities + [SIZE_SD**-2, 0])
    charge = np.array([0] * (densities + 1) + [1 / NEIGHBOUR_SCALE])
    usable = allowed[truth] & evidence.log_priors.gather(1, truth[:, None])[:, 0].isfinite()
    if not usable.any():
        return torch.from_numpy(usual)
    evidence, truth, rows = evidence.subset(usable), truth[usable], torch.arange(int(usable.sum()))
    parts, possible = evidence.parts.double(), allowed & evidence.log_priors.isfinite()
    doubt = 1 / (len(truth) + 2)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        chances = evidence.log_probabilities(torch.from_numpy(weights), allowed).exp()
        right = (1 - doubt) * chances[rows, truth]
        labelled = right + doubt / possible.sum(-1)
        slope = (right / labelled) @ ((chances[..., None] * parts).sum(1) - parts[rows, truth])
        apart = weights - usual
        prior = precision @ apart**2 / 2 + charge @ weights
        return prior - float(labelled.log().sum()), slope.numpy() + precision * apart + charge

    best = minimize(loss, usual / 2, jac=True, bounds=[(0, None)] * len(usual), method="L-BFGS-B")
    return torch.from_numpy(best.x)
