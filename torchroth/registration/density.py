"""How probable a placement is, given a template. No density here is exact, so each is tempered."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchroth._util.linalg import as_real

TEMPER = 0.9  # just too weak for chance bulges to line one another up
WARPED_TEMPER = 0.25  # likewise, where a warp and a learnt covariance both flatter a placement
VARIANCE_FLOOR = 0.25  # as a share of the largest
LEAST_REDUNDANCY = 0.05
LEAST_SD = 5e-4  # of a harmonic, in radii: what varies less is not worth a warp
PRIOR_SHAPES = 100.0  # the degrees of freedom of a covariance with independent harmonics
PLAUSIBLE = 0.02  # the least probability of a placement that counts
DOUBTFUL_SHARE = 0.2
FEW_DOUBTFUL = 10
GOLDEN = (5**0.5 - 1) / 2


def tempered_weights(residuals: Tensor) -> Tensor:
    """From `(shapes, 2K)`: the precisions of independent normal harmonics."""
    variances = squared(residuals).mean(0) + 1e-8
    variances = variances + VARIANCE_FLOOR * variances.max()
    return TEMPER / (2 * _redundancy(as_real(residuals / variances.sqrt())) * variances)


def spectrum_of(residuals: Tensor) -> Tensor:
    """`(2K,)` variances from `(shapes, 2K)`, each pooled with those of the next harmonics."""
    logs = (squared(residuals).mean(0) + LEAST_SD**2).log().view(-1, 2).T
    return avg_pool1d(logs, 3, 1, 1, count_include_pad=False).T.flatten().exp()


def normal_log_densities(squares: Tensor) -> Tensor:
    """From `(shapes, placements)` weighted squares. A shape that is far from the template at
    every placement is no surer of the best, so its squares are scaled down."""
    least = squares.amin(-1, keepdim=True)
    return -squares / (least / (2 * least.median() + 1e-20)).clamp_min(1)


def student_log_densities(
    candidates: Tensor, log_prior: Tensor, residuals: Tensor, leave_out: bool
) -> Tensor:
    """Of `(shapes, candidates, 2K)` residuals: the Student t that an inverse-Wishart covariance
    predicts from known `residuals` (Gelman et al. 2013, section 3.6). It learns, say, that a
    sinus may be of any depth. With `leave_out`, shape i is judged without row i of those."""
    scale = (2 / spectrum_of(residuals)).sqrt()
    known = as_real(residuals * scale).double()
    new = as_real(candidates * scale).double()
    scatter = known.T @ known
    scatter.diagonal().add_(PRIOR_SHAPES)
    inverse = torch.linalg.inv(scatter)
    solved = new @ inverse
    squares = (solved * new).sum(-1)
    if leave_out:  # by the Sherman-Morrison formula
        leverage = (known @ inverse * known).sum(-1, keepdim=True)
        squares = squares + (solved * known[:, None]).sum(-1) ** 2 / (1 - leverage)
    freedom = PRIOR_SHAPES + len(known) + len(scatter) + 2
    logs = log_prior - freedom / 2 * squares.log1p()
    white = known @ torch.linalg.cholesky(inverse * (PRIOR_SHAPES + len(known)))
    return (WARPED_TEMPER / _redundancy(white).clamp_min(1) * logs).float()


def _redundancy(white: Tensor) -> Tensor:
    """How many times over `(shapes, size)` values tell the same thing, as they vary together
    (Satterthwaite 1946)."""
    products = white @ white.T
    between = (products**2).sum() - (products.diagonal() ** 2).sum()
    found = between / max(len(white) - 1, 1) / (products.trace() + 1e-20)
    return found.clamp_min(LEAST_REDUNDANCY)


def widely_in_doubt(probabilities: Tensor) -> bool:
    """Whether so many rows of `(shapes, placements)` have a plausible rival to their best that
    chains could not mix among them: the choices would hold one another in place."""
    count = len(probabilities)
    doubtful = int((probabilities.amax(-1) < 1 - PLAUSIBLE).sum())
    return doubtful > max(DOUBTFUL_SHARE * count, min(FEW_DOUBTFUL, count / 2))


def stratified_draws(probabilities: Tensor, offset: float = 0.5) -> Tensor:
    """`(shapes,)` an index from each row. Multiples of the golden ratio stand for uniform draws,
    so the rows' order decides them, and the same shapes always get the same."""
    rows = torch.arange(len(probabilities), device=probabilities.device)
    quantiles = (rows.double() * GOLDEN + offset) % 1
    below = probabilities.cumsum(-1) / probabilities.sum(-1, keepdim=True)
    return (below[:, :-1] < quantiles[:, None]).sum(-1)


def squared(z: Tensor) -> Tensor:
    return z.real**2 + z.imag**2
