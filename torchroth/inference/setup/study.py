"""A study's groups, covariates and replicates, as the design of a regression on outlines."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special
from scipy.linalg import orth
from torch import Tensor

from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.limits import check_limit
from torchroth.model.design import Design, has_random_replicates
from torchroth.priors import Priors

SHARED_WIDENING = 4.0  # so that about 6% of the members' variance comes of shared effects, at most
FEWEST_MEMBERS = 4  # that give a group a spread of its own
COLLINEAR = 1e-3  # the share of a covariate's variance that the other columns must leave
MOST_REPLICATES = 1000
MOST_REPLICATE_VARIANCE = 1e4  # exact copies within replicates would give no bound
BAND_QUANTILE = 0.998  # about where a simultaneous 95% band ends


class Pilots(NamedTuple):
    """The members' pilot fits: `(shapes, 4K + 2)` aligned outlines, and log physical radii."""

    curves: np.ndarray
    log_sizes: np.ndarray


@dataclass(frozen=True, eq=False)
class Study:
    """Attributes:
    rows: `(shapes, columns)` each member's row of the design: groups, covariates, replicates.
    group_rows: `(groups, fixed columns)` that of a group's central shape.
    group_classes: `(groups,)` the class of each group's spread.
    covariates: Their values in the user's units. Their columns are standardised.
    replicates: `(shapes,)` an index for each label, and -1 for none.
    replicate_variance: That among replicates, as a multiple of that among their members.
    """

    design: Design
    rows: Tensor
    group_rows: Tensor
    group_classes: Tensor
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    replicates: np.ndarray | None = None
    replicate_variance: float = 0.0
    notices: tuple[str, ...] = ()


def make_study(groups: np.ndarray, clouds: list[Cloud], pilots: Pilots, priors: Priors) -> Study:
    """Fixed columns sum to zero over the members, so that the central shape is their mean."""
    counts = np.bincount(groups)
    group_rows = (np.eye(len(counts)) - counts / len(groups))[:, : len(counts) * (len(counts) > 1)]
    labels = pd.factorize(pd.Series([cloud.replicate for cloud in clouds], dtype=object))[0]
    shared, cells = _replicate_columns(groups, labels)
    covariates, notices = _covariates(
        clouds, pilots.log_sizes, np.hstack([group_rows[groups], shared])
    )
    standard = ((covariates - covariates.mean()) / covariates.std()).to_numpy(float)
    variance = 0.0
    if cells.size or shared.size:
        others = np.hstack([group_rows[groups], standard])
        each = cells if cells.size else (labels[:, None] == np.unique(labels)).astype(float)
        variance = _replicate_variance(pilots.curves, others, each, priors)[0]
    # Effects far beyond their prior would pass into the members' covariance, so it widens to suit.
    shared = shared * (1 + SHARED_WIDENING * variance) ** 0.5
    fixed = np.hstack([group_rows[groups], shared, standard])
    if (labels >= 0).any() and (unlabelled := (labels < 0).sum()):
        notices.append(f"{unlabelled} shape(s) have no replicate, and count as one together.")
    squares = priors.effect_sd**2 * np.linalg.eigvalsh(fixed.T @ fixed)
    own = (counts >= FEWEST_MEMBERS) & (np.arange(len(counts)) != counts.argmax())
    freedom = float((squares / (1 + squares)).sum())
    design = Design(fixed.shape[1], cells.shape[1], 1 + int(own.sum()), freedom)
    if design.replicates:
        widened = _replicate_variance(pilots.curves, fixed, cells, priors)[1]
        # The design's is a multiple of the first class's covariance, and not of the pooled one.
        basis = orth(np.hstack([fixed, cells]), 1e-9)
        squares = ((pilots.curves - basis @ (basis.T @ pilots.curves)) ** 2).sum(-1) + 1e-300
        ratio = np.clip(squares.mean() / squares[~own[groups]].mean(), 0.04, 25)
        design = replace(design, replicate_variance=widened * float(ratio))
    group_rows = np.pad(group_rows, ((0, 0), (0, fixed.shape[1] - group_rows.shape[1])))
    rows, centres, classes = map(
        torch.from_numpy, (np.hstack([fixed, cells]), group_rows, own.cumsum() * own)
    )
    return Study(
        design,
        rows,
        centres,
        classes,
        covariates,
        labels if 1 < len(np.unique(labels)) < len(labels) else None,
        variance,
        tuple(notices),
    )


def held_study(groups: np.ndarray, count: int) -> Study:
    """For new shapes in `count` stored groups, whose means and spreads are known."""
    rows = torch.eye(count).double()
    return Study(Design(count, 0, count), rows[groups], rows, torch.arange(count))


def plain_study(shapes: int) -> Study:
    """For shapes that share a given prior, and nothing else."""
    none = torch.zeros(shapes, 0).double()
    return Study(Design(), none, none[:1], torch.zeros(1, dtype=torch.long))


def _replicate_columns(groups: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A label in several groups may be one day or donor, or only a number that restarts. So it
    has a fixed effect that they share, and each replicate of each group has a random one."""
    cells = np.unique(np.stack([groups, labels], 1), axis=0, return_inverse=True)[1].ravel()
    pairs = pd.Series(groups).groupby(labels).nunique()
    shared = pairs.index[(pairs > 1) & (len(pairs) > 1)].to_numpy()
    count = (cells.max() + 1) * has_random_replicates(groups, labels)
    check_limit(max(count, len(shared)), MOST_REPLICATES, "replicates", "the column replicate")
    columns = (labels[:, None] == shared).astype(float)
    return columns - columns.mean(0), (cells[:, None] == np.arange(count)).astype(float)


def _replicate_variance(
    curves: np.ndarray, fixed: np.ndarray, cells: np.ndarray, priors: Priors
) -> tuple[float, float]:
    """As a multiple of the members', by Henderson's (1953) third method; and that widened for its
    own error, as Student's t widens a normal (Satterthwaite 1946).

    The likelihood would weigh every harmonic alike, and the many fine ones, in which replicates
    hardly differ, would hide what they do to the few that matter.
    """
    small = orth(np.column_stack([np.ones(len(fixed)), fixed]))
    large = orth(np.hstack([small, cells]), 1e-9)
    between, within = large.shape[1] - small.shape[1], len(curves) - large.shape[1]
    if min(between, within) < 1:
        return priors.replicate_sd**2, priors.replicate_sd**2
    apart, left = (curves - basis @ (basis.T @ curves) for basis in (small, large))
    scatter, size = left.T @ left, (len(cells) - ((small.T @ cells) ** 2).sum()) / between
    ratio = ((apart**2).sum() / (scatter.trace() + 1e-300) - 1) * within / between
    freedom = between * max(scatter.trace() ** 2 / ((scatter**2).sum() + 1e-300), 1)
    widening = (special.stdtrit(freedom, BAND_QUANTILE) / special.ndtri(BAND_QUANTILE)) ** 2
    plain, widened = max(ratio - 1, 0) / size, max(ratio * widening - 1, 0.01) / size
    return min(plain, MOST_REPLICATE_VARIANCE), min(widened, MOST_REPLICATE_VARIANCE)


def _covariates(
    clouds: list[Cloud], log_sizes: np.ndarray, columns: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    table, notices = pd.DataFrame([dict(cloud.covariates) for cloud in clouds], dtype=float), []
    if "size" in table and table["size"].isna().all():
        table["size"] = log_sizes
    for name, values in list(table.items()):
        if (
            not np.ptp(values.dropna().to_numpy() if values.count() else 0)
            > 1e-9 * values.abs().max()
        ):
            notices.append(f"The covariate {name} is the same for all shapes, and was left out.")
            table = table.drop(columns=name)
            continue
        if missing := values.isna().sum():
            notices.append(f"{missing} shape(s) have no {name}, and were given its mean.")
        table[name] = values = values.fillna(values.mean())
        own = ((values - values.mean()) / values.std()).to_numpy()
        left = own - columns @ np.linalg.lstsq(columns, own, rcond=1e-9)[0]
        if left @ left < COLLINEAR * own @ own:
            raise TorchrothError(
                f"covariates: {name} is a linear function of the groups, the shared replicates or "
                "the covariates before it, so their effects cannot be told apart. Leave one out."
            )
        columns = np.column_stack([columns, own])
    return table, notices
