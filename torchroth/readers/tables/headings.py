"""Which column of a table is which: by its heading, or else by what it holds."""

import re
from collections.abc import Sequence

from torchroth.readers.options import Columns
from torchroth.readers.tables.numerals import MISSING, is_number

HEADER_SEARCH_ROWS = 200

_AROUND_AXIS = "(coord|coords|coordinate|coordinates|pos|position|point|centre|center|centroid)?"
_OF_POLYGON = "(vertex|vertices|boundary|contour|outline|polygon)"
_UNIT = "(px|pix|pixel|pixels|nm|um|\u03bcm|mm|cm|micron|microns)?"


def _axis_patterns(axis: str) -> tuple[str, ...]:
    """Of CosMx's two systems, the global one keeps its fields of view apart."""
    return (
        axis,
        f"({_OF_POLYGON}{axis}|{axis}{_OF_POLYGON}){_UNIT}",
        f"{_AROUND_AXIS}{axis}{_AROUND_AXIS}{_UNIT}",
        *(f"({system}{axis}|{axis}{system}){_UNIT}" for system in ("global", "local")),
    )


# For each role, patterns from the surest to the least sure.
_HEADINGS = {
    "x": (*_axis_patterns("x"), "col|column|axis1|centroid1|xm"),
    "y": (*_axis_patterns("y"), "row|axis0|centroid0|ym"),
    "shape": ("shape", "shape(id|name|no|number)"),
    "group": ("group", "group(id|name)"),
    "angle": ("angle", "angle(rad|radians|deg|degrees)"),
    "image": ("image", "image(id|name)|file|filename"),
    "tracer": ("tracer", "tracer(id|name)"),
    "missing": ("missing",),
}
# These may name shapes, but may as well number the rows.
_MAYBE_SHAPE = re.compile(
    "(specimen|object|cell|entity|contour|outline|polygon|roi|sample|label)(id|name|no|number)?"
    "|id|name|index"
)
# Rows that differ in one of these are of different objects, or of one object at different times.
_IDENTIFYING = re.compile(
    "(species|genus|taxon|genotype|strain|treatment|condition|replicate|individual|animal|plant"
    "|specimen|sample|object|cell|roi|track|experiment|plate|well|dish|slide|field|fov|site"
    "|frame|timepoint|day|slice)(id|name|no|number|index)?"
)
_NUMBERED_AXIS = re.compile(r"(axis|centroid)\d")


def plain(heading: str) -> str:
    """A heading without its letter case, spacing, punctuation or bracketed unit."""
    return re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]|[\W_]", "", heading[:200].casefold())


def columns_for(role: str, row: Sequence[str], chosen: Columns | None) -> list[int]:
    """The columns whose headings best fit a role; more than one is an ambiguity, or a list."""
    wanted = (chosen or {}).get(role)
    if isinstance(wanted, list | tuple):
        each = [columns_for(role, row, {role: one})[:1] for one in wanted]
        return [found[0] for found in each] if all(each) else []
    if isinstance(wanted, int):
        return [wanted] if 0 <= wanted < len(row) else []
    if wanted in row:
        return [column for column, cell in enumerate(row) if cell == wanted]
    headings = [plain(cell) for cell in row]
    axes = [n for n, heading in enumerate(headings) if _NUMBERED_AXIS.fullmatch(heading)]
    if wanted is None and role in ("x", "y") and len(axes) > 2 and role not in headings:
        return [sorted(axes, key=headings.__getitem__)[-1 if role == "x" else -2]]  # ..., y, x
    for pattern in _HEADINGS[role] if wanted is None else (re.escape(plain(str(wanted))),):
        if found := [n for n, heading in enumerate(headings) if re.fullmatch(pattern, heading)]:
            return found
    return []


def columns_named(name: str, row: Sequence[str]) -> list[int]:
    """The columns with this very heading, or else with one that is spelt much the same."""
    exact = [column for column, cell in enumerate(row) if cell == name]
    return exact or [n for n, cell in enumerate(row) if plain(cell) == plain(name) != ""]


def names_coordinates(row: Sequence[str], chosen: Columns | None) -> bool:
    """Whether this row is a header with both an x and a y column."""
    found = [columns_for(role, row[:1000], chosen) for role in "xy"]
    return all(found) and not any(is_number(row[columns[0]]) for columns in found)


def names_vertices(heading: str) -> bool:
    """Whether this heading of x is that of a polygon's corners, as Xenium's and CosMx's are."""
    return bool(re.search("vert(ex|ices)|polygon|(local|global)px", plain(heading)))


def possible_shape_columns(header: Sequence[str]) -> list[int]:
    return [column for column, cell in enumerate(header) if _MAYBE_SHAPE.fullmatch(plain(cell))]


def identifying_columns(header: Sequence[str]) -> list[int]:
    return [column for column, cell in enumerate(header) if _IDENTIFYING.fullmatch(plain(cell))]


def depth_columns(header: Sequence[str]) -> list[int]:
    pattern = f"{_AROUND_AXIS}z{_AROUND_AXIS}{_UNIT}|{_NUMBERED_AXIS.pattern}"
    return [column for column, cell in enumerate(header) if re.fullmatch(pattern, plain(cell))]


def guess_roles(columns: Sequence[Sequence[str]]) -> dict[str, int] | None:
    """Roles in a table with no header, if just two of its columns can be coordinates."""
    numeric, labels = [], []
    for number, cells in enumerate(columns):
        present = [cell for cell in cells[:500] if cell.casefold() not in MISSING]
        if sum(map(is_number, present)) > len(present) / 2:
            numeric.append(number)
        elif present:
            labels.append(number)
    variety = [len(set(cells)) for cells in columns]
    if len(numeric) > 2 and counts_rows(columns[numeric[0]]):
        numeric.pop(0)
    while len(numeric) > 2:
        fewest = min(numeric[0], numeric[-1], key=variety.__getitem__)
        cells = columns[fewest]
        if 3 * variety[fewest] > len(cells) or not all(map(str.isdecimal, cells)):
            return None
        numeric.remove(fewest)
        labels.append(fewest)
    if len(numeric) < 2 or len(labels) > 2:
        return None
    labels.sort(key=lambda number: (-variety[number], number))
    return dict(zip(("x", "y", "shape", "group"), numeric + labels))


def counts_rows(cells: Sequence[str]) -> bool:
    return any(all(cell == str(n) for n, cell in enumerate(cells, first)) for first in (0, 1))
