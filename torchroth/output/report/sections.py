"""The figures that every result gets, with what a reader needs to understand them."""

import pandas as pd
from matplotlib.figure import Figure

from torchroth.analysis.quality import RHAT_LIMIT
from torchroth.analysis.record import FitRecord
from torchroth.output.exports.polygons import safe_names
from torchroth.output.figures.fits import draw_gallery, draw_overlay
from torchroth.output.figures.population import draw_aligned, draw_quantiles, draw_variation
from torchroth.output.figures.traces import draw_traces
from torchroth.output.report.alignment import aligned_in, correspondence_section
from torchroth.output.report.section import Section
from torchroth.output.tables import PopulationTables
from torchroth.output.text import band_name, repeatability

MOST_OVERLAYS = 100


def gallery_section(result: FitRecord) -> Section:
    return Section("Gallery", figures={"fits.png": draw_gallery(Figure(), result)})


def overlay_section(result: FitRecord) -> Section:
    """Pictures with flagged shapes come first."""
    statuses = dict(zip(result.shapes["shape"], result.shapes["status"]))
    doubtful = {cloud.image for cloud in result.batch.clouds if statuses[cloud.name] != "ok"}
    pictures = list(result.batch.images)
    names = [f"overlay_{stem}.png" for stem in safe_names(pictures)]
    pairs = list(zip(names if len(names) > 1 else ["overlay.png"], pictures))
    pairs.sort(key=lambda pair: pair[1] not in doubtful)
    text = (
        f"Yellow dots are the boundary points that were found. Each mean outline lies in its "
        f"{band_name(result)}: blue, or orange if the shape is flagged."
    )
    if len(pairs) > MOST_OVERLAYS:
        text += f" {MOST_OVERLAYS} of the {len(pairs):,} pictures were drawn."
    figures = {name: draw_overlay(Figure(), result, key) for name, key in pairs[:MOST_OVERLAYS]}
    return Section("Overlays", text, figures)


def population_sections(result: FitRecord, tables: PopulationTables) -> list[Section]:
    return [
        Section(
            "Central shape",
            f"Shapes are aligned in {aligned_in(result)}. The band says how well the "
            "central shape is known, not how much shapes vary.",
            {"aligned.png": draw_aligned(Figure(), result, tables)},
        ),
        correspondence_section(result, tables),
        Section(
            "Quantiles",
            "Along each normal of the central shape, a new aligned shape lies inside the p "
            "quantile with probability p.",
            {"quantiles.png": draw_quantiles(Figure(), result, tables)},
        ),
        Section(
            "Variation",
            "How far shapes stray from their group's central shape. Low degrees are broad "
            "changes, high degrees fine detail, and the low-rank part is what varies together.",
            {"variation.png": draw_variation(Figure(), result, tables)},
        ),
    ]


def convergence_section(result: FitRecord) -> Section:
    if result.approximate:
        return Section(
            "Convergence",
            "No chains were run (sampler=map), so there is no R-hat, and every band and "
            "interval is approximate. The default sampler gives credible ones.",
        )
    lines = [
        f"{str(part).capitalize()}: worst R-hat {row['rhat']:.3f}, least ESS {row['ess']:.0f}."
        for part, row in result.convergence.iterrows()
    ]
    text = (
        f"{' '.join(lines)}\n\nR-hat should be below {RHAT_LIMIT}, and chains should overlap. "
        "These are the traces with the highest R-hat, among area, perimeter and the outline's "
        "offset at places round the boundary."
    )
    return Section("Convergence", text, {"traces.png": draw_traces(Figure(), result)})


def tracing_sections(result: FitRecord) -> list[Section]:
    posterior = result.posterior
    if "tracer_bias" not in posterior:
        return []
    table = pd.DataFrame(
        {"tracer": posterior["tracer"].values, "bias": posterior["tracer_bias"].values}
    )
    names = {"error": "size", "reach": "reach", "error_share": "share"}
    table = table.assign(**{k: posterior.attrs[f"tracing_{v}"] for k, v in names.items()})
    text = f"{repeatability(result)} A bias is how far outside the tracers' average one draws."
    return [Section("Repeatability", text, tables={"tracers.csv": table})]
