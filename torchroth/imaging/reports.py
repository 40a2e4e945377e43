"""What the user is told about the search of one picture."""

from torch import Tensor

from torchroth.imaging.evidence import Traits
from torchroth.imaging.scales import ScaleSpace

FEW = 6  # fewer objects than this cannot outvote debris, a dish or the pillars of a trap
DOUBTFUL = 0.88  # the F1 score, expected from the confidences, below which the user is warned
DESCRIPTIONS = {
    "rising": "brightness rises on the way out",
    "falling": "brightness falls on the way out",
    "bright_ridge": "a bright rim",
    "dark_ridge": "a dark rim",
    "mixed": "brightness rises or falls",
}
REMEDIES = (
    "`examples` takes a few outlines that you drew, and `labels` the masks of a trained segmenter "
    "such as Cellpose or StarDist."
)


def summary(space: ScaleSpace, direction: Tensor, traits: Traits, how: str, count: int) -> str:
    weights = ", ".join(f"{weight:.2f}" for weight in direction.tolist())
    mix = f"channels weighted {weights}; " if len(direction) > 1 else ""
    return (
        f"boundary type {space.boundary} ({DESCRIPTIONS[space.boundary]}), {how}; smoothing "
        f"{space.finest:.1f} px; {mix}{count} outlined, of median radius "
        f"{traits.radius.quantile(0.5):.0f} px."
    )


def moved(distances: Tensor) -> str:
    return (
        f"{distances.count_nonzero()} of {len(distances)} masks were moved towards the picture's "
        "boundary; the picture cannot better the others."
    )


def doubts(kept: Tensor, rejected: Tensor, others: int, unguided: bool) -> list[str]:
    """From the log odds of the outlines, and the count of those unlike the examples."""
    remarks = []
    if others:
        remarks.append(
            f"{others} objects of another size, form, brightness or colour than the examples were "
            "left out. Add one of them to the examples to keep them."
        )
    found, missed = kept.sigmoid().sum(), rejected[rejected > -1].sigmoid().sum()
    if 2 * found / (len(kept) + found + missed) < DOUBTFUL:
        remarks.append(f"the outlines are doubtful, so check the overlay. {REMEDIES}")
    elif unguided and len(kept) < FEW:
        remarks.append(f"so few objects cannot confirm each other; check the overlay. {REMEDIES}")
    return remarks
