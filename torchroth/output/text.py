"""What the terminal, the figures and the report all say about a result."""

import math
from collections.abc import Mapping

import pandas as pd

from torchroth.analysis.comparison import Comparison
from torchroth.analysis.effects import Effect
from torchroth.analysis.record import FitRecord, is_excluded
from torchroth.data.batch import EXCLUDED

ATYPICAL = 0.95
SIGNIFICANT = 0.05


def band_name(result: FitRecord) -> str:
    return "approximate 95% band" if result.approximate else "95% credible band"


def headline(result: FitRecord) -> str:
    fitted, total = result.posterior.sizes["shape"], len(result.shapes)
    count = f"{fitted:,}" if fitted == total else f"{fitted:,} of {total:,}"
    how = " as a population" if result.population else ", each alone" * (fitted > 1)
    how = " against a stored population" if "population_run" in result.settings else how
    quick = ", with approximate bands" * result.approximate
    excluded = is_excluded(result.shapes).sum()
    rest = f"; {excluded:,} excluded" if excluded else ""
    return f"Fitted {count} shape{'s' * (total > 1)}{how}{quick}{rest}."


def reasons(result: FitRecord) -> pd.Series:
    """Each shape's status and flags as one text, empty if there is nothing to say of it alone."""
    return pd.Series(
        [
            "; ".join(
                each
                for each in (status, *flags.split("; "))
                if each not in ("", "ok", "approximate bands") and status != EXCLUDED + each
            )
            for status, flags in zip(result.shapes["status"], result.shapes["flags"])
        ],
        result.shapes.index,
    )


def flagged_first(result: FitRecord) -> pd.DataFrame:
    """`result.shapes` with a `reasons` column, in falling order of how grave those are."""
    table = result.shapes.assign(reasons=reasons(result))
    gravity = 1 * table["area"].isna() + (table["status"] != "ok") + (table["reasons"] != "")
    gravity[is_excluded(table)] = -1  # they need no look, and may be many
    return table.loc[(-gravity).sort_values(kind="stable").index]


def band_scope(result: FitRecord) -> str:
    """What the bands do and do not allow for."""
    repeated = "tracing_size" in result.posterior.attrs
    arcs = ["any missing arcs"] * bool(result.settings["model"]["gaps"])
    # Points found in a photograph, which have angles, carry the reader's own estimate of noise.
    if any(c.noise and (c.angles is None or not c.image) for c in result.batch.clouds):
        parts = ["errors of the size stated by noise=", *["the tracers' biases"] * repeated, *arcs]
        return f"The bands include {_in_prose(parts)}."
    if repeated:
        return (
            "The bands include tracing error and the tracers' biases, as learnt from the repeated "
            "tracings, but not a mistake that every tracer makes."
        )
    return (
        f"The bands include {_in_prose(['the scatter of the points', 'pixelation', *arcs])}, but "
        "not a smooth bias of whoever or whatever drew the outline: noise= or repeated tracings "
        "add that."
    )


def _in_prose(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def covariate_label(name: str, result: FitRecord) -> str:
    """`size` stands for the log of the fitted size, unless the input gave values for it."""
    given = (cloud.covariates.get(name) for cloud in result.batch.clouds)
    return "log size" if name == "size" and all(map(pd.isna, given)) else name


def atypical_verdict(shapes: pd.DataFrame) -> str:
    """Of the new `shapes` that have an atypicality."""
    found = shapes["atypicality"]
    ceiling = shapes.get("atypicality_ceiling", pd.Series(1.0, found.index))  # release 1 has none
    judged, said = ceiling >= ATYPICAL, []
    if judged.any():
        said.append(
            f"{(found >= ATYPICAL).sum():,} of {judged.sum():,} shapes are atypical of the stored "
            "population, where chance alone would give one in twenty."
        )
    if not judged.all():
        said.append(
            f"For {(~judged).sum():,} shape(s), too few stored ones are comparable to tell whether "
            f"they are atypical. {(found >= ceiling)[~judged].sum():,} of them are less typical "
            "than all of those."
        )
    return " ".join(said)


def repeatability(result: FitRecord) -> str:
    found = result.posterior.attrs
    share = found["tracing_share"]
    return (
        f"{found['tracing_objects']} object(s) were traced more than once. Apart from its tracer's "
        f"bias, a tracing strays by {found['tracing_size']:.3g} (standard deviation), for a length "
        f"of about {found['tracing_reach']:.3g}."
    ) + f" Tracing error is {share:.1%} of the variance in shape." * bool(share == share)


def comparison_verdict(comparison: Comparison, tables: Mapping[str, pd.DataFrame]) -> str:
    """`tables` are the report's, whose p values allow for all its pairs and measures."""

    def own(name: str) -> pd.DataFrame:
        table = tables[name]
        first = table["first_group"] == comparison.first
        return table[first & (table["second_group"] == comparison.second)]

    test = own("group_tests.csv").iloc[0]
    pairs = tables["group_tests.csv"]["p_value"].count()
    outline = _outline_verdict(comparison, "differs", "difference")
    text = (
        f"{comparison.second} against {comparison.first}: the mean outline {outline}"
        f"{_p_values(test['p_value'], test['p_adjusted'], pairs)}. "
        f"Measures that differ: {_changes(own('group_measures.csv'), 'difference')}."
    )
    spread = test.rename(lambda name: name.removeprefix("variability_"))
    if pd.isna(spread["lo"]):
        return text
    ratio = f"{spread['ratio']:.2f} times as much ({spread['lo']:.2f} to {spread['hi']:.2f})"
    if not spread["differs"]:
        ratio += ", no clear difference"
    elif test["variability_p_adjusted"] >= SIGNIFICANT:
        ratio += f", which may be chance among {pairs:,} pairs"
    return f"{text} Its shapes vary {ratio}."


def effect_verdict(effect: Effect, result: FitRecord) -> str:
    outline = _outline_verdict(effect, "moves", "change")
    return (
        f"With {covariate_label(effect.name, result)}, the outline {outline}"
        f"{_p_values(effect.p_value)}. "
        f"Measures that change, for each unit: {_changes(effect.measures, 'effect')}."
    )


def anova_verdict(table: pd.DataFrame) -> str:
    clear = []
    unclear = []
    untested = []
    for row in table.dropna(subset="error_df").to_dict("records"):
        parts = row["term"].split(":")
        name = f"how {_in_prose(parts)} combine" if len(parts) > 1 else parts[0]
        if pd.isna(row["p_value"]):
            untested.append(name)
        elif row["p_value"] < SIGNIFICANT:
            doubt = ", which may be chance among so many terms"
            doubt = doubt if row["p_adjusted"] >= SIGNIFICANT else ""
            share = f"{row['share']:.0%} of the variance"
            clear.append(f"{name} ({share}, {p_text(row['p_value'])}{doubt})")
        else:
            unclear.append(f"{name} ({p_text(row['p_value'])})")
    sentences = {
        "The outline depends on {}.": clear,
        "There is no clear effect of {}.": unclear,
        "The design allows no test of {}.": untested,
    }
    return " ".join(text.format(_in_prose(names)) for text, names in sentences.items() if names)


def p_text(p_value: float) -> str:
    if p_value < 0.01:
        return "p < 0.01"
    return f"p = {p_value:.3f}" if p_value < 0.1 else f"p = {p_value:.2f}"


def _p_values(p_value: float, adjusted: float = math.nan, pairs: int = 1) -> str:
    if pd.isna(p_value):
        return ""
    if pairs == 1 or p_value >= SIGNIFICANT:
        return f" ({p_text(p_value)})"
    doubt = ", so it may be chance" if adjusted >= SIGNIFICANT else ""
    return f" ({p_text(p_value)}; allowing for {pairs:,} pairs, {p_text(adjusted)}{doubt})"


def _outline_verdict(found: Comparison | Effect, verb: str, noun: str) -> str:
    if found.boundary["lo"].isna().all() and pd.isna(found.p_value):
        return "is not tested"
    parts = []
    if share := found.boundary["differs"].mean():
        parts.append(f"along {share:.0%} of the boundary")
    if found.p_value < SIGNIFICANT and found.scales is not None:
        scales = list(found.scales.query("differs")["scale"])
        if scales:
            parts.append(f"in {_in_prose(scales)}")
    return f"{verb} {', and '.join(parts)}" if parts else f"shows no clear {noun}"


def _changes(measures: pd.DataFrame, column: str) -> str:
    if measures["lo"].isna().all():
        return "not tested"
    clear = measures[measures["differs"] & (measures["p_adjusted"] < SIGNIFICANT)]
    rows = clear.set_index("measure")[[column, "lo", "hi"]]
    rows = rows.map(lambda value: float(f"{value:.3g}"))
    each = (
        f"{name.replace('_', ' ')} {v:+,g} ({lo:,g} to {hi:,g})"
        for name, v, lo, hi in rows.itertuples()
    )
    return "; ".join(each) or "none"
