"""Batched Gaussian algebra that never waits for the device, and complex numbers as real pairs."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def cholesky(matrix: Tensor, overwrite: bool = False) -> Tensor:
    """The lower factor, with no host sync. NaN if there is none, so that proposals reject.
    A large batch is much quicker if it may be overwritten, as it then stays in the cache."""
    if matrix.requires_grad:
        factor, failed = torch.linalg.cholesky_ex(matrix)
    else:  # LAPACK's own layout is the transpose
        out = (matrix.mT, matrix.new_empty(matrix.shape[:-2], dtype=torch.int32))
        factor, failed = torch.linalg.cholesky_ex(
            matrix.mT, upper=True, out=out if overwrite else None
        )
        factor = factor.mT
    if not factor.requires_grad:
        factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed[..., None] > 0, torch.nan)
    return factor


def half_log_det(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def whiten(factor: Tensor, vector: Tensor) -> Tensor:
    """`L^-1 v`."""
    return torch.linalg.solve_triangular(factor, vector[..., None], upper=False)[..., 0]


def colour(factor: Tensor, vector: Tensor) -> Tensor:
    """`L^-H v`: standard normals become a draw with precision `L L^H`."""
    return torch.linalg.solve_triangular(factor.mH, vector[..., None], upper=True)[..., 0]


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    # A row times the transpose is several times quicker on a CPU than the matrix times a column.
    return (vector[..., None, :] @ matrix.mT)[..., 0, :]


def inverse(factor: Tensor) -> Tensor:
    """`(L L^H)^-1`."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=False)
    return half.mH @ half


def as_real(z: Tensor) -> Tensor:
    """`(..., n)` complex to `(..., 2n)` real, interleaved."""
    return torch.view_as_real(z.resolve_conj()).flatten(-2)


def as_complex(x: Tensor) -> Tensor:
    """The inverse of `as_real`."""
    x = x.clone() if x.storage_offset() % 2 else x  # a complex view must start on a pair
    return torch.view_as_complex(x.contiguous().unflatten(-1, (-1, 2)))


def real_matrix(matrix: Tensor) -> Tensor:
    """The real matrix that does to `as_real(z)` what `matrix` does to `z`."""
    rows = torch.stack([as_real(matrix.conj()), as_real(1j * matrix.conj())], -2)
    return rows.flatten(-3, -2)


def turn(angle: Tensor) -> Tensor:
    """`exp(i angle)`."""
    return torch.complex(angle.cos(), angle.sin())


def pad_rows(rows: Sequence[np.ndarray]) -> Tensor:
    """Stack arrays of any lengths, with zeros after the short ones."""
    tensors = [torch.from_numpy(np.ascontiguousarray(row)) for row in rows]
    return torch.nn.utils.rnn.pad_sequence(tensors, batch_first=True)
