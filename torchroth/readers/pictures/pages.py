"""The pages of a picture file or an array, one at a time."""

import logging
import math
import warnings
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding, printable
from torchroth.errors import TorchrothError
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures.calibration import from_dots_per_inch
from torchroth.readers.pictures.patches import is_segmented
from torchroth.readers.pictures.planes import Picture, choose_pages, flatten, is_transposed, upright
from torchroth.readers.storage import read_bytes, read_start

TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PICTURE_STARTS = (*TIFF_STARTS, b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a")
_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "WEBP")
_ORIENTATION_TAG = 274
_DARKEST_COLOUR = 32


def load_picture(path: Path, options: ReadOptions, notices: list[str]) -> Picture:
    """The one page that `options` chooses."""
    return next(read_pictures(path, options, notices))


def read_pictures(path: Path, options: ReadOptions, notices: list[str]) -> Iterator[Picture]:
    if read_start(path).startswith(TIFF_STARTS):
        from torchroth.readers.pictures.tiff import read_tiff

        pages = read_tiff(path, options, notices)
    else:
        pages = _read_with_pillow(path, options, notices)
    with closing(pages):
        while True:
            with _decoding_picture(str(path), notices):
                picture = next(pages, None)
            if picture is None:
                return
            yield picture


def picture_size(path: Path) -> tuple[int, int]:
    """The width and height that a viewer shows."""
    with _decoding_picture(str(path), []), open_image(path, str(path), "TIFF") as image:
        # Pillow turns a TIFF's size by itself.
        turned = image.format != "TIFF" and is_transposed(image.getexif().get(_ORIENTATION_TAG))
        return image.size[::-1] if turned else image.size


def pictures_from_array(
    array: np.ndarray, where: str, options: ReadOptions, notices: list[str]
) -> Iterator[Picture]:
    """From `(rows, columns)`, `(rows, columns, channels)` or `(pages, rows, columns)`."""
    if array.ndim not in (2, 3) or not array.size:
        raise TorchrothError(f"{where}: an array of shape {array.shape} is not a picture.")
    axis, wanted, channel = "frame", options.page, options.channel
    if _has_mask_layers(array):
        axis, pages, channel = "layer", np.moveaxis(array, -1, 0), None
        wanted = next(n for n in (options.channel, options.page, "all") if n is not None)
        notices.append(f"{where}: its last axis was taken as {len(pages)} layers of masks.")
    else:
        pages = array if array.ndim == 3 and array.shape[-1] > 4 else array[None]
    limits.check_limit(math.prod(pages.shape[1:3]), limits.MAX_PIXELS, "pixels", where)
    for page in choose_pages(wanted, len(pages), where, notices):
        picture = flatten(pages[page], where, channel, notices)
        yield replace(picture, page=page, position={axis: page}) if wanted == "all" else picture


def open_image(file: Path | BinaryIO, where: str, *more_formats: str) -> Any:
    """A Pillow image whose size is in bounds, not yet decoded."""
    from PIL import Image

    try:
        image = Image.open(file, formats=(*_FORMATS, *more_formats))
    except Image.DecompressionBombError:
        image = None
    if image is None or image.width * image.height > limits.MAX_PIXELS:
        if image is not None:
            image.close()
        raise TorchrothError(f"{where}: is past the limit of {limits.MAX_PIXELS:,} pixels.")
    return image


@contextmanager
def _decoding_picture(where: str, notices: list[str]) -> Iterator[None]:
    """tifffile logs each fault that it reads past; the first becomes a notice instead."""
    faults: list[logging.LogRecord] = []
    hold: Any = faults.append  # as a filter, its None drops the record
    logging.getLogger("tifffile").addFilter(hold)
    try:
        with decoding(where, "a picture"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about size, checked here, and metadata, not used
            yield
    finally:
        logging.getLogger("tifffile").removeFilter(hold)
    for fault in [each for each in faults if each.levelno >= logging.WARNING][:1]:
        notices.append(f"{where}: may be damaged ({printable(fault.getMessage(), 200)}).")


def _has_mask_layers(array: np.ndarray) -> bool:
    """Whether this is `(rows, columns, objects)` of low labels, which as colours would be black."""
    if array.ndim != 3 or not 1 < array.shape[-1] <= max(4, min(array.shape[:2]) / 2):
        return False
    if not ((array == 0) | (array == 1)).all():
        is_dark = array.dtype.kind in "iu" and array.min() == 0 and array.max() < _DARKEST_COLOUR
        if not (is_dark and array.shape[-1] <= 4 and is_segmented(array.max(axis=-1))):
            return False
    if array.shape[-1] > 4:
        return True
    colour, last = array[..., :3], array[..., -1]
    if array.dtype.kind == "f":  # 1 is full brightness, unless opacity would hide all the rest
        return array.shape[-1] == 4 and bool(colour.any()) and not colour[last > 0].any()
    return bool((colour != array[..., :1]).any() or (last != array[..., 0]).any() != last.all())


def _read_with_pillow(path: Path, options: ReadOptions, notices: list[str]) -> Generator[Picture]:
    where = str(path)
    limits.check_limit(path.stat().st_size, limits.MAX_FILE_BYTES, "bytes", where)
    with open_image(path, where) as image:
        # A phone's JPEG may hold previews and depth maps after the picture.
        count = 1 if image.format == "MPO" and not options.page else getattr(image, "n_frames", 1)
        limits.check_limit(count, limits.MAX_PAGES, "pages", where)
        for page in choose_pages(options.page, count, where, notices):
            image.seek(page)
            limits.check_limit(image.width * image.height, limits.MAX_PIXELS, "pixels", where)
            pixels = _pixels(image, path)
            orientation = image.getexif().get(_ORIENTATION_TAG)
            pixels = upright(pixels, orientation, where, notices)
            picture = flatten(pixels, where, options.channel, notices)
            if image.mode == "P" and options.channel is None:
                entries = upright(np.asarray(image), orientation, where, notices)
                picture = replace(picture, codes=entries, indexed=True)
            size = from_dots_per_inch(*map(float, image.info.get("dpi", (0, 0))))
            size = size.transposed() if size and is_transposed(orientation) else size
            yield replace(picture, calibration=size, page=page, position={"frame": page})


def _pixels(image: Any, path: Path) -> np.ndarray:
    """Grey or colour, with any opacity as a last channel."""
    key = image.info.get("transparency")
    if image.mode.startswith("RGB") and ";16" in str(image.tile):
        import imagecodecs  # Pillow would drop the low byte

        return imagecodecs.png_decode(read_bytes(path))
    if image.mode in ("P", "CMYK"):
        return np.asarray(image.convert("RGB" if key is None else "RGBA"))
    pixels = np.asarray(image.convert("L") if image.mode == "1" and key is not None else image)
    if key is None or image.mode.endswith("A"):
        return pixels
    return np.dstack([pixels, (np.atleast_3d(pixels) != key).any(axis=-1)])
