"""What the terminal, the figures and the report all say about a result."""

import pandas as pd

from torchroth.analysis.record import FitRecord


def band_name(result: FitRecord) -> str:
    return "approximate 95% band" if result.approximate else "95% credible band"


def headline(result: FitRecord) -> str:
    fitted, total = result.posterior.sizes["shape"], len(result.shapes)
    count = f"{fitted:,}" if fitted == total else f"{fitted:,} of {total:,}"
    how = " as a population" if result.population else ", each alone" * (fitted > 1)
    how = " against a stored population" if "population_run" in result.settings else how
    quick = ", with approximate bands" * result.approximate
    return f"Fitted {count} shape{'s' * (total > 1)}{how}{quick}."


def reasons(result: FitRecord) -> pd.Series:
    """Each shape's status and flags as one text, empty if there is nothing to say of it alone."""
    return pd.Series(
        [
            "; ".join(
                each
                for each in (status, *flags.split("; "))
                if each not in ("", "ok", "approximate bands")
            )
            for status, flags in zip(result.shapes["status"], result.shapes["flags"])
        ],
        result.shapes.index,
    )


def flagged_first(result: FitRecord) -> pd.DataFrame:
    """`result.shapes` with a `reasons` column, in falling order of how grave those are."""
    table = result.shapes.assign(reasons=reasons(result))
    gravity = 1 * table["area"].isna() + (table["status"] != "ok") + (table["reasons"] != "")
    return table.loc[(-gravity).sort_values(kind="stable").index]


def band_scope(result: FitRecord) -> str:
    """What the bands do and do not allow for."""
    if "tracing_size" in result.posterior.attrs:
        return (
            "The bands include tracing error and the tracers' biases, as learnt from the repeated "
            "tracings, but not a mistake that every tracer makes."
        )
    if any(cloud.noise and not cloud.image for cloud in result.batch.clouds):
        return "The bands include errors of the size stated by noise=, and any missing arcs."
    return (
        "The bands include the scatter of the points, pixelation and any missing arcs, but not a "
        "smooth bias of whoever or whatever drew the outline: noise= or repeated tracings add that."
    )


def repeatability(result: FitRecord) -> str:
    found = result.posterior.attrs
    share = found["tracing_share"]
    return (
        f"{found['tracing_objects']} object(s) were traced more than once. Apart from its tracer's "
        f"bias, a tracing strays by {found['tracing_size']:.3g} (standard deviation), for a length "
        f"of about {found['tracing_reach']:.3g}."
    ) + f" Tracing error is {share:.1%} of the variance in shape." * bool(share == share)
