"""Layers, losses and data for deep learning on outlines.

The Pyro component is in `torchroth.nn.pyro`, so that this package loads little more than torch.
"""

from torchroth.model.covariance import FullCovariance, NormalTangential
from torchroth.model.presets import moon, star
from torchroth.model.process import ShapeProcess
from torchroth.model.symmetry import Symmetry
from torchroth.nn.cloud import CloudLoss, pad_clouds
from torchroth.nn.curves import Outline, RothCurve, ShapeDecoder
from torchroth.nn.dataset import SyntheticShapes
from torchroth.nn.prior import ShapePriorLoss
from torchroth.nn.raster import SoftRasteriser

__all__ = [
    "CloudLoss",
    "FullCovariance",
    "NormalTangential",
    "Outline",
    "RothCurve",
    "ShapeDecoder",
    "ShapePriorLoss",
    "ShapeProcess",
    "SoftRasteriser",
    "Symmetry",
    "SyntheticShapes",
    "moon",
    "pad_clouds",
    "star",
]
