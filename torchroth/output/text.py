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
