"""Very unlike kinds of outline, which need templates of their own."""

import numpy as np
import torch
from scipy.cluster.hierarchy import cut_tree, linkage
from torch import Tensor

from torchroth.registration.placements import Specimens
from torchroth.registration.starts import rigid_fits

HARMONICS = 12
SAMPLE = 240
MOST_KINDS = 16
FEWEST_MEMBERS = 3  # of a kind, on average
CLOSE = 0.1  # in radii: outlines that differ by less are alike, however little each kind varies
LEAST_SILHOUETTE = 0.33
PAIRS = 8192


def procrustes_distances(specimens: Specimens, others: Tensor) -> Tensor:
    """`(shapes, others)` in radii, at the best side, start and rotation."""
    others = others[:, : 2 * HARMONICS]
    options = 1, specimens.mirror, specimens.keep_rotation
    parts = specimens.coarse(HARMONICS)[:, 0].split(max(1, PAIRS // len(others)))
    placed = (rigid_fits(part[:, None], others, *options).outlines[:, :, 0] for part in parts)
    return torch.cat([torch.view_as_real(each - others).norm(dim=(-2, -1)) for each in placed])


def find_kinds(specimens: Specimens) -> Tensor:
    """`(shapes,)` from 0. Ward's (1963) tree is cut where the mean silhouette (Rousseeuw 1987) is
    highest, if the kinds there stand well apart. Each shape then joins its nearest medoid."""
    sample = specimens.sample(SAMPLE)
    one = torch.zeros(len(specimens), dtype=torch.long, device=sample.sides.device)
    counts = list(range(2, min(MOST_KINDS, len(sample) // FEWEST_MEMBERS) + 1))
    if not counts:
        return one
    apart = procrustes_distances(sample, sample.sides[:, 0]).double().cpu().numpy()
    apart = (apart + apart.T) / 2
    cuts = cut_tree(linkage(apart[np.triu_indices(len(apart), 1)], "ward"), counts).T
    scores = [_silhouette(np.hypot(apart, CLOSE), labels) for labels in cuts]
    if max(scores) < LEAST_SILHOUETTE:
        return one
    labels = cuts[np.argmax(scores)]
    inside = np.unique(labels)[:, None] == labels
    medoids = np.where(inside, inside @ apart, np.inf).argmin(-1)
    nearest = procrustes_distances(specimens, sample.sides[medoids, 0]).argmin(-1)
    return nearest.unique(return_inverse=True)[1]


def _silhouette(apart: np.ndarray, labels: np.ndarray) -> float:
    inside = np.unique(labels) == labels[:, None]
    others = inside.sum(0) - inside
    means = (apart - np.diag(apart.diagonal())) @ inside / others.clip(1)
    within = means[inside]
    nearest = np.where(inside, np.inf, means).min(-1)
    scores = (nearest - within) / np.maximum(nearest, within)
    return float(np.where(others[inside] > 0, scores, 0).mean())
