"""A study's groups, covariates and replicates, as the design of a regression on outlines."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchroth.model.design import Design

FEWEST_MEMBERS = 4  # that give a group a spread of its own


@dataclass(frozen=True, eq=False)
class Study:
    """Attributes:
    rows: `(shapes, columns)` each member's row of the design.
    group_rows: `(groups, columns)` that of a group's central shape.
    group_classes: `(groups,)` the class of each group's spread.
    """

    design: Design
    rows: Tensor
    group_rows: Tensor
    group_classes: Tensor


def make_study(groups: np.ndarray, effect_variance: float) -> Study:
    """Fixed columns sum to zero over the members, so that the central shape is their mean."""
    counts = np.bincount(groups)
    group_rows = (np.eye(len(counts)) - counts / len(groups))[:, : len(counts) * (len(counts) > 1)]
    fixed = group_rows[groups]
    squares = effect_variance * np.linalg.eigvalsh(fixed.T @ fixed)
    own = (counts >= FEWEST_MEMBERS) & (np.arange(len(counts)) != counts.argmax())
    freedom = float((squares / (1 + squares)).sum())
    design = Design(fixed.shape[1], 0, 1 + int(own.sum()), freedom)
    return Study(design, *map(torch.from_numpy, (fixed, group_rows, own.cumsum() * own)))


def held_study(groups: np.ndarray, count: int) -> Study:
    """For new shapes in `count` stored groups, whose means and spreads are known."""
    rows = torch.eye(count).double()
    return Study(Design(count, 0, count), rows[groups], rows, torch.arange(count))
