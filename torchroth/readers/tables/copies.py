"""One outline that a segmenter copied to every plane of a stack."""

import re
from collections.abc import Hashable, Iterable, Sequence

from torchroth.data.batch import Cloud
from torchroth.readers.tables.headings import plain

_PLANE = re.compile("(z|slice|plane|layer)(index|level|plane|slice|pos|position|id|no|number)?")
_TIME = re.compile("t|time|frame|timepoint")


def plane_columns(header: Sequence[str]) -> list[int]:
    return [column for column, cell in enumerate(header) if _PLANE.fullmatch(plain(cell))]


def time_columns(header: Sequence[str]) -> list[int]:
    """An object that keeps still in a movie is no copy."""
    return [column for column, cell in enumerate(header) if _TIME.fullmatch(plain(cell))]


def first_copies(
    outlines: Iterable[Hashable], planes: Iterable[Hashable], where: str, notices: list[str]
) -> list[int]:
    """The positions of those outlines that do not repeat an earlier one of another plane."""
    first: dict[Hashable, Hashable] = {}
    is_kept = [first.setdefault(each, plane) == plane for each, plane in zip(outlines, planes)]
    if copies := is_kept.count(False):
        notices.append(
            f"{where}: {copies:,} outlines are identical copies on other planes, and were left out."
        )
    return [number for number, kept in enumerate(is_kept) if kept]


def without_copies(clouds: list[Cloud], where: str, notices: list[str]) -> list[Cloud]:
    """The same, for clouds that carry their planes as attributes."""
    header = list(clouds[0].attributes) if clouds else []
    if not (planes := [header[n] for n in plane_columns(header)]):
        return clouds
    times = [header[n] for n in time_columns(header)]
    outlines = (
        (c.name if c.problem else c.points.tobytes(), c.group, *map(c.attributes.get, times))
        for c in clouds
    )
    places = (tuple(map(cloud.attributes.get, planes)) for cloud in clouds)
    return [clouds[number] for number in first_copies(outlines, places, where, notices)]
