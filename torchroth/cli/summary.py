"""What the command says when it has finished."""

from pathlib import Path

from torchroth._util.text import listing, printable
from torchroth.output.exports.write import Exported
from torchroth.output.text import flagged_first, headline
from torchroth.result import Result

MOST_LINES = 8


def closing_summary(result: Result, output: Path, saved: Exported) -> str:
    lines = [headline(result)]
    for part, row in result.convergence.dropna().iterrows():
        lines.append(f"  {part}: worst R-hat {row['rhat']:.3f}, least ESS {row['ess']:.0f}")
    lines += [f"Note: {notice}" for notice in (*result.notices, *saved.notices)]
    lines += [f"Warning: {warning}" for warning in result.warnings]
    doubtful = flagged_first(result).query("status != 'ok'")
    for name, status in doubtful[["shape", "status"]].head(MOST_LINES).to_numpy():
        lines.append(f"  {name}: {status}")
    if len(doubtful) > MOST_LINES:
        lines.append(f"  and {len(doubtful) - MOST_LINES:,} more in shapes.csv")
    names = [path.name for path in saved.files if path.parent == output]
    lines += [f"Results are in {output}", f"  {listing(names, most=16)}"]
    if "report.html" in names:
        lines.append(f"Open {output / 'report.html'}")
    return "\n".join(map(printable, lines))
