"""The physical size of a unit: as the user gives it, or as the files state it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchroth.data.batch import PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers.pictures.planes import Picture

Size = tuple[float, float]


@dataclass
class StatedScales:
    """Reports each picture's calibration; to `apply` it, in the unit of the first picture."""

    apply: bool = False
    is_given: bool = False  # as a number, which needs no advice
    unit: str | None = None

    def of(self, picture: Picture, notices: list[str]) -> Size:
        where, stated = picture.where, picture.calibration
        if self.is_given or not (self.apply or (picture.in_volume and stated)):
            if stated and not stated.is_print_size and not self.is_given:
                notices.append(
                    f"{where}: states pixels of {stated}. pixel_size=file gives measures in that "
                    "unit."
                )
            return 1.0, 1.0
        if stated is None:
            raise TorchrothError(f"{where}: states no pixel size. Give pixel_size as a number.")
        self.unit = self.unit or stated.unit
        if (size := stated.to(self.unit)) is None:
            raise TorchrothError(f"{where}: states pixels in {stated.unit}, not in {self.unit}.")
        doubt = " That is from its dots per inch, which hold for a scan but not for a camera."
        notices.append(
            f"{where}: states pixels of {stated}, so measures are in {self.unit}."
            + doubt * stated.is_print_size
        )
        return size.x, size.y


def as_size(pixel_size: Any) -> Size:
    try:
        sizes = np.array(list(pixel_size) if np.ndim(pixel_size) else pixel_size, dtype=float)
        x, y = np.broadcast_to(sizes, 2).tolist()
    except (TypeError, ValueError):
        x = y = np.nan
    if not (0 < x < np.inf and 0 < y < np.inf):
        raise TorchrothError(
            f"pixel_size={pixel_size} must be a positive number, or two: [x,y], or the word file."
        )
    return x, y


def with_size(batch: PointBatch, size: Size | None) -> PointBatch:
    if size is None:
        return batch
    notices = batch.notices
    if any(cloud.pixel_size not in (size, (1.0, 1.0)) for cloud in batch.clouds):
        notices += ("`pixel_size` replaced the scale that the input states.",)
    clouds = tuple(replace(cloud, pixel_size=size) for cloud in batch.clouds)
    return replace(batch, clouds=clouds, notices=notices)
