"""Why a fit should not be taken at face value."""

import numpy as np
import shapely

from torchroth.data.batch import Cloud
from torchroth.inference.init.members import Member

RHAT_LIMIT = 1.05
MISSED_BY = 0.06  # of the radius
MISSED_SHARE = 0.02
NOISE_LIMIT = 0.2
CLUTTER_LIMIT = 0.45


def status(
    outline: np.ndarray, cloud: Cloud, member: Member, noise: float, outlier_share: float
) -> str:
    """ "ok", or the reasons. `outline` is complex, and like `noise` in the standardised frame."""
    if not np.isfinite(outline).all():
        return "the fit failed"
    ring = shapely.linearrings(outline.real, outline.imag)
    reasons = [] if ring.is_simple else ["self-intersecting"]
    # Points of a trace are all meant, so what the curve misses is detail, not clutter.
    if cloud.image is None and (member.pilot.traced or member.correlation_length > 1):
        points = cloud.points[:: -(-len(cloud.points) // 2000)] * cloud.pixel_size
        z = (points @ [1, 1j] - member.cloud.centre) / member.cloud.size
        distance = shapely.distance(shapely.points(z.real, z.imag), ring)
        allowed = MISSED_BY if member.correlation_length > 1 else max(MISSED_BY, 3.5 * noise)
        missed = (distance > allowed).mean()
        if missed > MISSED_SHARE:
            reasons.append(f"too spiky to follow: the curve misses {missed:.0%} of the points")
    if noise > NOISE_LIMIT:
        reasons.append(f"no clear outline: the points scatter by {noise:.0%} of the radius")
    if outlier_share > CLUTTER_LIMIT:
        reasons.append(f"no clear outline: {outlier_share:.0%} of the points are outliers")
    return "; ".join(reasons) or "ok"
