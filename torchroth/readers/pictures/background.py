"""Which pixels of a mask or label image are no object."""

import numpy as np
from scipy import ndimage

from torchroth.errors import TorchrothError
from torchroth.readers.pictures.patches import connected, rim, tally
from torchroth.readers.pictures.planes import Picture

_MOST_OF_THE_RIM = 0.75
_WIDEST_STRIP = 0.15  # of the picture, for a shadow or a scanner's lid along one side
_LEAST_PAGE = 0.8  # of the picture, for what lies inside a frame to be a page


def find_background(
    picture: Picture, kind: str, wanted: float | str | None
) -> tuple[np.ndarray, str]:
    """Where the background is, and words that name it and any doubt about it."""
    values, index, sizes = tally(picture.codes, picture.empty)
    empty = np.zeros(index.shape, bool) if picture.empty is None else picture.empty
    if wanted is not None:
        region = index == _named(picture, index, empty, wanted)
        return region | empty, f"{describe(picture, region)} as the background"
    zero = next(iter(np.flatnonzero(values == 0).tolist()), None)
    edge = np.bincount(rim(index), minlength=len(values))
    edge = edge / edge.sum()
    chosen = _by_position(index, edge)
    if chosen is None and zero is None and len(values) > 2 and _is_mosaic(edge, sizes):
        return (
            empty,
            "no background, as no value is 0 or surrounds the others. `background` sets it",
        )
    if zero is not None and (chosen is None or (kind == "labels" and edge[zero] > 0)):
        chosen = zero
    if chosen is None:
        chosen = len(values) - 1 if edge[-1] and empty.any() else int(edge.argmax())
    region = index == chosen
    is_void = not picture.transparent and not values[chosen] >= 0  # NaN or negative
    if is_void and zero is not None and _encloses(index == zero, ~region):
        region, chosen = region | (index == zero), zero
    elif page := _page_in_frame(index, region, is_clear=picture.transparent and empty[0, 0]):
        chosen, region, edge = page[0], page[1], 0 * edge
    words = f"{describe(picture, index == chosen)} as the background"
    region |= empty
    if chosen == zero and len(values) > 3:  # labels may leave little room between them
        is_plain = sizes.max() <= max(sizes[chosen], index.size / 2)
    else:
        is_plain = edge[chosen] >= _MOST_OF_THE_RIM and sizes[chosen] == sizes.max()
    if not is_plain and (page := _page_with_dark_edge(index, int(sizes.argmax()))):
        words = (
            f"{describe(picture, index == page[0])} as the background, with a strip along its edge"
        )
        return page[1] | empty, words + ". `background` sets another"
    if not is_plain:
        rival = np.where(np.arange(len(sizes)) == chosen, -1, sizes).argmax()
        words += (
            f", so {describe(picture, index == rival)} was taken as an object. That is in doubt, "
            "and `background` sets it"
        )
    elif chosen != zero:
        words += ". `background` sets another"
    return region, words


def describe(picture: Picture, region: np.ndarray) -> str:
    """The value of a region's first pixel, as its user would say it."""
    pixel = np.unravel_index(region.argmax(), region.shape)
    if picture.empty is not None and picture.empty[pixel]:
        return "what is transparent" if picture.transparent else "NaN"
    if picture.colours is not None and not picture.indexed:
        return f"the colour ({', '.join(f'{part:g}' for part in picture.colours[pixel])})"
    value = float(picture.codes[pixel])
    if picture.codes.dtype == bool or (value in (255, 65535) and not picture.indexed):
        return f"{value:g} ({'white' if value else 'black'})"
    return f"{value:.10g}"


def _named(picture: Picture, index: np.ndarray, empty: np.ndarray, wanted: float | str) -> int:
    shown = picture.shades[~empty]
    low, high = float(shown.min()), float(shown.max())
    if isinstance(wanted, str):
        fits = (picture.shades >= (low + high) / 2) == (wanted == "white")
    elif picture.colours is not None and not picture.indexed:
        fits = (picture.colours == wanted).all(axis=-1)
    else:
        fits = picture.codes == wanted
    if (fits := fits & ~empty).any():
        return int(np.bincount(index[fits]).argmax())
    raise TorchrothError(
        f"{picture.where}: no pixel has background={wanted}; its brightness runs from "
        f"{low:g} to {high:g}."
    )


def _by_position(index: np.ndarray, edge: np.ndarray) -> int | None:
    """The value along most of the edge; or in a tight crop, the one that fills the corners."""
    corners = index[[0, 0, -1, -1], [0, -1, 0, -1]]
    usual = int(np.sort(corners)[1])
    if np.sum(corners == usual) >= 3 and edge[usual] < _MOST_OF_THE_RIM:
        # Objects in the corners would have their like in the middle too.
        patches, _ = ndimage.label(index == usual)
        sizes = np.bincount(patches.ravel())
        sizes[0] = 0
        if sizes[np.unique(rim(patches))].sum() > 0.9 * sizes.sum():
            return usual
    return int(edge.argmax()) if edge.max() >= _MOST_OF_THE_RIM else None


def _is_mosaic(edge: np.ndarray, sizes: np.ndarray) -> bool:
    return bool(edge.max() < 0.5 and sizes.max() < 2 * np.sort(sizes)[-2])


def _encloses(region: np.ndarray, others: np.ndarray) -> bool:
    """Whether most of the other objects lie within the region's extent, as on a page."""
    rest = ndimage.binary_erosion(others & ~region, np.ones((2, 2)))  # without stray pixels
    return bool(rest[_extent(region)].sum() > rest.sum() / 2)


def _extent(region: np.ndarray) -> tuple[slice, ...]:
    return ndimage.find_objects(region.view(np.uint8))[0]


def _page_in_frame(
    index: np.ndarray, frame: np.ndarray, is_clear: bool
) -> tuple[int, np.ndarray] | None:
    """The page's value and the background, if a frame runs round a page with things on it.

    A frame that is not transparent must be thin, or this would be a box with a hole.
    """
    if not rim(frame).all() or frame.all():
        return None
    box = _extent(~frame)
    inner = index[box]
    page = int(np.bincount(rim(inner)).argmax())
    if inner.size < _LEAST_PAGE * index.size / (1 + is_clear) or page == index[0, 0]:
        return None
    if (rim(inner) == page).mean() <= 0.95 or (inner != page).mean() <= 0.01:
        return None
    region = np.ones_like(frame)
    region[box] = inner == page
    return page, region


def _page_with_dark_edge(index: np.ndarray, page: int) -> tuple[int, np.ndarray] | None:
    """The same, if strips of other values run along whole sides of a page with things on it."""
    is_page = index == page
    box = []
    has_strip = False
    for shares in (is_page.mean(axis=1), is_page.mean(axis=0)):
        depths = []
        for inwards in (shares, shares[::-1]):
            # A strip along another side takes its share of every line too.
            is_clear = inwards[: int(_WIDEST_STRIP * len(shares)) + 1] >= 0.95 * shares.max()
            depths.append(int(is_clear.argmax()))
            has_strip |= bool(depths[-1] and inwards[0] < 0.25)
        box.append(slice(depths[0], len(shares) - depths[1]))
    inner = is_page[tuple(box)]
    if not has_strip or inner.size < _LEAST_PAGE**2 * index.size or rim(inner).mean() < 0.9:
        return None
    patches = connected(~is_page)
    is_thing = 2 * np.bincount(
        patches[tuple(box)].ravel(), minlength=patches.max() + 1
    ) > np.bincount(patches.ravel())
    is_thing[0] = False
    things = is_thing[patches]
    return (page, ~things) if things.mean() > 0.01 else None
