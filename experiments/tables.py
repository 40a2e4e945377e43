"""An experiment's figures as Markdown, to be pasted into the docs unchanged."""

import math
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from torchroth._util.files import atomic
from torchroth.analysis.quality import RHAT_LIMIT
from torchroth.result import Result

CONVERGENCE = {"R-hat": ".3f", "converged": ".1%"}


def population_rhat(result: Result) -> float:
    return result.convergence["rhat"].drop("shapes").max()


def convergence(*results: Result) -> dict[str, float]:
    """The worst R-hat of their populations, and the share of their shapes that have converged."""
    sampled = [result for result in results if not result.approximate]
    if not sampled:
        return dict.fromkeys(CONVERGENCE, math.nan)
    rhats = pd.concat(result.shapes["rhat"] for result in sampled).dropna()
    worst = pd.Series(map(population_rhat, sampled)).max()
    return {"R-hat": worst, "converged": (rhats < RHAT_LIMIT).mean()}


def write_markdown(table: pd.DataFrame, styles: Mapping[str, str], path: Path) -> None:
    """`styles` has a format, such as ".0%", for each column of numbers. Others are text."""

    def cell(column: str, value: object) -> str:
        return "" if pd.isna(value) else format(value, styles.get(column, ""))  # type: ignore[call-overload]

    rule = ["---:" if column in styles else "---" for column in table]
    rows = [[cell(*pair) for pair in row.items()] for row in table.to_dict("records")]  # type: ignore[arg-type]
    text = "".join(f"| {' | '.join(row)} |\n" for row in (list(table), rule, *rows))
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8")
    print(text)
