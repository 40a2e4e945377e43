"""Layers, losses and data for deep learning on outlines.

The Pyro component is in `torchroth.nn.pyro`, so that this package loads little more than torch.
"""

from torchroth.nn.cloud import CloudLoss, pad_clouds
from torchroth.nn.curves import Outline, RothCurve, ShapeDecoder
from torchroth.nn.dataset import SyntheticShapes
from torchroth.nn.prior import ShapePriorLoss
from torchroth.nn.raster import SoftRasteriser
from torchroth.process.covariance import FullCovariance, NormalTangential
from torchroth.process.presets import moon, star
from torchroth.process.shape_process import ShapeProcess
from torchroth.process.symmetry import Symmetry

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
