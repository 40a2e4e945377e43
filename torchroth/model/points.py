"""Standardised clouds, padded to one length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

IMPOSSIBLE = -1e4  # a log density that stands in for minus infinity without breeding NaN


@dataclass(frozen=True)
class Points:
    """`(shapes, points)` tensors, then `(shapes,)` ones.

    Attributes:
        present: 1 for a point, 0 for padding.
        normal_x, normal_y: The observed unit normal, or zero. None if no point has one.
        clutter_radius: Outliers are uniform on the disc of this radius about the origin. Zero
            if there are none.
        incomplete: 1 if arcs may be missing.
        log_size: The log of the length that standardising divided by, less its mean over shapes.
        group: The index of the shape's group.
        stated_noise: An outside estimate of the noise, or zero. None if no shape has one.
    """

    x: Tensor
    y: Tensor
    present: Tensor
    normal_x: Tensor | None
    normal_y: Tensor | None
    clutter_radius: Tensor
    incomplete: Tensor
    log_size: Tensor
    group: Tensor
    stated_noise: Tensor | None = None

    @property
    def count(self) -> Tensor:
        return self.present.sum(-1)

    @property
    def oriented(self) -> Tensor:
        """1 for a point with a normal."""
        if self.normal_x is None or self.normal_y is None:
            return torch.zeros_like(self.x)
        return (self.normal_x**2 + self.normal_y**2).round()

    def log_clutter(self) -> Tensor:
        """Each point's log density, were it an outlier."""
        radius = self.clutter_radius[:, None]
        density = -(math.pi * radius**2).log() - math.log(math.pi) * self.oriented
        return density.where(self.x**2 + self.y**2 < radius**2, IMPOSSIBLE)


def pad(rows: Sequence[np.ndarray]) -> Tensor:
    """Stack arrays of any lengths, with zeros after the short ones."""
    tensors = [torch.from_numpy(np.ascontiguousarray(row)) for row in rows]
    return torch.nn.utils.rnn.pad_sequence(tensors, batch_first=True)
