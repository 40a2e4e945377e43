"""The few sentences that open the report."""

from collections.abc import Iterator, Mapping

import pandas as pd

from torchroth.analysis.record import FitRecord
from torchroth.output.text import (
    anova_verdict,
    atypical_verdict,
    comparison_verdict,
    effect_verdict,
)

MOST_VERDICTS = 3  # of comparisons, and of covariates

Tables = Mapping[str, pd.DataFrame]


def findings(result: FitRecord, tables: Tables) -> list[str]:
    """`tables` are those of the report's sections, so nothing is said that no section bears out."""
    return [*_verdicts(result, tables), *_kinds(tables), *_sizes(result.shapes)]


def _verdicts(result: FitRecord, tables: Tables) -> list[str]:
    if (population := result.population) is None:
        return []
    pairs, names = [], []
    if "group_tests.csv" in tables:
        pairs = tables["group_tests.csv"][["first_group", "second_group"]].to_numpy().tolist()
    if "covariate_measures.csv" in tables:
        names = list(population.covariates)
    comparisons = [population.compare(*pair) for pair in pairs[:MOST_VERDICTS]]
    effects = [population.effect(name) for name in names[:MOST_VERDICTS]]
    notices = [each.notices for each in comparisons] + [each.notices for each in effects]
    said = [comparison_verdict(each, tables) for each in comparisons]
    said += [effect_verdict(each, result) for each in effects]
    if rest := len(pairs) + len(names) - len(said):
        said.append(f"The sections below have {rest:,} more comparison(s) or covariate(s).")
    if "formula_terms" in result.posterior.attrs and "anova.csv" in tables:
        said.insert(0, anova_verdict(tables["anova.csv"]))
    return [*said, *dict.fromkeys(notice for each in notices for notice in each)]


def _kinds(tables: Tables) -> Iterator[str]:
    if "clusters.csv" in tables:
        shares = [f"{share:.0%}" for share in tables["clusters.csv"]["share"]]
        yield (
            f"The shapes fall into {len(shares)} clusters, which hold {', '.join(shares)} of them."
            if len(shares) > 1
            else "The shapes form one cluster."
        )
    elif "modes.csv" in tables and "group_tests.csv" not in tables:
        first = tables["modes.csv"].iloc[0]
        yield (
            f"The first mode of variation holds {first['share']:.0%} of the variance in outline "
            f"({first['share_lo']:.0%} to {first['share_hi']:.0%})."
        )
    if "new_shapes.csv" in tables:
        yield atypical_verdict(tables["new_shapes.csv"])


def _sizes(shapes: pd.DataFrame) -> Iterator[str]:
    fitted = shapes.dropna(subset="area")
    if len(fitted) == 1:
        area, low, high = (_rounded(fitted[f"area{end}"].iloc[0]) for end in ("", "_lo", "_hi"))
        yield f"The area is {area} ({low} to {high})."
    elif len(fitted):
        low, area, high = map(_rounded, fitted["area"].quantile([0.25, 0.5, 0.75]))
        yield (
            f"The median area is {area}, with half of the shapes between {low} and {high}. "
            f"The median circularity is {fitted['circularity'].median():.2f}."
        )
    # Release 1 gave every cloud some chance of a gap, so a share just under 1 is none.
    missing = 1 - fitted["observed_share"][fitted["observed_share"] < 0.98]
    if len(missing):
        yield (
            f"{len(missing):,} shape(s) had part of the boundary missing, at most "
            f"{missing.max():.0%}. It was filled in, and their measures are of the whole outline."
        )


def _rounded(value: float) -> str:
    return f"{float(f'{value:.4g}'):,g}"
