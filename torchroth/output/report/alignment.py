"""What the report says of the alignment."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from torchroth._util.text import listing
from torchroth.analysis.quality import SURE_PLACEMENT, doubtful_placements
from torchroth.analysis.record import FitRecord
from torchroth.output.figures.correspondence import draw_correspondence
from torchroth.output.report.section import Section
from torchroth.output.tables import PopulationTables

MOST_LISTED = 30
MATCHED = {
    "elastic": "elastically, by a smooth warp of each outline that brings like features together",
    "arc_length": "by arc length",
    "process": "by each outline's fit to the given shape process",
}


def correspondence_section(result: FitRecord, tables: PopulationTables) -> Section:
    assert result.population is not None
    paragraphs = [" ".join(alignment_sentences(result))]
    if "correspondence" in result.posterior.attrs and result.population.correspondence != "process":
        chosen = result.settings["model"]["correspondence"] == "auto"
        plain = result.population.correspondence == "arc_length"
        paragraphs[0] += " The shapes show no features in common to match." * (chosen and plain)
    if "alignment_probability" in result.shapes:
        paragraphs.append(_doubts(result))
    figures = {"correspondence.png": draw_correspondence(Figure(), result, tables)}
    return Section("Correspondence", "\n\n".join(paragraphs), figures)


def aligned_in(result: FitRecord) -> str:
    """Such as "position, rotation and size"."""
    attrs = result.posterior.attrs
    parts = ["rotation"] * ("frame_rotation" not in attrs) + ["size"] * (not attrs["keep_scale"])
    return " and ".join([", ".join(["position", *parts[:-1]]), *parts[-1:]])


def alignment_sentences(result: FitRecord) -> Iterator[str]:
    """For the methods too."""
    assert result.population is not None
    attrs = result.posterior.attrs
    yield f"Points were matched between shapes {MATCHED[result.population.correspondence]}."
    if "landmark" in result.posterior.sizes:
        given = result.posterior["landmark_given"].values
        yield (
            f"The match was tied to {given.shape[1]} landmark(s), given on "
            f"{given.any(1).sum():,} of the shapes."
        )
    if (count := attrs.get("templates", 1)) > 1:
        yield f"The outlines fell into {count} unlike kinds, each with its own template."
    if "correspondence" in attrs and len(result.population.groups) > 1:
        yield "The possible placements of each shape were found without its group."
    if "placement" in result.posterior:
        yield "Where a shape had several, the choice among them was sampled."


def _doubts(result: FitRecord) -> str:
    doubtful = doubtful_placements(result.shapes)
    if doubtful.empty:
        return f"Every shape's placement has a probability of {SURE_PLACEMENT} or more."
    each = [f"{name} ({chance:.2f})" for name, chance in doubtful.itertuples(index=False)]
    return (
        f"The placement of {len(each):,} shape(s) is in doubt: another rotation or start fits "
        "as well or better. With the probability of the one that is shown, they are "
        f"{listing(each, MOST_LISTED)}. Landmarks would settle them."
    )
