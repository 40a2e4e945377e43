"""What the report says of the kinds of shape: clusters, or how well groups can be told apart."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchroth._util.text import printable
from torchroth.analysis.record import FitRecord
from torchroth.data.batch import NO_GROUP
from torchroth.errors import TorchrothError
from torchroth.output.figures.kinds import draw_clusters, draw_confusion
from torchroth.output.report.section import Section
from torchroth.prediction.predictor import Predictor
from torchroth.prediction.validation import CrossValidation

MOST_GROUPS = 50  # that are cross-validated unasked
CLUSTERS_A_FIGURE = 10
SURE = 0.8


def kind_sections(result: FitRecord) -> list[Section]:
    if result.population is None:
        return []
    if "cluster_probability" in result.posterior:
        return [_clusters(result)]
    labels = [group for group in result.population.groups if group != NO_GROUP]
    if len(labels) < 2:
        return []
    title = "Telling the groups apart"
    if len(labels) > MOST_GROUPS:
        text = f"With over {MOST_GROUPS} groups this is left to Result.cross_validate in Python."
        return [Section(title, text)]
    try:
        found = Predictor(result).cross_validate()
    except TorchrothError as error:
        return [Section(title, str(error))]
    confusion = found.confusion.add_prefix("predicted_").reset_index()
    tables = {
        "accuracy.csv": found.scores,
        "confusion.csv": confusion,
        "cross_validation.csv": found.shapes,
    }
    figures = {"confusion.png": draw_confusion(Figure(), found.confusion)}
    return [Section(title, _accuracy_text(found), figures, tables)]


def _accuracy_text(found: CrossValidation) -> str:
    overall, counts = found.scores.iloc[0], found.confusion.sum(axis=1)
    guess = counts.max() / counts.sum()
    held = (
        "Whole replicates were held out in turn, so no shape was judged by its own replicate."
        if (found.shapes["replicate"] != "").any()
        else "Shapes were held out in turn and judged by the rest. If some share a dish, animal "
        "or picture, name it in a replicate column, or this figure will be too high."
    )
    first = (
        f"From its outline alone, a shape is put in its own group {found.accuracy:.0%} of the time "
        f"(95% interval {overall['accuracy_lo']:.0%} to {overall['accuracy_hi']:.0%}). Always "
        f"guessing the largest group would be right {guess:.0%} of the time"
        f"{', so this is not clearly better' * bool(overall['accuracy_lo'] <= guess)}. {held}"
    )
    mistakes = found.shapes.query("group != predicted_group")[["group", "predicted_group"]]
    second = [
        f"The commonest mistake is to take {printable(group)} for {printable(other)}: "
        f"{times} of {counts[group]} shapes."
        for (group, other), times in mistakes.value_counts().head(1).items()  # type: ignore[misc]
    ]
    second.append(
        "A nearest-neighbour rule improved on the model's densities, and is used beside them."
        if found.uses_neighbours
        else "The model's densities decide: a nearest-neighbour rule added nothing to them."
    )
    return "\n\n".join([first, " ".join([*second, *found.notices])])


def _clusters(result: FitRecord) -> Section:
    posterior = result.posterior
    names = list(map(str, posterior["group"].values))
    shapes = result.shapes[result.shapes["cluster"] != ""].reset_index(drop=True)
    summary = shapes.groupby("cluster").agg(
        shapes=("shape", "size"),
        mean_probability=("cluster_probability", "mean"),
        **{f"median_{name}": (name, "median") for name in ("area", "eccentricity", "solidity")},
    )
    summary.insert(1, "share", summary["shapes"] / len(shapes))
    each = pd.DataFrame(posterior["cluster_probability"].values, columns=names)
    tables = {
        "clusters.csv": summary.loc[names].reset_index(),
        "cluster_probabilities.csv": shapes[["shape", "cluster"]].join(
            each.add_prefix("probability_")
        ),
    }
    chosen = result.settings["model"]["clusters"] == "auto"
    if len(names) == 1:
        reason = "no split foretold held-out shapes clearly better" if chosen else "as was asked"
        paragraphs = [f"The shapes form one cluster: {reason}."]
    else:
        reason = "the number that best foretold held-out shapes" if chosen else "as was asked"
        unsure = int((shapes["cluster_probability"] < SURE).sum())
        paragraphs = [
            f"The shapes fall into {len(names)} clusters, {reason}. They are numbered by size, and "
            f"are the groups of the other sections. {unsure:,} of {len(shapes):,} shapes belong to "
            f"theirs with a probability under {SURE}. Each row shows a central shape, and then "
            "members from the nearest to it to the furthest, each with its probability.",
            "Clusters describe these shapes, and need not be separate kinds in nature: a "
            "continuum can be cut into pieces too. They were chosen to differ, so no test of "
            "their difference is given, and the bands take their members as known.",
        ]
    if (shapes["group"] != "").any():
        counts = pd.crosstab(shapes["group"].replace("", NO_GROUP), shapes["cluster"])[names]
        tables["groups_by_cluster.csv"] = counts.add_prefix("cluster_").reset_index()
        paragraphs.append(
            "The input's groups played no part in finding the clusters. groups_by_cluster.csv "
            "counts their shapes in each. To compare the groups, fit without model.clusters."
        )
    assert result.population is not None
    aligned, pages = result.population.aligned(), -(-len(names) // CLUSTERS_A_FIGURE)
    figures = {
        f"clusters{f'_{page + 1}' * (page > 0)}.png": draw_clusters(Figure(), result, aligned, part)
        for page, part in enumerate(np.array_split(np.arange(len(names)), pages))
    }
    return Section("Clusters", "\n\n".join(paragraphs), figures, tables)
