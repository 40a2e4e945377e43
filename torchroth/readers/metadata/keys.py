"""Which cell of a metadata column means a shape's value."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from torchroth._util.text import listing
from torchroth.data.batch import Cloud
from torchroth.readers.labels import as_text, folded, lookalikes
from torchroth.readers.seeds import bare_name
from torchroth.readers.sources import without_suffix

PATH_COLUMNS = ("image", "file")

_FRACTION = re.compile(r"-?(0|[1-9]\d*)[.,]\d+")


def value_of(cloud: Cloud, heading: str) -> str:
    """As text, which is empty if the shape has none."""
    if heading == "shape":
        return cloud.name
    if heading == "group":
        return cloud.group or ""
    return as_text(cloud.attributes.get(heading))


def is_same(value: str, cell: str) -> bool:
    return folded(_as_number(value)) == folded(_as_number(cell))


def matching_cells(
    clouds: Sequence[Cloud], heading: str, cells: Sequence[str], where: str, notices: list[str]
) -> list[str | None]:
    """For each shape, the spelling under which the table lists it, if it does."""
    spellings = dict.fromkeys(filter(None, cells))
    values = [value_of(cloud, heading) for cloud in clouds]
    forms = {value: _forms(cloud, heading, value) for cloud, value in zip(clouds, values) if value}
    exact: dict[str, list[str]] = defaultdict(list)
    loose: dict[str, list[str]] = defaultdict(list)
    for cell in spellings:
        form = _as_path(cell) if heading in PATH_COLUMNS else _as_number(cell)
        exact[form].append(cell)
        loose[folded(form)].append(cell)
    endings = _endings(exact) if heading in PATH_COLUMNS else {}
    found = {
        value: _only([exact.get(own[0]), endings.get(own[0]), *map(exact.get, own)])
        for value, own in forms.items()
    }
    found |= {value: value for value in forms if value in spellings}
    taken = set(found.values())
    guessed = {}
    for value, own in forms.items():
        cell_found = None if found[value] else _only(loose.get(folded(form)) for form in own)
        if cell_found and cell_found not in taken:
            guessed[value] = cell_found
    if guessed:
        pairs = listing([f"{cell!r} for {value!r}" for value, cell in guessed.items()])
        notices.append(
            f"{where}: in column {heading}, took {pairs}, which differ only in case or spacing."
        )
    unmatched = [value for value in forms if not found[value] and value not in guessed]
    if alike := lookalikes([*spellings, *unmatched]):
        notices.append(
            f"{where}: in column {heading}, {listing(alike)} differ only in case or spacing, and "
            "were kept apart."
        )
    return [found.get(value) or guessed.get(value) for value in values]


def _forms(cloud: Cloud, heading: str, value: str) -> list[str]:
    """How a table may spell a value, from the surest to the least sure."""
    if heading not in PATH_COLUMNS:
        return [_as_number(value)]
    paths = [_as_path(value)]
    stack, _, page = value.rpartition("/")
    if heading == "image" and page.isdecimal() and cloud.image and "label" not in cloud.implied:
        paths = [value, stack]
    paths += [bare_name(path) for path in paths]
    # A page's number alone names no picture.
    lasts = [path.count("/") - (path == value and stack in paths) for path in paths]
    return [path.split("/", n)[-1] for path, last in zip(paths, lasts) for n in range(last + 1)]


def _endings(spellings: dict[str, list[str]]) -> dict[str, list[str]]:
    """Long paths by their ends, as shapes know only the folders below the input."""
    endings: dict[str, list[str]] = defaultdict(list)
    for path, cells in spellings.items():
        for depth in range(1, path.count("/") + 1):
            endings[path.split("/", depth)[-1]] += cells
    return endings


def _only(candidates: Iterable[list[str] | None]) -> str | None:
    first = next(filter(None, candidates), [])
    return first[0] if len(first) == 1 else None


def _as_path(text: str) -> str:
    return without_suffix(text.replace("\\", "/").removeprefix("./"))


def _as_number(text: str) -> str:
    """One spelling for 2, 2.0 and 2,00, but not for 002."""
    return as_text(float(text.replace(",", "."))) if _FRACTION.fullmatch(text) else text
