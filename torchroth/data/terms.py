"""A linear model's terms as plain arrays, so that a stored result has no formula to evaluate."""

from typing import NamedTuple

import numpy as np


class Term(NamedTuple):
    """Attributes:
    columns: `(shapes, columns)` of the design.
    cells: `(shapes,)` an index for each distinct value of its variables.
    within: The names of the interactions that contain it.
    """

    columns: np.ndarray
    cells: np.ndarray
    within: tuple[str, ...] = ()


class Terms(NamedTuple):
    """By name. A random term is a `(shapes,)` index of its levels."""

    fixed: dict[str, Term]
    random: dict[str, np.ndarray]
