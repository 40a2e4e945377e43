"""The slices of a NIfTI volume."""

import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchroth import limits
from torchroth._util.text import decoding
from torchroth.errors import TorchrothError
from torchroth.readers.extras import import_extra
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures.calibration import calibration
from torchroth.readers.pictures.planes import Picture, choose_pages, flatten
from torchroth.readers.storage import read_bytes

_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the header's code of the unit; any other is taken as mm


def is_nifti(start: bytes) -> bool:
    return start[344:348] == b"n+1\0" or _is_version_2(start)


def read_nifti(path: Path, options: ReadOptions, notices: list[str]) -> Iterator[Picture]:
    """Slices along the third axis, with the first as x. By default, all that are not blank."""
    where = str(path)
    volume, size = _volume(read_bytes(path), where)
    slices, frames = volume.shape[2:]
    wanted: int | str | None = "all" if options.page is None else options.page
    if options.kind == "image" and options.page is None:
        wanted = None
    is_empty = True
    for page in choose_pages(wanted, frames * slices, where, notices):
        frame, depth = divmod(page, slices)
        plane = np.ascontiguousarray(volume[:, :, depth, frame].T)
        if wanted == "all" and (np.isnan(plane).all() or plane.min() == plane.max()):
            continue
        picture = flatten(plane, where, None, notices)
        if options.page is None and options.kind == "auto" and not picture.is_segmented:
            raise TorchrothError(
                f"{where}: slice {depth} is no label image. To search a scan's slice as a "
                "photograph, set `page`; to cut probabilities at half, set kind=mask."
            )
        position = {"frame": frame, "slice": depth} if frames > 1 else {"slice": depth}
        is_empty = False
        yield replace(picture, calibration=size, page=page, position=position, in_volume=True)
    if is_empty:
        raise TorchrothError(f"{where}: every slice of the volume is blank.")


def _is_version_2(start: bytes) -> bool:
    return start[4:8] == b"n+2\0"


def _volume(data: bytes, where: str) -> tuple[np.ndarray, Any]:
    """`(x, y, slices, frames)`, and the size of a slice's pixels."""
    nibabel = import_extra("nibabel", "medical", where, "a NIfTI volume")
    kind = nibabel.Nifti2Image if _is_version_2(data) else nibabel.Nifti1Image
    logger = logging.getLogger("nibabel.global")  # it prints each fault that it mends
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        with decoding(where, "a NIfTI volume"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image = kind.from_bytes(data)
            shape = (*image.shape, 1, 1)
            dtype = image.get_data_dtype()
            if len(image.shape) < 2 or min(shape) < 1 or dtype.kind not in "biuf":
                raise ValueError(f"it holds {dtype} values in the shape {image.shape}")
            limits.check_limit(math.prod(shape[:2]), limits.MAX_PIXELS, "pixels", where)
            limits.check_limit(math.prod(shape[2:]), limits.MAX_PAGES, "pages", where)
            if image.dataobj.offset + math.prod(shape) * dtype.itemsize > len(data):
                raise ValueError(f"it is cut short, too small for its shape {image.shape}")
            volume = np.asanyarray(image.dataobj).reshape((*shape[:3], -1), order="F")
            unit = _MILLIMETRES.get(int(image.header["xyzt_units"]) % 8, 1.0)
            # As decimals, since a float32 of 0.7 is 0.699999988.
            x, y = (unit * float(str(side)) for side in image.header.get_zooms()[:2])
    finally:
        logger.disabled = was_disabled
    return volume, calibration(x, y, "mm")
