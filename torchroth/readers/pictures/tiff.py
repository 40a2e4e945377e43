"""TIFF pages: plain stacks, ImageJ's hyperstacks and OME's series."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from torchroth import limits
from torchroth.errors import TorchrothError
from torchroth.readers.markup import parse_xml, tag
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures.calibration import Calibration, calibration, from_dots_per_inch
from torchroth.readers.pictures.planes import (
    Picture,
    choose,
    choose_pages,
    flatten,
    is_transposed,
    upright,
)


@dataclass(frozen=True)
class _Plane:
    """Page `number` of a series; or one `sample` of it, where samples are frames."""

    series: int
    number: int
    position: dict[str, int]
    channel: Any = None
    sample: int | None = None


def read_tiff(path: Path, options: ReadOptions, notices: list[str]) -> Generator[Picture]:
    """`page` counts on through every series. Other files that OME names are never opened."""
    where = str(path)
    with tifffile.TiffFile(path, _multifile=False) as tiff:
        if not tiff.pages:
            raise ValueError("it has no pages, and may be cut short")
        planes, stated = _list_planes(tiff, options, where, notices), _ome_sizes(tiff, where)
        rois = _rois(tiff)
        if has_series := tiff.is_ome and len(tiff.series) > 1:
            notices.append(
                f"{where}: has {len(tiff.series)} series, and `page` counts on through them all."
            )
        for page in choose_pages(options.page, len(planes), where, notices):
            plane = planes[page]
            series = tiff.series[plane.series]
            pixels = _pixels(tiff, series, plane.number, where)
            layout = series.keyframe
            pixels, channel = _channels(pixels, layout, plane, where, notices)
            orientation = layout.tags.valueof("Orientation")
            picture = flatten(upright(pixels, orientation, where, notices), where, channel, notices)
            size = stated.get(plane.series if has_series else 0) or _size(tiff, layout)
            size = size.transposed() if size and is_transposed(orientation) else size
            position = {"series": plane.series} if has_series else {}
            position |= plane.position if tiff.is_ome or len(tiff.series) == 1 else {}
            position = {"frame": page} | position
            yield replace(picture, calibration=size, page=page, position=position, rois=rois)


def _rois(tiff: Any) -> tuple[bytes, ...]:
    """The overlay, and then the active selection unless it is one of those."""
    found = ((tiff.imagej_metadata or {}).get(key, []) for key in ("Overlays", "ROI"))
    listed = (each if isinstance(each, list | tuple) else [each] for each in found)
    return tuple(dict.fromkeys(roi for each in listed for roi in each if isinstance(roi, bytes)))


def _list_planes(tiff: Any, options: ReadOptions, where: str, notices: list[str]) -> list[_Plane]:
    planes: list[_Plane] = []
    for index, series in enumerate(tiff.series):
        layout, channel = series.keyframe, options.channel
        if index and layout.is_reduced:
            continue  # a thumbnail
        outer = series.ndim - layout.ndim
        if series.shape[outer:] == layout.shape:
            axes, shape = series.axes[:outer], series.shape[:outer]
        else:  # axes of length one lie among the page's own
            axes, shape = "I", (series.size // max(layout.size, 1),)
        limits.check_limit(len(planes) + math.prod(shape), limits.MAX_PAGES, "pages", where)
        if _are_frames(tiff, index) and (channel is None or options.page not in (None, 0)):
            notices.append(
                f"{where}: was saved from an array of shape {series.shape}, which is taken as "
                "frames. If they are colours, `channel` picks one."
            )
            planes += [_Plane(index, 0, {"frame": n}, sample=n) for n in range(series.shape[0])]
            continue
        numbers = np.arange(math.prod(shape)).reshape(shape)
        if "C" in axes:
            chosen = choose("channel", channel, shape[axes.index("C")], where, notices)
            numbers, channel = np.asarray(numbers.take(chosen, axes.index("C"))), None
            axes = axes.replace("C", "", 1)
        for frame, (place, number) in enumerate(np.ndenumerate(numbers)):
            is_4d = sorted(axes) == ["T", "Z"]
            position = dict(zip(("frame" if a == "T" else "slice" for a in axes), place))
            planes.append(
                _Plane(index, int(number), position if is_4d else {"frame": frame}, channel)
            )
    if tiff.series[0].kind == "generic":  # series of these are only pages of the same size
        planes.sort(key=lambda plane: tiff.series[plane.series][plane.number].index)
    return planes


def _are_frames(tiff: Any, index: int) -> bool:
    """tifffile stores any three or four planes as red, green, blue and opacity unless told."""
    series = tiff.series[index]
    if series.kind != "shaped" or series.keyframe.axes != "SYX" or series.ndim != 3:
        return False
    return tiff.shaped_metadata[index].get("axes", "Q")[0] not in "SC"


def _pixels(tiff: Any, series: Any, number: int, where: str) -> np.ndarray:
    layout = series.keyframe
    count = layout.imagelength * layout.imagewidth * layout.imagedepth
    limits.check_limit(max(count, layout.size // 4), limits.MAX_PIXELS, "pixels", where)
    limits.check_limit(math.prod(layout.chunks) // 4, limits.MAX_PIXELS, "pixels a tile", where)
    if layout.axes not in ("YX", "YXS", "SYX") or layout.dtype.kind not in "biuf" or not count:
        raise ValueError(f"its pages are {layout.dtype} with axes {layout.axes}")
    if number and series.is_truncated:
        # Past 4 GB, ImageJ describes only the first page, and the others follow its pixels.
        start = series.dataoffset + number * layout.nbytes
        if start + layout.nbytes > tiff.filehandle.size:
            raise ValueError("it is cut short")
        tiff.filehandle.seek(start)
        flat = tiff.filehandle.read_array(tiff.byteorder + layout.dtype.char, layout.size)
        return flat.reshape(layout.shape)
    if (page := series[number]) is None:
        raise TorchrothError(f"{where}: a page is missing, or lies in another file of its set.")
    limits.check_limit(sum(page.databytecounts), limits.MAX_FILE_BYTES, "bytes", where)
    return page.asarray(maxworkers=1)


def _channels(
    pixels: np.ndarray, layout: Any, plane: _Plane, where: str, notices: list[str]
) -> tuple[np.ndarray, Any]:
    """Grey or colour with any opacity last, and the channel that is still to be chosen."""
    if layout.axes == "YX":
        return pixels, plane.channel
    pixels = np.moveaxis(pixels, 0, -1) if layout.axes == "SYX" else pixels
    if plane.sample is not None:
        return pixels[..., plane.sample], None
    colours = 3 if layout.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) else 1
    extra = layout.extrasamples
    is_opacity = len(extra) == 1 and extra[0] != EXTRASAMPLE.UNSPECIFIED
    if pixels.shape[-1] == colours + is_opacity:
        return pixels, plane.channel
    if colours == 3 and plane.channel is None:
        notices.append(f"{where}: has {pixels.shape[-1]} channels; the first three were read.")
    if colours == 3 and not isinstance(plane.channel, int):
        return pixels[..., :3], plane.channel
    return pixels[..., choose("channel", plane.channel, pixels.shape[-1], where, notices)], None


def _ome_sizes(tiff: Any, where: str) -> dict[int, Calibration | None]:
    if not tiff.is_ome:
        return {}
    try:
        root = parse_xml(tiff.ome_metadata, where)
    except TorchrothError:
        return {}  # the pixels are still good
    return {
        index: calibration(
            *(pixels.get(f"PhysicalSize{axis}") for axis in "XY"),
            *(pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XY"),
        )
        for index, pixels in enumerate(each for each in root.iter() if tag(each) == "Pixels")
    }


def _size(tiff: Any, layout: Any) -> Calibration | None:
    x, y = layout.resolution
    described = tiff.imagej_metadata or {}
    if min(x, y) > 0 and "unit" in described:
        return calibration(1 / x, 1 / y, described["unit"], described.get("yunit"))
    per_inch = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}.get(layout.resolutionunit, 0.0)
    return from_dots_per_inch(x * per_inch, y * per_inch) if min(x, y) > 1 else None
