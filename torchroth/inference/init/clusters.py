"""Kinds of shape: a mixture of central shapes, fitted to the pilot outlines before sampling.

Each shape joins the cluster in which it is most probable (classification EM; Celeux and Govaert
1992), by densities that were made without it (Shinozaki and Ostendorf 2008). Clusters share one
heavy-tailed covariance, each with a spread. Nothing here is random.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.hierarchy import cut_tree, linkage
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.errors import TorchrothError
from torchroth.inference.init.arcs import pilot_outlines, seen_arcs
from torchroth.inference.init.densities import Densities, seen_densities, whole_densities
from torchroth.inference.init.members import Member, fill_from_population
from torchroth.model.predictive import (
    Predictive,
    band_densities,
    good_poses,
    predictive,
    size_densities,
    spectrum_of,
    unit_outlines,
)
from torchroth.model.priors import Priors
from torchroth.settings import Model

HARMONICS = 12
BAND_WEIGHTS = torch.tensor([1.0, 0.3, 0.0])  # fine detail is far from normal, and counts less
# The power of a form's density in a membership probability. A covariance from few shapes makes
# the whole density too sure; labelled shapes usually give it about this weight.
TRUST = 0.4
SAMPLE = 600  # the shapes that the mixture is fitted to
COUNTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20)  # of clusters, that are tried
LARGER = 4  # of those, that a mixture is pruned from
SHAPES_A_CLUSTER = 4  # on average, at the least, where their number is chosen
WHITENING = (0.0, 0.75)  # of the harmonics, in the distances from which the searches start
FOLDS, ROUNDS = 4, 4
# The prior's variances, as a share of those among all shapes. If they followed the clusters, any
# split would seem a gain in the many directions in which shapes hardly vary.
PRIOR_SHARE = 0.1
SPREAD_POWER = 0.5  # with their full spreads, a kind's wild members would form a cluster
CHARGE = 2.0  # what a doubling of the clusters must gain, in multiples of log n


class Clusters(NamedTuple):
    """Each shape's cluster, from "1" by falling size, and `(shapes, clusters)` probabilities."""

    labels: list[str]
    probabilities: np.ndarray
    notices: tuple[str, ...]

    @property
    def columns(self) -> dict[str, int]:
        return {str(column + 1): column for column in range(self.probabilities.shape[1])}


class Mixture(NamedTuple):
    """`laid` are the outlines on their clusters' means, at their own sizes. `logs` are the
    `(shapes, clusters)` held-out joint densities."""

    labels: Tensor
    laid: Tensor
    logs: Tensor

    @property
    def score(self) -> float:
        return float(self.logs.amax(-1).sum())


def find_clusters(members: list[Member], model: Model, priors: Priors) -> Clusters:
    wanted = None if model.clusters == "auto" else int(model.clusters or 1)
    if len(members) < (fewest := max(wanted or 0, 2)):
        raise TorchrothError(
            f"model.clusters={model.clusters} needs at least {fewest} shapes, and "
            f"only {len(members)} can be fitted."
        )
    broken = torch.tensor([bool(member.gaps) for member in members])
    pool, filled = (~broken).nonzero()[:, 0], members
    if len(pool) < max(len(members) / 3, fewest):  # too few were seen whole to stand for all
        pool, filled = torch.arange(len(members)), fill_from_population(members, model, priors)
    outlines = pilot_outlines(filled, HARMONICS)
    sample = pool[_scattered(len(pool)) < SAMPLE]
    tried = [n for n in COUNTS if n <= max(len(sample) / SHAPES_A_CLUSTER, 1)]
    count = wanted or _chosen_count(outlines[sample], tried, model)
    search = Search(outlines[sample], model)
    mixture = search.mixtures([count, *[n for n in tried if n > count][:LARGER]])[count]
    clusters = search.predictive(mixture.laid, mixture.labels, count)

    logs = search.judge(mixture, outlines, TRUST)
    # A shape that is a cluster by itself has no held-out density there.
    shared = (clusters.counts[mixture.labels] > 1)[:, None]
    logs[sample] = mixture.logs.where(shared, logs[sample])
    for rows in broken.nonzero()[:, 0].split(SAMPLE) if broken.any() else ():
        arcs = seen_arcs([members[row] for row in rows])
        logs[rows] = _joint(clusters, seen_densities(clusters, arcs, model.mirror), model, TRUST)
    labels = _assigned(logs)
    order = (-labels.bincount()).argsort(stable=True)
    notices = []
    if wanted is None and count == tried[-1]:
        notices.append(
            f"model.clusters=auto tries no more than {count} clusters for these shapes, and chose "
            "that many. There may be more: set model.clusters to a number."
        )
    chances = logs.double().softmax(-1)[:, order]
    return Clusters(
        [str(n + 1) for n in order.argsort()[labels].tolist()], chances.numpy(), tuple(notices)
    )


def _chosen_count(outlines: Tensor, counts: list[int], model: Model) -> int:
    """By cross-validation (Smyth 2000). A shape is scored in its best cluster alone, which favours
    clusters that stand apart. Each fold searches afresh: a split made with a shape in view would
    flatter it."""
    if len(counts) == 1:
        return counts[0]
    scores, folds = torch.zeros(len(counts)), _scattered(len(outlines)) * FOLDS // len(outlines)
    for fold in range(FOLDS):
        held = folds == fold
        search = Search(outlines[~held], model)
        found = search.mixtures(counts)
        for row, count in enumerate(counts):
            scores[row] += search.judge(found[count], outlines[held], 1.0).amax(-1).sum()
    scores -= CHARGE * math.log(len(outlines)) * torch.tensor(counts).log2()
    return counts[int(scores.argmax())]


def _scattered(count: int) -> Tensor:
    """A permutation by multiples of the golden ratio, which follows no period of the input."""
    return (torch.arange(count).double() * (5**0.5 - 1) / 2 % 1).argsort().argsort()


def _joint(clusters: Predictive, found: Densities, model: Model, trust: float) -> Tensor:
    form = found.bands @ BAND_WEIGHTS[: found.bands.shape[-1]]
    shares = clusters.counts / clusters.counts.sum()
    return trust * (form + shares.log()) + (model.scale == "keep") * found.size


def _assigned(logs: Tensor) -> Tensor:
    """The most probable clusters, except that an empty one takes the shape that it costs least."""
    most, labels = logs.max(-1)
    for cluster in (labels.bincount(minlength=logs.shape[1]) == 0).nonzero()[:, 0]:
        cost = (most - logs[:, cluster]).nan_to_num(posinf=1e30)
        labels[cost.where(labels.bincount()[labels] > 1, torch.inf).argmin()] = cluster
    return labels


class Search:
    """Mixtures of `(shapes, 2K)` outlines in physical units."""

    def __init__(self, outlines: Tensor, model: Model) -> None:
        self._outlines, self._model, self._rows = outlines, model, torch.arange(len(outlines))
        self._sizes = outlines.norm(dim=-1, keepdim=True)
        units = unit_outlines(outlines)
        misses = [(self._laid(outlines, part) - part[:, None]).abs() for part in units.split(32)]
        squares = torch.cat(misses) ** 2
        self._centre = units[squares.sum(-1).sqrt().sum(1).argmin(), None]
        laid = self._laid(outlines, self._centre)
        self._spectrum = PRIOR_SHARE * spectrum_of(as_real(laid - laid.mean(1)))
        larger = (model.scale == "keep") * (self._sizes.log() - self._sizes.log().T).float()
        self._trees = []
        for power in WHITENING:
            weights = (self._spectrum[::2] / self._spectrum.max()) ** -power
            apart = ((squares @ weights + (squares @ weights).T) / 2).sqrt().hypot(larger)
            tree = linkage(apart[*np.triu_indices(len(units), 1)].numpy(), "ward")
            self._trees.append((tree, apart))

    def mixtures(self, counts: list[int]) -> dict[int, Mixture]:
        """Each number of clusters starts from Ward's (1963) trees of Procrustes distances, and
        from the next larger mixture, less the clusters that it can best spare."""
        found: dict[int, Mixture] = {}
        for count in sorted(counts, reverse=True):
            starts = [self._from_tree(*tree, count) for tree in self._trees]
            if found:
                starts.append(self._pruned(found[min(found)], count))
            found[count] = max((self._improved(*s, count) for s in starts), key=lambda m: m.score)
        return found

    def judge(self, mixture: Mixture, outlines: Tensor, trust: float) -> Tensor:
        """`(shapes, clusters)` joint log densities of other outlines."""
        clusters = self.predictive(mixture.laid, mixture.labels, mixture.logs.shape[1])
        found = whole_densities(clusters, outlines, self._model.mirror)
        return _joint(clusters, found, self._model, trust)

    def predictive(self, laid: Tensor, labels: Tensor, count: int) -> Predictive:
        return predictive(laid[None], labels, count, None, self._spectrum, SPREAD_POWER)

    def _laid(self, outlines: Tensor, means: Tensor) -> Tensor:
        return good_poses(outlines, means, self._model.mirror)[0][:, :, 0]

    def _from_tree(self, tree: np.ndarray, apart: Tensor, count: int) -> tuple[Tensor, Tensor]:
        labels = torch.from_numpy(cut_tree(tree, count)[:, 0])
        inside = torch.arange(count)[:, None] == labels
        medoids = (inside.float() @ apart).where(inside, torch.inf).argmin(-1)
        return labels, self._laid(self._outlines, self._outlines[medoids])[labels, self._rows]

    def _pruned(self, mixture: Mixture, count: int) -> tuple[Tensor, Tensor]:
        logs, means = mixture.logs, _sums(mixture.laid, mixture.labels)
        while len(means) > count:
            (first, second), (best, _) = (x.T for x in logs.topk(2))
            kept = torch.arange(len(means)) != best.bincount(first - second, len(means)).argmin()
            logs, means = logs[:, kept], means[kept]
        labels = _assigned(logs)
        return labels, self._laid(self._outlines, means)[labels, self._rows]

    def _improved(self, labels: Tensor, laid: Tensor, count: int) -> Mixture:
        for _ in range(ROUNDS):
            # The means are laid on one another, so that a common covariance means something.
            means = self._laid(_sums(laid, labels), self._centre)[0]
            poses, peaks = good_poses(self._outlines, means, self._model.mirror)
            laid = poses[labels, self._rows, 0] * self._sizes
            folds, logs = (
                labels.argsort(stable=True).argsort() % FOLDS,
                torch.empty(len(laid), count),
            )
            for fold in folds.unique():
                held = folds == fold
                clusters = self.predictive(laid[~held], labels[~held], count)
                bands = band_densities(clusters, poses[:, held], peaks[:, held])
                size = size_densities(clusters, self._sizes[held].log().float())
                logs[held] = _joint(clusters, Densities(bands, size, size), self._model, TRUST)
            before, labels = labels, _assigned(logs)
            laid = poses[labels, self._rows, 0] * self._sizes
            if labels.equal(before):
                break
        return Mixture(labels, laid, logs)


def _sums(laid: Tensor, labels: Tensor) -> Tensor:
    units = unit_outlines(laid)
    return units.new_zeros(int(labels.max()) + 1, laid.shape[-1]).index_add_(0, labels, units)
