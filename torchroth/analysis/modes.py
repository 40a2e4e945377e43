"""The principal modes in which a population's aligned outlines vary."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchroth._util.linalg import as_real
from torchroth.analysis.bands import OUTLINE_POINTS, interval, student_interval
from torchroth.analysis.members import MemberOutlines
from torchroth.errors import TorchrothError

RESAMPLES = 400
RIVALS = 4  # further modes that may trade places with the last one asked for


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """Scores are in standard deviations. Outlines are `(..., points, 2)`, in physical units.

    Attributes:
        variance: A row for each `mode`: `sd`, how far one standard deviation moves the boundary
            (root mean square); its `share` of the variance, with a 95% interval; and `stability`,
            near 1 if another sample would give the same mode in the same rank.
        scores: A row for each `shape`, with its `group`, `mode_1`, `mode_1_lo`, `mode_1_hi`, ...
        mean: The outline at which every score is zero.
        directions: `(modes, points, 2)` how each point moves for a score of one.
    """

    variance: pd.DataFrame
    scores: pd.DataFrame
    mean: np.ndarray
    directions: np.ndarray

    def curve(self, scores: Any) -> np.ndarray:
        """The outline at `(..., k)` scores on the first k modes."""
        given = np.atleast_1d(_numbers(scores, "scores"))
        if given.shape[-1] > len(self.directions):
            raise TorchrothError(
                f"{given.shape[-1]} scores were given for {len(self.directions)} mode(s)."
            )
        return self.mean + np.tensordot(given, self.directions[: given.shape[-1]], 1)

    def project(self, outlines: Any) -> np.ndarray:
        """The `(..., modes)` scores of outlines whose points match those of `mean`."""
        given = _numbers(outlines, "outlines")
        if given.shape[-2:] != self.mean.shape:
            raise TorchrothError(
                f"outlines must end in {self.mean.shape}, as `curve` gives them, not "
                f"{given.shape}. For any other shape, `result.predict` gives the scores."
            )
        overlap = np.tensordot(given - self.mean, self.directions, ((-2, -1), (1, 2)))
        return overlap / (self.directions**2).sum((1, 2))

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.0%}" for share in self.variance["share"])
        return f"<Modes of {len(self.scores)} shapes: {shares} of the variance>"


def principal_modes(posterior: xr.Dataset, count: int) -> Modes:
    """The eigenvectors of the posterior mean of the members' covariance."""
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise TorchrothError(f"The number of modes must be a whole number, 1 or more: {count!r}")
    shapes, unit = posterior.sizes["shape"], posterior.attrs["unit"]
    count = min(count, shapes - 1, OUTLINE_POINTS)
    outlines = MemberOutlines(posterior, OUTLINE_POINTS)  # one pass for axes, and one for scores
    products, sums = torch.zeros(2, 1, dtype=torch.float64)
    for part in map(as_real, outlines):
        rows = part.double().flatten(0, 1)
        products, sums = products + rows.T @ rows, sums + rows.view(part.shape).sum(1)
    mean, scatter = sums.mean(0) / shapes, products - sums.T @ sums / shapes
    values, vectors = torch.linalg.eigh(scatter / (len(sums) * (shapes - 1)))
    shares, spreads = values.flip(0) / values.sum(), values.flip(0)[:count].clamp_min(1e-20).sqrt()
    vectors = vectors.flip(1)[:, : count + RIVALS]
    along, squares = (mean.new_empty(len(sums), shapes, *more) for more in ([len(vectors.T)], []))
    done = 0
    for part in outlines:
        apart, own = as_real(part) - mean, slice(done, done := done + part.shape[1])
        along[:, own], squares[:, own] = apart @ vectors, (apart**2).sum(-1)
    # A sign that does not depend on the frame: the longer tail of the scores is the positive one.
    # If neither is longer, as with two shapes, the first shape's score is negative.
    units = along.mean(0) / along.mean(0).norm(dim=0)
    signs = torch.where((units**3).sum(0) < 1e-6 * units[0], -1.0, 1.0)
    along, vectors = along.mul_(signs), vectors * signs

    resampled, stability = _resample(along, squares)
    low, high = interval(resampled)
    columns = {"sd": unit * spreads / OUTLINE_POINTS**0.5, "share": shares}
    columns |= {"share_lo": low, "share_hi": high, "stability": stability}
    variance = pd.DataFrame({name: value[:count].numpy() for name, value in columns.items()})
    variance.insert(0, "mode", np.arange(1, count + 1))
    groups = posterior["group"].values[posterior["group_index"].values]
    names = pd.DataFrame({"shape": posterior["shape"].values, "group": groups})
    scores = pd.concat([names, score_table((along[..., :count] / spreads).numpy())], axis=1)
    directions = unit * (vectors[:, :count] * spreads).T.reshape(count, -1, 2).numpy()
    return Modes(variance, scores, unit * mean.view(-1, 2).numpy(), directions)


def score_table(draws: np.ndarray) -> pd.DataFrame:
    """From `(draws, shapes, modes)`. Draws may be few, so intervals come from their spread."""
    low, high = (end.numpy().T for end in student_interval(torch.from_numpy(draws)))
    return pd.DataFrame(
        {
            f"mode_{number}{end}": value
            for number, each in enumerate(zip(draws.mean(0).T, low, high), 1)
            for end, value in zip(("", "_lo", "_hi"), each)
        }
    )


def _resample(along: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """A Bayesian bootstrap of the shapes, each round with its own draw of their outlines.
    Returns each round's shares, and each mode's mean cosine with its resampled self."""
    rng, covariances, totals = np.random.default_rng(0), [], []
    for index in range(RESAMPLES):
        weight = torch.from_numpy(rng.dirichlet(np.ones(along.shape[1])))
        scores, centre = along[index % len(along)], weight @ along[index % len(along)]
        covariances.append((scores.T * weight) @ scores - centre[:, None] * centre)
        totals.append(weight @ squares[index % len(along)] - centre @ centre)
    covariance = torch.stack(covariances)
    cosines = torch.linalg.eigh(covariance)[1].flip(-1).diagonal(dim1=-2, dim2=-1).abs()
    return covariance.diagonal(dim1=-2, dim2=-1) / torch.stack(totals)[:, None], cosines.mean(0)


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TorchrothError(f"{name} must be an array of numbers: {error}") from error
    if not np.isfinite(array).all():
        raise TorchrothError(f"{name} must be finite numbers.")
    return array
