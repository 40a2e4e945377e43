"""A part of the report, with the files that go with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """Attributes:
    title: Its heading.
    text: Plain text, with a blank line between paragraphs.
    figures: By file name, such as "modes.png". They are written under `figures/`.
    tables: By file name, such as "modes.csv". The report shows the short ones in full.
    """

    title: str
    text: str = ""
    figures: Mapping[str, Figure] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
