"""Roth curves in torch: batched, differentiable, and in the dtype and on the device of the input.

Control points and Fourier coefficients are `(*batch, 2n + 1, 2)`; batch dimensions broadcast.
"""

from torchroth.geometry.deformation import (
    deform,
    inflate,
    linearised_orienting_matrices,
    orienting_matrices,
)
from torchroth.geometry.fourier import (
    control_parameters,
    fourier_curve,
    from_fourier,
    harmonic_orders,
    parameter_grid,
    samples_to_fourier,
    to_fourier,
)
from torchroth.geometry.gains import harmonic_gains
from torchroth.geometry.measures import (
    arc_length,
    area,
    centroid,
    curvature,
    inverse_arc_length,
    normals,
    perimeter,
)
from torchroth.geometry.roth import basis, curve, elevate, hodograph

__all__ = [
    "arc_length",
    "area",
    "basis",
    "centroid",
    "control_parameters",
    "curvature",
    "curve",
    "deform",
    "elevate",
    "fourier_curve",
    "from_fourier",
    "harmonic_gains",
    "harmonic_orders",
    "hodograph",
    "inflate",
    "inverse_arc_length",
    "linearised_orienting_matrices",
    "normals",
    "orienting_matrices",
    "parameter_grid",
    "perimeter",
    "samples_to_fourier",
    "to_fourier",
]
