"""The Gauss-Newton curvature of the likelihood, held as four short spectra.

Summed over nodes, `w |dC|^2 + Re(v dC^2)` is a Toeplitz form plus a Hankel form in the Fourier
coefficients, so the spectra of `w` and `v` are sufficient. A second pair does the same for the
hodograph, which orientations and the prior of even speed bear on.
"""

import torch
from torch import Tensor

from torchroth._util.linalg import as_real, cholesky, turn
from torchroth.inference.state import OUTLIER, Block, Shapes
from torchroth.model.likelihood import tabulate
from torchroth.model.priors import Priors

# Points say nothing of sliding along the curve, but a long slide along the tangent leaves it.
TANGENTIAL_WEIGHT = 0.004


def node_counts(block: Block, shapes: Shapes, weights: Tensor | None = None) -> Tensor:
    """`(chains, shapes, size)` the number of points at each node, or their total weight."""
    inlier = (shapes.node != OUTLIER).to(block.grid.t.dtype)
    counts = inlier.new_zeros((*inlier.shape[:-1], block.grid.size))
    values = inlier if weights is None else inlier * weights
    return counts.scatter_add_(-1, shapes.node.clamp_min(0), values)


def information(
    block: Block, shapes: Shapes, priors: Priors, tangential: float = TANGENTIAL_WEIGHT
) -> Tensor:
    """`(chains, shapes, 4, 4K + 1)` spectra at the current state, for lags -2K to 2K."""
    observation = block.observation(shapes)
    nodes = tabulate(block.grid, shapes.curve, observation)
    counts, visible = node_counts(block, shapes), observation.visible
    across = counts / observation.variance
    # The end of a missing arc holds the nearest points in place, in so far as it fails to follow.
    fade = (visible.roll(-1, -1) - visible.roll(1, -1)) / (2 * block.grid.spacing)
    density = counts.sum(-1, keepdim=True) / nodes.visible_length
    along = tangential * across + 0.05 * density * fade**2 / (
        (visible + 0.05) * (nodes.speed + 0.1)
    )
    oriented = node_counts(block, shapes, block.points.oriented)
    sin_error = 4 * observation.concentration * oriented / (nodes.speed**2 + 0.01)
    even = priors.evenness / block.grid.size / (nodes.speed**2 + 0.01)
    squared = torch.complex(nodes.table[..., 2, :], -nodes.table[..., 3, :]) ** 2
    fields = [
        across + along + 0j,
        (along - across) * squared,
        even + sin_error + 0j,
        (even - sin_error) * squared,
    ]
    spectra = torch.fft.ifft(torch.stack(fields, -2).to(torch.complex128) / 2, norm="forward")
    return spectra.index_select(-1, _lags(spectra, 2 * block.levels.harmonics) % block.grid.size)


def curvature(spectra: Tensor, orders: Tensor) -> Tensor:
    """The real matrix of `information`, over the coefficients of these harmonics."""
    spectra = spectra.conj().resolve_conj()
    middle, index = spectra.shape[-1] // 2, orders.long()

    def matrix(row: int, lags: Tensor) -> Tensor:
        flat = spectra[..., row, :].flatten(0, -2)
        picked = flat.gather(-1, (lags + middle).flatten().expand(len(flat), -1))
        return picked.reshape(*spectra.shape[:-2], *lags.shape)

    differences, sums = index - index[:, None], index + index[:, None]
    products = (orders * orders[:, None]).to(spectra.dtype)
    toeplitz = matrix(0, differences).addcmul_(products, matrix(2, differences))
    hankel = matrix(1, sums).addcmul_(products, matrix(3, sums), value=-1)
    rows = [as_real(toeplitz + hankel), as_real(toeplitz.sub_(hankel).mul_(1j))]
    return torch.stack(rows, -2).flatten(-3, -2)


def factorise(matrix: Tensor) -> Tensor:
    """The double precision factor of a metric built, for speed, in single precision."""
    matrix = matrix.double()
    matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + 3e-6)  # more than rounding can have taken away
    return cholesky(matrix)


def harmonic_precision(spectra: Tensor) -> Tensor:
    """`(..., 1)` roughly how precisely the points fix one real part of any coefficient."""
    return spectra[..., 0, spectra.shape[-1] // 2].real[..., None]


def aligned_information(spectra: Tensor, pose: Tensor, mirrored: Tensor) -> Tensor:
    """`information` about the outline in the population's frame."""
    log_scale, rotation, phase = pose[..., None, None].unbind(-3)
    hankel = (torch.arange(4, device=pose.device) % 2)[:, None]
    lags = _lags(spectra, spectra.shape[-1] // 2)
    turned = spectra * (2 * log_scale).exp() * turn(lags * phase + 2 * rotation * hankel)
    return torch.where(mirrored[..., None, None], turned.conj().resolve_conj(), turned)


def _lags(like: Tensor, most: int) -> Tensor:
    return torch.arange(-most, most + 1, device=like.device)
