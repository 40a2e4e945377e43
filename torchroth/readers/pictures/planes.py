"""One plane of pixels as a viewer shows it: upright, with its colours and its transparency."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchroth.errors import TorchrothError
from torchroth.readers.pictures.calibration import Calibration
from torchroth.readers.pictures.patches import is_segmented, rim

_COLOURS = {"red": 0, "green": 1, "blue": 2}
# For each EXIF orientation: whether to transpose, then the step along rows and along columns.
_ORIENTATIONS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


@dataclass(frozen=True)
class Picture:
    """One page of a file or array.

    Attributes:
        shades: The brightness, in any type of number; `grey` has it as floats.
        codes: Differs wherever the colour or palette entry does.
        colours: `(rows, columns, 3)` red, green and blue as floats on the scale of `grey`, if
            `grey` is the mean of channels that differ.
        empty: Where there is no value: pixels that are transparent or not finite.
        transparent: Whether `empty` comes from transparency.
        indexed: Whether `codes` are palette entries.
        page: Which page this is, when all are read.
        position: Columns that say where that page lies, such as its frame.
        in_volume: Whether it is a slice of a medical volume, whose values name structures and
            whose calibration always applies.
        rois: The selections that ImageJ saved in the file, still encoded.
    """

    where: str
    shades: np.ndarray
    codes: np.ndarray
    colours: np.ndarray | None = None
    empty: np.ndarray | None = None
    transparent: bool = False
    indexed: bool = False
    calibration: Calibration | None = None
    page: int | None = None
    position: dict[str, int] = field(default_factory=dict)
    in_volume: bool = False
    rois: tuple[bytes, ...] = ()

    @cached_property
    def grey(self) -> np.ndarray:
        return self.shades.astype(float)

    @cached_property
    def is_segmented(self) -> bool:
        return is_segmented(self.codes, self.empty)

    @property
    def is_cutout(self) -> bool:
        return self.transparent and self.empty is not None and _surrounds(self.empty)

    @cached_property
    def is_blank(self) -> bool:
        return self.empty is None and self.codes.min() == self.codes.max()


def choose(what: str, wanted: Any, count: int, where: str, notices: list[str]) -> int:
    if wanted is None:
        if count > 1:
            more = " page=all reads every one." * (what == "page")
            notices.append(f"{where}: has {count} {what}s; {what}=0, the first, was read.{more}")
        return 0
    if not isinstance(wanted, int | np.integer) or not 0 <= wanted < count:
        raise TorchrothError(f"{where}: has no {what}={wanted}; it has {count}, counted from 0.")
    return int(wanted)


def choose_pages(wanted: Any, count: int, where: str, notices: list[str]) -> range:
    if wanted == "all":
        return range(count)
    page = choose("page", wanted, count, where, notices)
    return range(page, page + 1)


def is_transposed(orientation: Any) -> bool:
    return orientation in _ORIENTATIONS and _ORIENTATIONS[orientation][0]


def upright(plane: np.ndarray, orientation: Any, where: str, notices: list[str]) -> np.ndarray:
    if orientation not in _ORIENTATIONS:
        return plane
    notices.append(f"{where}: was turned as its orientation tag asks, as a viewer shows it.")
    transposed, rows, columns = _ORIENTATIONS[orientation]
    return np.ascontiguousarray((plane.swapaxes(0, 1) if transposed else plane)[::rows, ::columns])


def flatten(plane: np.ndarray, where: str, channel: Any, notices: list[str]) -> Picture:
    """From `(rows, columns)` with or without channels; the last of two or four is opacity."""
    plane, empty = _finite(np.atleast_3d(plane), where)
    count = plane.shape[-1]
    colour, opacity = (plane[..., :-1], plane[..., -1]) if count in (2, 4) else (plane, None)
    if channel is not None:
        wanted = _COLOURS.get(str(channel).lower(), channel) if count >= 3 else channel
        number = choose("channel", wanted, count, where, notices)
        opacity = opacity if number < colour.shape[-1] and count == 4 else None
        colour = plane[..., number, None]
    if opacity is None or opacity.min() == opacity.max():
        return replace(_mix(colour, where), empty=empty)
    picture = _mix(colour, where)
    if picture.is_blank:
        picture = _mix(opacity[..., None], where)
    # A flat patch shows however faint it is; a smooth edge lies where opacity is halved.
    hidden = opacity <= opacity.max() * (0.02 if is_segmented(opacity) else 0.5)
    if not hidden.any():
        return replace(picture, empty=empty)
    notices.append(
        f"{where}: its {'second' if count == 2 else 'fourth'} channel was taken as opacity, and "
        f"what is transparent was left out. channel={count - 1} reads that channel as a picture."
    )
    return _hide(picture, hidden if empty is None else hidden | empty)


def _finite(plane: np.ndarray, where: str) -> tuple[np.ndarray, np.ndarray | None]:
    if plane.dtype.kind == "b":
        return plane != 0, None  # Pillow stores True as 255
    if plane.dtype.kind != "f" or (finite := np.isfinite(plane)).all():
        return plane, None
    if not finite.all(axis=-1).any():
        raise TorchrothError(f"{where}: no pixel is a finite number.")
    middle = np.quantile(plane[finite], 0.5, method="lower")
    return np.where(finite, plane, middle), ~finite.all(axis=-1)


def _mix(colour: np.ndarray, where: str) -> Picture:
    every = [colour[..., n] for n in range(colour.shape[-1])]
    layers = [layer for layer in every if every[1:] and layer.min() < layer.max()] or every[-1:]
    if all(np.array_equal(layer, layers[0]) for layer in layers[1:]):
        return Picture(where, layers[0], layers[0])
    grey, codes = np.zeros(colour.shape[:2]), np.zeros(colour.shape[:2])
    for layer in layers:
        grey += layer / len(layers)
        codes = codes * 65536 + (layer if layer.dtype.kind != "f" else np.round(layer * 255.0))
    return Picture(where, grey, codes, colours=colour.astype(np.float32))


def _hide(picture: Picture, hidden: np.ndarray) -> Picture:
    """Paint over what is transparent: round a cut-out in contrast, and elsewhere to blend in."""
    shown = picture.grey[~hidden]
    fill = middle = np.median(shown)
    if is_cutout := _surrounds(hidden):
        white = next((top for top in (1, 255, 65535) if shown.max() <= top), shown.max())
        fill = 0 if middle > white / 2 else white
    colours = picture.colours
    if colours is not None:
        colours = colours.copy()
        colours[hidden] = fill if is_cutout else np.median(colours[~hidden], axis=0)
    codes = np.where(hidden, picture.codes[~hidden][0], picture.codes)
    grey = np.where(hidden, fill, picture.grey)
    return replace(
        picture, shades=grey, codes=codes, colours=colours, empty=hidden, transparent=True
    )


def _surrounds(region: np.ndarray) -> bool:
    return bool(rim(region).mean() >= 0.75 or region[[0, 0, -1, -1], [0, -1, 0, -1]].all())
