"""Whether a TIFF that holds ImageJ's ROIs stands for those outlines, or for its pixels."""

from dataclasses import replace

import numpy as np

from torchroth.data.batch import Cloud
from torchroth.data.rings import signed_area
from torchroth.readers.formats.imagej import read_overlay
from torchroth.readers.pictures.planes import Picture


def drawn_outlines(picture: Picture, kind: str, is_guided: bool, notices: list[str]) -> list[Cloud]:
    """Empty if the pixels are meant, as in a mask, or where centres or the like guide a search."""
    where = picture.where
    said: list[str] = []
    clouds = read_overlay(picture.rois, where, said)
    if not (usable := [cloud for cloud in clouds if not cloud.problem]):
        notices += [f"{where}: may be damaged ({cloud.problem})." for cloud in clouds[:1]]
        return []
    is_photograph = kind == "auto" and not is_guided and not picture.is_segmented
    held = f"{where}: holds {len(usable):,} ImageJ ROI(s)"
    # Boxes alone mark a crop or a patch of background.
    if kind != "polygons" and (not is_photograph or all(map(_is_box, usable))):
        notices.append(f"{held}, which were not read. kind=polygons reads them.")
        return []
    notices += [f"{held}, which were read. kind=image searches the picture instead.", *said]
    return [replace(cloud, y_down=True) for cloud in clouds]


def _is_box(cloud: Cloud) -> bool:
    return abs(signed_area(cloud.points)) > 0.999 * np.ptp(cloud.points, axis=0).prod()
