"""What the report says of a population's modes and groups, and of new shapes set against one."""

from itertools import combinations

import pandas as pd
from matplotlib.figure import Figure

from torchroth._util.text import listing
from torchroth.analysis.permutation import adjusted
from torchroth.analysis.population import Population
from torchroth.analysis.record import FitRecord
from torchroth.data.batch import NO_GROUP
from torchroth.output.figures import studies as figures
from torchroth.output.figures.drawing import runs_down
from torchroth.output.report.section import Section
from torchroth.output.text import ATYPICAL, atypical_verdict, comparison_verdict

FEWEST_FOR_MODES = 3
MOST_FOR_ALL_PAIRS = 3
MOST_DRAWN = 6
MOST_TESTED = 300  # pairs, which 25 groups have
CONTROLS = ("control", "ctrl", "untreated", "vehicle", "dmso", "wt", "wild type", "wildtype")
STABLE = 0.8


def study_sections(result: FitRecord) -> list[Section]:
    """Empty for shapes that were fitted alone."""
    population = result.population
    if population is None:
        return [_new_shapes(result)] if "atypicality" in result.shapes else []
    sections = []
    if result.posterior.sizes["shape"] >= FEWEST_FOR_MODES:
        sections.append(_modes(result, population))
    # Clusters were chosen to differ, so a test of that would mislead.
    if "cluster_probability" not in result.posterior and (
        pairs := pairs_to_compare(population.groups)
    ):
        sections.append(_groups(result, population, pairs))
    return sections


def pairs_to_compare(groups: tuple[str, ...]) -> list[tuple[str, str]]:
    """All pairs of a few groups; otherwise each against a control, or failing that the first."""
    names = sorted((g for g in groups if g != NO_GROUP), key=lambda g: g.lower() not in CONTROLS)
    if len(names) <= MOST_FOR_ALL_PAIRS:
        return list(combinations(names, 2))
    return [(names[0], name) for name in names[1:]]


def _modes(result: FitRecord, population: Population) -> Section:
    modes, down = population.modes(), runs_down(result.batch)
    first = modes.variance.iloc[0]
    text = (
        f"The first mode holds {first['share']:.0%} of the variance among the aligned outlines "
        f"({first['share_lo']:.0%} to {first['share_hi']:.0%}), and the first "
        f"{len(modes.variance)} hold {modes.variance['share'].sum():.0%}. Scores are in standard "
        "deviations; their bars are 95% intervals from the uncertainty of each outline."
    )
    if unstable := list(modes.variance.query(f"stability < {STABLE}")["mode"]):
        text += (
            f"\n\nAnother sample could mix or reorder mode(s) {', '.join(map(str, unstable))}: "
            "do not read much into any one of those."
        )
    drawn = {
        "modes.png": figures.draw_modes(Figure(), modes, down),
        "morphospace.png": figures.draw_morphospace(Figure(), modes, down),
    }
    tables = {"modes.csv": modes.variance, "mode_scores.csv": modes.scores}
    return Section("Modes of variation", text, drawn, tables)


def _groups(result: FitRecord, population: Population, pairs: list[tuple[str, str]]) -> Section:
    comparisons = [population.compare(*pair) for pair in pairs]
    tables = {"group_tests.csv": _tests(population, pairs)}
    for name in ("measures", "scales", "regions", "boundary"):
        parts = {(each.first, each.second): getattr(each, name) for each in comparisons}
        joined = pd.concat(parts, names=["first_group", "second_group", None])
        tables[f"group_{name}.csv"] = joined.reset_index([0, 1]).reset_index(drop=True)
    measures = tables["group_measures.csv"]
    measures["p_adjusted"] = adjusted(measures["p_value"].to_numpy())

    shown = comparisons[:MOST_DRAWN]
    method = (
        "The band holds the whole difference between two mean outlines with 95% confidence, so "
        "wherever it leaves out zero they differ. A measure is named only if it still differs "
        "after allowing for the number of pairs and measures; its interval is for it alone. "
    )
    if "replicate_index" in result.posterior:
        method += "The replicates, and not their shapes, are what the tests count."
    else:
        method += (
            "Shapes are taken to be independent. If they share dishes, add a replicate column."
        )
    if population.covariates:
        method += " All tests are adjusted for the covariates."
    paragraphs = [
        method,
        *(comparison_verdict(each, tables) for each in shown),
        *dict.fromkeys(notice for each in comparisons for notice in each.notices),
    ]
    if len(shown) < (count := len(tables["group_tests.csv"])):
        paragraphs.append(f"group_tests.csv has all {count:,} pairs, with their distances.")
    if NO_GROUP in population.groups:
        paragraphs.append("Shapes without a label are in no comparison.")

    drawn = {}
    if mapped := [each for each in shown if each.boundary["difference"].notna().all()]:
        drawn["groups.png"] = figures.draw_differences(Figure(), mapped, runs_down(result.batch))
    if unmapped := [each for each in shown if each.boundary["difference"].isna().all()]:
        drawn["group_scales.png"] = figures.draw_scales(Figure(), unmapped)
    return Section("Group differences", "\n\n".join(paragraphs), drawn, tables)


def _tests(population: Population, pairs: list[tuple[str, str]]) -> pd.DataFrame:
    """Every pair, with these first. Among very many, only these are tested."""
    every = list(combinations((name for name in population.groups if name != NO_GROUP), 2))
    if len(every) <= MOST_TESTED:
        pairs = pairs + [pair for pair in every if pair not in pairs and pair[::-1] not in pairs]
    table = population.pairs(pairs)
    table.insert(2, "outline_p_value", table["p_value"])  # its name in release 2
    return table


def _new_shapes(result: FitRecord) -> Section:
    wanted = ["shape", "group", "predicted_group", "probability"]
    wanted += ["atypicality", "atypicality_ceiling"]
    table = result.shapes.dropna(subset="atypicality").filter(wanted)
    table = table.sort_values("atypicality", ascending=False, kind="stable")
    odd = list(table.query(f"atypicality >= {ATYPICAL}")["shape"])
    text = (
        "These shapes were fitted against a stored population, which fills in their missing arcs. "
        "Atypicality is the share of the stored shapes that are more typical, and one that reaches "
        f"{ATYPICAL} is called atypical. {atypical_verdict(table)}"
    ) + f" The atypical ones are {listing(odd)}." * bool(odd)
    if "probability" in table:
        text += (
            "\n\nGroup probabilities take each shape to be of some stored group, so they mean "
            "little for a very atypical one. shapes.csv has the probability of every group."
        )
        known = table[[f"probability_{label}" in result.shapes for label in table["group"]]]
        if len(known):
            right = (known["group"] == known["predicted_group"]).sum()
            text += f" For {right} of {len(known)} labelled shapes the most probable is their own."
    figure = figures.draw_new_shapes(Figure(), table)
    return Section("New shapes", text, {"new_shapes.png": figure}, {"new_shapes.csv": table})
