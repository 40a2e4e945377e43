"""One plane of pixels from a picture file or an array."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding
from torchroth.errors import TorchrothError
from torchroth.readers.options import ReadOptions
from torchroth.readers.storage import read_bytes, read_start

TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PICTURE_STARTS = (*TIFF_STARTS, b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a")
_COLOURS = {"red": 0, "green": 1, "blue": 2}


@dataclass(frozen=True)
class Picture:
    """`grey` is the brightness. `codes` differs wherever the colour or palette entry does."""

    where: str
    grey: np.ndarray
    codes: np.ndarray
    mixed_channels: bool = False


def load_picture(path: Path, options: ReadOptions, notices: list[str]) -> Picture:
    load = _load_tiff if read_start(path).startswith(TIFF_STARTS) else _load_with_pillow
    with decoding(str(path), "a picture"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about size, checked here, and metadata, not used
        return load(path, options, notices)


def picture_from_array(
    array: np.ndarray, where: str, options: ReadOptions, notices: list[str]
) -> Picture:
    """From `(rows, columns)`, `(rows, columns, channels)` or `(pages, rows, columns)`."""
    if array.ndim not in (2, 3) or not array.size:
        raise TorchrothError(f"{where}: an array of shape {array.shape} is not a picture.")
    pages = array if array.ndim == 3 and array.shape[-1] > 4 else array[None]
    plane = pages[_choose("page", options.page, len(pages), where, notices)]
    limits.check_limit(math.prod(plane.shape[:2]), limits.MAX_PIXELS, "pixels", where)
    return _flatten(plane, where, options.channel, notices)


def _choose(what: str, wanted: Any, count: int, where: str, notices: list[str]) -> int:
    if wanted is None:
        if count > 1:
            notices.append(f"{where}: has {count} {what}s; {what}=0, the first, was read.")
        return 0
    if not isinstance(wanted, int | np.integer) or not 0 <= wanted < count:
        raise TorchrothError(f"{where}: has no {what}={wanted}; it has {count}, counted from 0.")
    return int(wanted)


def _load_tiff(path: Path, options: ReadOptions, notices: list[str]) -> Picture:
    import tifffile

    where, channel = str(path), options.channel
    with tifffile.TiffFile(path) as tiff:
        if not tiff.pages:
            raise ValueError("it has no pages, and may be cut short")
        series = tiff.series[0]
        outer = series.ndim - series.keyframe.ndim
        if "C" in series.axes[:outer]:
            limits.check_limit(math.prod(series.shape[:outer]), limits.MAX_PIXELS, "pages", where)
            numbers = np.arange(math.prod(series.shape[:outer])).reshape(series.shape[:outer])
            numbers = np.moveaxis(numbers, series.axes.index("C"), 0)
            numbers = numbers[_choose("channel", channel, len(numbers), where, notices)].ravel()
            number = numbers[_choose("page", options.page, len(numbers), where, notices)]
            page: Any = series[int(number)]
            channel = None
        else:
            page = tiff.pages[_choose("page", options.page, len(tiff.pages), where, notices)]
        layout = page.keyframe
        pixels = layout.imagelength * layout.imagewidth * layout.imagedepth
        limits.check_limit(max(pixels, layout.size // 4), limits.MAX_PIXELS, "pixels", where)
        limits.check_limit(math.prod(layout.chunks) // 4, limits.MAX_PIXELS, "pixels a tile", where)
        limits.check_limit(sum(page.databytecounts), limits.MAX_FILE_BYTES, "bytes", where)
        plane = page.asarray(maxworkers=1)
        if layout.axes == "SYX":
            plane = np.moveaxis(plane, 0, -1)
        elif layout.axes not in ("YX", "YXS") or plane.dtype.kind not in "biuf" or not pixels:
            raise ValueError(f"its pages are {plane.dtype} with axes {layout.axes}")
        is_rgb = layout.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
        if plane.ndim == 3 and not is_rgb:
            plane = plane[..., _choose("channel", channel, plane.shape[-1], where, notices)]
            channel = None
        unit = (tiff.imagej_metadata or {}).get("unit")
        if unit and unit not in ("pixel", "pixels") and min(layout.resolution) > 0:
            x, y = (1 / value for value in layout.resolution)
            notices.append(
                f"{where}: states pixels of {x:.6g} by {y:.6g} {unit}. "
                "Measures use that only if it is given as `pixel_size`."
            )
    return _flatten(plane, where, channel, notices)


def _load_with_pillow(path: Path, options: ReadOptions, notices: list[str]) -> Picture:
    from PIL import Image

    where = str(path)
    limits.check_limit(path.stat().st_size, limits.MAX_FILE_BYTES, "bytes", where)
    try:
        image = Image.open(path, formats=("PNG", "JPEG", "GIF", "BMP"))
    except Image.DecompressionBombError:
        raise TorchrothError(
            f"{where}: is past the limit of {limits.MAX_PIXELS:,} pixels."
        ) from None
    with image:
        limits.check_limit(image.width * image.height, limits.MAX_PIXELS, "pixels", where)
        image.seek(_choose("page", options.page, getattr(image, "n_frames", 1), where, notices))
        if image.mode == "P":
            colours = _flatten(np.asarray(image.convert("RGB")), where, options.channel, notices)
            codes = np.asarray(image) if options.channel is None else colours.codes
            return Picture(where, colours.grey, codes, colours.mixed_channels)
        if image.mode.startswith("RGB") and ";16" in str(image.tile):
            import imagecodecs  # Pillow would drop the low byte

            plane = imagecodecs.png_decode(read_bytes(path))
        else:
            plane = np.asarray(image.convert("RGB") if image.mode == "CMYK" else image)
    return _flatten(plane, where, options.channel, notices)


def _flatten(plane: np.ndarray, where: str, channel: Any, notices: list[str]) -> Picture:
    plane = np.atleast_3d(plane)
    if plane.dtype.kind == "b":
        plane = plane != 0  # Pillow stores True as 255
    elif plane.dtype.kind == "f" and not (finite := np.isfinite(plane)).all():
        if not finite.any():
            raise TorchrothError(f"{where}: no pixel is a finite number.")
        notices.append(f"{where}: {np.sum(~finite):,} pixels are not finite; they got the median.")
        plane = np.where(finite, plane, np.median(plane[finite]))
    count = plane.shape[-1]
    if channel is not None:
        wanted = _COLOURS.get(str(channel).lower(), channel) if count >= 3 else channel
        layers = [plane[..., _choose("channel", wanted, count, where, notices)]]
    else:
        # Opacity is the last of two or four channels, and counts only if nothing else varies.
        every = list(np.moveaxis(plane, -1, 0))
        colour = every[:-1] if count in (2, 4) else every
        layers = [layer for layer in colour if layer.min() < layer.max()] or every[-1:]
    if all(np.array_equal(layer, layers[0]) for layer in layers[1:]):
        return Picture(where, layers[0].astype(float), layers[0])
    grey, codes = np.zeros(plane.shape[:2]), np.zeros(plane.shape[:2])
    for layer in layers:
        grey += layer / len(layers)
        codes = codes * 65536 + (layer if layer.dtype.kind != "f" else np.round(layer * 255.0))
    return Picture(where, grey, codes, mixed_channels=True)
