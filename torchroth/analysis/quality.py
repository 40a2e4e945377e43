"""Why a fit should not be taken at face value."""

import numpy as np
import pandas as pd
import shapely
from torch import Tensor

from torchroth.analysis.bands import interval
from torchroth.posterior.shapes import Fitted

RHAT_LIMIT = 1.05
ESS_LIMIT = 100
SURE_PLACEMENT = 0.95
MISSED_BY = 0.06  # of the radius
MISSED_SHARE = 0.02
CROSSED_SHARE = 0.03  # of the area: a trace along pixels touches itself wherever it is thin
NOISE_LIMIT = 0.2
CLUTTER_LIMIT = 0.45
LEAST_SEEN = 0.5
WIDEST_AREAS = 2.0  # the ratio of the ends of an interval
MOSTLY_CUT = "mostly cut off by the border: the measures are of the part in the picture"


def status(outline: np.ndarray, member: Fitted, noise: float) -> str:
    """ "ok", or the reasons. `outline` is complex, and like `noise` in the standardised frame."""
    if not np.isfinite(outline).all():
        return "the fit failed"
    ring, reasons = shapely.linearrings(outline.real, outline.imag), []
    if not ring.is_simple:
        signed, enclosed = (region.area for region in _regions(ring))
        if member.path is None or abs(enclosed - signed) > CROSSED_SHARE * enclosed:
            reasons.append("self-intersecting")
    # Points of a trace are all meant, so what the curve misses is detail, not clutter.
    if member.vertices is not None:
        z, t = member.vertices
        limit = max(MISSED_BY, 3.5 * noise)
        place = t * len(outline) / (2 * np.pi)
        far = z[np.abs(z - outline[place.round().astype(int) % len(outline)]) > limit]
        distance = shapely.distance(shapely.points(far.real, far.imag), ring)
        if (missed := (distance > limit).sum() / len(z)) > MISSED_SHARE:
            reasons.append(f"too spiky to follow: the curve misses {missed:.0%} of the points")
    if noise > NOISE_LIMIT:
        reasons.append(f"no clear outline: the points scatter by {noise:.0%} of the radius")
    if (outliers := member.outlier_share) > CLUTTER_LIMIT:
        reasons.append(f"no clear outline: {outliers:.0%} of the points are outliers")
    return "; ".join(reasons) or "ok"


def guessed(seen_shares: Tensor, areas: Tensor) -> str:
    """The status of a completion, from its draws."""
    if seen_shares.median() < LEAST_SEEN:
        return "mostly a guess: under half of the outline was seen"
    low, high = interval(areas)
    if high > WIDEST_AREAS * low:
        return "mostly a guess: what was seen leaves the area open by a factor of two or more"
    return "ok"


def doubtful_placements(shapes: pd.DataFrame) -> pd.DataFrame:
    """`shape, alignment_probability`, the least sure first."""
    table = shapes.reindex(columns=["shape", "alignment_probability"])
    doubtful = table[table["alignment_probability"] < SURE_PLACEMENT]
    return doubtful.sort_values("alignment_probability", kind="stable")


def _regions(ring: shapely.LinearRing) -> tuple[shapely.Geometry, shapely.Geometry]:
    return shapely.Polygon(ring), shapely.make_valid(shapely.Polygon(ring))
