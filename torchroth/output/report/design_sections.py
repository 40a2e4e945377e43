"""What the report says of covariates, sources of variance, symmetry and levels."""

import pandas as pd
from matplotlib.figure import Figure

from torchroth.analysis.effects import Effect
from torchroth.analysis.multiscale import level_table
from torchroth.analysis.population import Population
from torchroth.analysis.record import FitRecord
from torchroth.output.figures.drawing import runs_down
from torchroth.output.figures.levels import draw_levels
from torchroth.output.figures.studies import draw_effects
from torchroth.output.report.section import Section
from torchroth.output.text import anova_verdict, covariate_label, effect_verdict

MOST_DRAWN = 6
MOST_DESCRIBED = 2000
SOURCES = {
    "group": "between groups",
    "covariates": "due to the covariates",
    "replicate": "between replicates",
    "shape": "from shape to shape",
    "tracing": "error of the outlines",
}


def design_sections(result: FitRecord) -> list[Section]:
    population, sections = result.population, []
    if population is not None and _has_terms(result, population):
        sections.append(_anova(population))
    if population is not None and population.covariates:
        effects = [population.effect(name) for name in population.covariates]
        sections.append(_covariates(effects, result))
    if population is not None and (
        len(population.groups) > 1 or population.covariates or "replicate_index" in result.posterior
    ):
        sections.append(_shares(population))
    if "asymmetry" in result.shapes:
        sections.append(_asymmetry(result))
    return sections


def level_sections(result: FitRecord, figures: bool = True) -> list[Section]:
    names = list(result.posterior["shape"].values)
    text = (
        "A shape starts as an ellipse. Each level adds control points and moves them by the "
        "orange deformations, from the grey curve to the blue one."
    )
    if len(names) > MOST_DESCRIBED:
        text += f" The table has the first {MOST_DESCRIBED:,} shapes; Result.levels gives any."
    table = level_table(result, names[:MOST_DESCRIBED], None)
    drawn = {"levels.png": draw_levels(Figure(), result)} if figures else {}
    return [Section("Levels", text, drawn, {"levels.csv": table})]


def _has_terms(result: FitRecord, population: Population) -> bool:
    """Clusters were chosen to differ, so a test of that would mislead."""
    if "cluster_probability" in result.posterior:
        return False
    return len(population.groups) > 1 or bool(population.covariates)


def _anova(population: Population) -> Section:
    table = population.anova()
    method = (
        "Each term is tested after the others, against the variation among the units that "
        "replicate it. Rows with no test are the random effects and what is left."
    )
    paragraphs = [anova_verdict(table), method, *table.attrs["notices"]]
    return Section("Analysis of variance", "\n\n".join(paragraphs), tables={"anova.csv": table})


def _covariates(effects: list[Effect], result: FitRecord) -> Section:
    paragraphs = [
        "Each effect is that of one more unit, among shapes alike in group and in the other "
        "covariates. The band holds the whole effect with 95% confidence."
        + " A unit of log size is a factor of e in radius."
        * any(covariate_label(each.name, result) != each.name for each in effects),
        *(effect_verdict(each, result) for each in effects),
        *dict.fromkeys(notice for each in effects for notice in each.notices),
    ]
    tables = {
        f"covariate_{part}.csv": pd.concat(
            {each.name: getattr(each, part) for each in effects}, names=["covariate", None]
        )
        .reset_index(0)
        .reset_index(drop=True)
        for part in ("measures", "scales", "boundary")
    }
    mapped = [each for each in effects if each.boundary["lo"].notna().all()][:MOST_DRAWN]
    down = runs_down(result.batch)
    figures = {"covariates.png": draw_effects(Figure(), mapped, down)} if mapped else {}
    return Section("Covariates", "\n\n".join(paragraphs), figures, tables)


def _shares(population: Population) -> Section:
    table = population.variance_shares()
    outline = table.iloc[0]
    parts = [f"{outline[key]:.0%} is {words}" for key, words in SOURCES.items() if outline[key]]
    text = f"Of the variance in outline, {', '.join(parts)}."
    return Section("Sources of variance", text, tables={"variance_shares.csv": table})


def _asymmetry(result: FitRecord) -> Section:
    text = (
        "A shape's asymmetry is its root mean square distance from the nearest symmetric outline, "
        f"as a share of its radius. The median is {result.shapes['asymmetry'].median():.1%}, and "
        "shapes.csv has each with its interval."
    )
    if result.population is None:
        return Section("Symmetry", text)
    table = result.population.asymmetry()
    mean, random = table["asymmetry"]
    chance = random * (2 / result.posterior.sizes["shape"]) ** 0.5
    text += (
        f"\n\nThe central shape's own (directional) asymmetry is {mean:.1%}, where chance alone "
        f"would give about {chance:.1%}. About it, shapes have a random (fluctuating) asymmetry "
        f"of {random:.1%}."
    )
    return Section("Symmetry", text, tables={"asymmetry.csv": table})
