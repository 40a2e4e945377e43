"""A fitted population as a shape process, to be the prior of another fit."""

import torch
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.model.cascade import Cascade
from torchroth.model.levels import resized
from torchroth.process.covariance import FullCovariance
from torchroth.process.shape_process import ShapeProcess

DEGREES = (1, 4, 32)
MODES = 24


def process_of(mean: Tensor, covariance: Tensor) -> ShapeProcess:
    """From what `Population.gaussian` gives. The coarse levels only build the central shape, and
    the last, in which the curve is linear, holds the leading modes of variation."""
    cascade = Cascade(DEGREES)
    central = torch.view_as_real(resized(torch.view_as_complex(mean), cascade.harmonics))
    means = ShapeProcess.around(central, DEGREES, [0.0] * len(DEGREES)).means
    levels = cascade.grow([each.flatten() for each in means if each is not None])
    variances, axes = torch.linalg.eigh(covariance)
    modes = (axes * variances.clamp_min(0).sqrt()).T[-MODES:].contiguous().unflatten(-1, (-1, 2))
    modes = as_real(resized(torch.view_as_complex(modes), cascade.harmonics))
    rows = modes @ torch.linalg.pinv(cascade.jacobian(levels, len(DEGREES) - 1))
    return ShapeProcess(DEGREES, [0.0, 0.0, FullCovariance(rows.T @ rows)], means)
