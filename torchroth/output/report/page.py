"""report.html: one page that needs no other file and no network."""

import io
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from torchroth._util.text import printable
from torchroth.analysis.record import FitRecord, is_excluded
from torchroth.output.report.findings import findings
from torchroth.output.report.methods import methods
from torchroth.output.report.section import Section
from torchroth.output.report.shapes import data_uri, jpeg_uri, shape_data
from torchroth.output.text import band_name, band_scope, flagged_first, headline

DPI = 110
MOST_SHAPES = 5000
MOST_FIGURES = 12  # of one section
MOST_TABLE_ROWS = 40
MOST_OPEN_ROWS = 16  # a longer table starts folded
LARGEST_PNG = 400_000  # bytes; a larger figure is a photograph, and is embedded as JPEG
# Measures, in order. The table shows the first few; all show for the selected shape.
MEASURES = (
    *("area", "perimeter", "eccentricity", "circularity", "solidity"),
    *("axis_major_length", "axis_minor_length", "centroid_x", "centroid_y"),
    *("asymmetry", "noise", "observed_share", "rotation", "scale"),
)
TABLE_MEASURES = 5
RATIOS = ("eccentricity", "circularity", "solidity", "observed_share")


class Rendered(NamedTuple):
    """A section, with its figures as PNG files by name."""

    section: Section
    images: Mapping[str, bytes]


def render(section: Section) -> Rendered:
    images = {name: _png(figure) for name, figure in section.figures.items()}
    return Rendered(replace(section, figures={}), images)  # figures are large, and done with


def report_text(
    result: FitRecord,
    gallery: Sequence[Rendered],
    before: Sequence[Rendered],
    after: Sequence[Rendered],
    notices: Sequence[str],
) -> str:
    """Sections stand `before` or `after` the shapes. `gallery` shows where scripts cannot run."""
    ordered = flagged_first(result)
    table = ordered.head(MOST_SHAPES)
    measures = [name for name in MEASURES if name in table]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"printable": printable, "cell": _cell, "uri": _embedded}
    rows = [_row(row, measures) for row in table.to_dict("records")]
    data = shape_data(result, list(table["shape"]))
    data["measures"] = measures
    for shape, row in zip(data["shapes"], rows):
        shape["measures"] = row["measures"]
    tables = {name: table for each in after for name, table in each.section.tables.items()}
    return environment.from_string(_resource("report.html")).render(
        result=result,
        notices=[*result.notices, *notices],
        headline=headline(result),
        findings=findings(result, tables),
        methods=methods(result, tables),
        band_name=band_name(result),
        band_scope=band_scope(result),
        flagged=ordered[(ordered["reasons"] != "") & ~is_excluded(ordered)],
        rows=rows,
        columns=measures[:TABLE_MEASURES],
        grouped=(table["group"] != "").any(),
        gallery=gallery,
        before=before,
        after=after,
        data=data,
        settings=list(_flattened(result.settings)),
        version=version("torchroth"),
        most_figures=MOST_FIGURES,
        most_table_rows=MOST_TABLE_ROWS,
        most_open_rows=MOST_OPEN_ROWS,
        style=_resource("report.css"),
        script=_resource("report.js"),
    )


def _resource(name: str) -> str:
    return files("torchroth.output.report").joinpath(name).read_text("utf-8")


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and whole in the page.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
    return file.getvalue()


def _embedded(png: bytes) -> str:
    if len(png) <= LARGEST_PNG:
        return data_uri(png, "png")
    return jpeg_uri(Image.open(io.BytesIO(png)).convert("RGB"))


def _row(row: dict[Any, Any], measures: list[str]) -> dict[str, Any]:
    shown = [_estimate(row, name) for name in measures]
    health = [
        format(row[key], style) if math.isfinite(row[key]) else ""
        for key, style in (("rhat", ".3f"), ("ess", ".0f"))
    ]
    texts = {key: row[key] for key in ("shape", "group", "reasons")}
    return texts | {"measures": shown, "health": health}


def _estimate(row: dict[Any, Any], name: str) -> tuple[str, str]:
    """A value and its interval, to two digits of the interval's width."""
    mean, low, high = (row[name + end] for end in ("", "_lo", "_hi"))
    if not math.isfinite(mean + low + high):
        return "", ""
    if high <= low:
        return f"{mean:.3g}", ""
    width = max(high - low, 1e-3 if name in RATIOS else 1e-12 * abs(mean))
    places = 1 - math.floor(math.log10(width))
    style = f".{max(places, 0)}f" if -6 < places < 9 else ".4g"
    return format(mean, style), f"{low:{style}} to {high:{style}}"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.4g}"
    return printable(value)


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """As they would be typed to the command. What was left to be chosen is `null`."""
    for key, value in settings.items():
        if key == "process" and isinstance(value, Mapping):
            yield f"{prefix}{key}", f"a process of degrees {value['degrees']}"
        elif isinstance(value, Mapping):
            inner = {"read": "", "priors": "priors."}.get(key, f"{prefix}{key}.")
            yield from _flattened(value, inner)
        elif isinstance(value, list | tuple):
            yield f"{prefix}{key}", f"[{','.join(map(str, value))}]"
        else:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            yield f"{prefix}{key}", "null" if value is None else text
