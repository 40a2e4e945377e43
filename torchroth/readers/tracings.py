"""Repeated tracings of one object, as one cloud."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from torchroth.data.batch import Cloud


def join_tracings(tracings: Mapping[str, Cloud]) -> Cloud:
    """The clouds one after another, under their tracers' names."""
    clouds = list(tracings.values())
    for tracer, cloud in tracings.items():
        if cloud.problem:
            return replace(cloud, problem=f"tracer {tracer}: {cloud.problem}")
    starts = np.cumsum([0] + [len(cloud.points) for cloud in clouds[:-1]]).tolist()
    angles = [cloud.angles for cloud in clouds if cloud.angles is not None]
    return replace(
        clouds[0],
        points=np.vstack([cloud.points for cloud in clouds]),
        angles=np.concatenate(angles) if angles else None,
        flags=tuple(dict.fromkeys(flag for cloud in clouds for flag in cloud.flags)),
        tracers=tuple(tracings),
        starts=tuple(starts),
        breaks=tuple(start + row for start, cloud in zip(starts, clouds) for row in cloud.breaks),
    )
