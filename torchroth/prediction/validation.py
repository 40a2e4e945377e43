"""How well a fitted population's groups can be told apart, by cross-validation."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchroth.analysis.outline import NORMAL_95
from torchroth.errors import TorchrothError
from torchroth.prediction.classifier import Classifier
from torchroth.prediction.evidence import fit_weights

ALL = "(all)"


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """How well shapes that were held out are put in their own groups.

    Attributes:
        shapes: A row for each shape that was judged: `shape`, `group`, `replicate`, `fold`, and the
            columns of `Result.classify` that concern groups.
        scores: `group, shapes, accuracy, accuracy_lo, accuracy_hi, log_loss` for all shapes
            together, and then for each group. The intervals are 95% ones.
        confusion: How many shapes of each group (a row) were assigned to each (a column).
        uses_neighbours: Whether the nearest-neighbour rule earned any weight beside the model.
        notices: What was left out.
    """

    shapes: pd.DataFrame
    scores: pd.DataFrame
    confusion: pd.DataFrame
    uses_neighbours: bool
    notices: tuple[str, ...]

    @property
    def accuracy(self) -> float:
        return float(self.scores["accuracy"].iloc[0])

    def __repr__(self) -> str:
        return f"<CrossValidation: accuracy {self.accuracy:.3f} on {len(self.shapes)} shapes>"


def cross_validate(classifier: Classifier, fitted: int) -> CrossValidation:
    holdout, labelled, names = classifier.holdout, classifier.labelled, classifier.groups
    if labelled.sum() < 2:
        raise TorchrothError("Cross-validation needs two or more groups, in a group column.")
    if holdout.confounded:
        raise TorchrothError(
            "Cross-validation holds out whole replicates, so it needs two groups that each have "
            "two or more. With one, a group cannot be told from its replicate."
        )
    groups, folds = holdout.groups, holdout.folds
    judged = torch.zeros(len(groups), dtype=torch.bool)
    for fold in folds.unique():
        judged |= (folds == fold) & labelled[groups] & torch.isin(groups, groups[folds != fold])
    if len(groups[judged].unique()) < 2:
        raise TorchrothError("Cross-validation needs two groups that each have two or more shapes.")

    logs, uses_neighbours = torch.zeros(len(groups), len(names), dtype=torch.float64), False
    for closed in holdout.closed[judged].unique().tolist():
        shapes, as_seen, _, evidence = holdout.trials(closed)
        for fold in folds.unique():
            held = folds[shapes] == fold
            weights = fit_weights(evidence.subset(~held), groups[shapes[~held]], labelled)
            rows = held & as_seen
            logs[shapes[rows]] = evidence.subset(rows).log_probabilities(weights, labelled)
            uses_neighbours |= bool(weights[-1] > 0)

    front = pd.DataFrame(
        [(c.name, names[g], c.replicate or "") for c, g in zip(holdout.clouds, groups)],
        columns=["shape", "group", "replicate"],
    )
    table = front.assign(fold=folds.numpy() + 1).join(classifier.verdicts(logs))
    marks = front.assign(
        right=table["group"] == table["predicted_group"],
        loss=-logs.gather(1, groups[:, None])[:, 0].numpy(),
        unit=holdout.units,
    )[judged.numpy()]
    table = table[judged.numpy()].reset_index(drop=True)
    labels = [name for name, kept in zip(names, labelled) if kept]
    confusion = pd.crosstab(table["group"], table["predicted_group"])
    confusion = confusion.reindex(
        index=[name for name in labels if name in confusion.index], columns=labels, fill_value=0
    )
    scores = [_score(ALL, marks), *(_score(g, marks[marks["group"] == g]) for g in confusion.index)]
    notices = []
    if len(groups) < fitted:
        notices.append(f"It uses an even sample of {len(groups):,} of the {fitted:,} shapes.")
    if alone := int((labelled[groups] & ~judged).sum()):
        notices.append(
            f"{alone} shape(s) are not judged, as holding them out leaves none of their group."
        )
    return CrossValidation(table, pd.DataFrame(scores), confusion, uses_neighbours, tuple(notices))


def _score(group: str, marks: pd.DataFrame) -> dict[str, str | float]:
    """Wilson's (1927) interval. Shapes of one replicate err together, so they count as fewer
    (Kish 1965); if all replicates score alike there is no telling, and each counts as one."""
    share, count = float(marks["right"].mean()), len(marks)
    excess = (marks["right"] - share).groupby(marks["unit"]).sum()
    variance = (excess**2).sum() / count**2 * len(excess) / max(len(excess) - 1, 1)
    worth = share * (1 - share) / variance if variance > 1e-12 else len(excess)
    pull = NORMAL_95**2 / np.clip(worth, len(excess), count)
    reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = np.clip((share + pull / 2 + np.array([-reach, reach])) / (1 + pull), 0, 1)
    ends = {"accuracy": share, "accuracy_lo": low, "accuracy_hi": high}
    return {"group": group, "shapes": count, **ends, "log_loss": marks["loss"].mean()}
