"""Write fitted outlines in the formats of other programs."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from torchroth._util.files import atomic, write_csv
from torchroth.data.batch import PointBatch
from torchroth.errors import TorchrothError
from torchroth.output.exports.fourier import fourier_table
from torchroth.output.exports.labels import label_key, label_tiff
from torchroth.output.exports.planes import stack_names
from torchroth.output.exports.polygons import Outlines, geojson_text, roi_set, safe_names, tps_text

FORMATS = ("imagej", "geojson", "labels", "tps", "efd")
_LABEL_KEY = "labels.csv"
_FOURIER = "efd.csv"
_ALIASES = {
    "roi": "imagej",
    "roiset": "imagej",
    "qupath": "geojson",
    "tiff": "labels",
    "fourier": "efd",
}


@dataclass(frozen=True)
class Exported:
    """The files that were written, and a notice for each that could not be."""

    files: tuple[Path, ...]
    notices: tuple[str, ...]


def check_formats(formats: str | Iterable[str] | None) -> tuple[str, ...]:
    """The formats under their usual names. Call it before a fit, to refuse a typo early."""
    if formats and not isinstance(formats, Iterable):
        formats = str(formats)
    typed = re.findall(r"[^,\s]+", formats) if isinstance(formats, str) else formats or ()
    names = [_ALIASES.get(name, name) for name in (str(each).lower() for each in typed)]
    for name in names:
        if name not in (*FORMATS, "all"):
            raise TorchrothError(
                f"{name} is not an export format; use {', '.join(FORMATS)} or all."
            )
    return FORMATS if "all" in names else tuple(dict.fromkeys(names))


def export_names(batch: PointBatch, formats: Sequence[str]) -> list[str]:
    """The files that `export` writes if every usable shape gets an outline."""
    outlines = [(cloud, cloud.points) for cloud in batch.clouds if not cloud.problem]
    names = list(_makers(outlines, batch.images, formats))
    return names + [_LABEL_KEY] * ("labels" in formats) + [_FOURIER] * ("efd" in formats)


def export(
    outlines: Outlines,
    images: Mapping[str, np.ndarray],
    formats: str | Iterable[str] | None,
    folder: str | os.PathLike[str],
    claim: Callable[[list[str]], list[str]] = list,
) -> Exported:
    """Write each cloud's `(M, 2)` outline, given in the cloud's own coordinates.

    Formats that overlay a picture get a file for each picture or stack. One that cannot hold these
    outlines gives a notice, and the others are still written. `claim` is asked before each file
    is written, and returns the names that may be.
    """
    chosen = check_formats(formats)
    folder = Path(folder)
    usable = [
        (c, np.asarray(o, dtype=float)) for c, o in outlines if len(o) > 2 and np.isfinite(o).all()
    ]
    notices = []
    if chosen and (len(usable) < len(outlines) or not usable):
        notices.append(f"Only {len(usable)} of {len(outlines)} shapes have an outline to export.")
    files = []
    labelled = {}
    for name, (make, members) in _makers(usable, images, chosen).items():
        try:
            content = make(members)
        except TorchrothError as error:
            notices.append(f"{name} was not written: {error}")
            continue
        if claim([name]):
            with atomic(folder / name) as temporary:
                temporary.write_bytes(content.encode() if isinstance(content, str) else content)
            files.append(folder / name)
            if name.endswith(".tif"):
                labelled[name] = members
    if labelled and claim([_LABEL_KEY]):
        write_csv(label_key(labelled), folder / _LABEL_KEY)
        files.append(folder / _LABEL_KEY)
    if usable and "efd" in chosen and claim([_FOURIER]):
        write_csv(fourier_table(usable), folder / _FOURIER)
        files.append(folder / _FOURIER)
    return Exported(tuple(files), tuple(notices))


def _makers(
    outlines: Outlines, images: Mapping[str, np.ndarray], formats: Sequence[str]
) -> dict[str, tuple[Callable[[Outlines], bytes | str], Outlines]]:
    """For each file's name, what makes its content, and from which outlines."""
    stacks = stack_names((cloud for cloud, _ in outlines), images)
    by_picture = defaultdict(list)
    for cloud, outline in outlines:
        by_picture[stacks[cloud.image]].append((cloud, outline))
    stems = safe_names([key or "other" for key in by_picture])
    prefixes = [f"{stem}_" for stem in stems] if len(stems) > 1 else [""]
    groups = sorted({cloud.group for cloud, _ in outlines if cloud.group})
    makers: dict[str, tuple[Callable[[Outlines], bytes | str], Outlines]] = {}
    for prefix, members in zip(prefixes, by_picture.values()):
        if "imagej" in formats:
            makers[f"{prefix}RoiSet.zip"] = partial(roi_set, groups=groups), members
        if "geojson" in formats:
            makers[f"{prefix}outlines.geojson"] = partial(geojson_text, groups=groups), members
        if "labels" in formats:
            picture = images.get(members[0][0].image or "")
            size = None if picture is None else picture.shape[:2]
            makers[f"{prefix}labels.tif"] = partial(label_tiff, size=size), members
    if outlines and "tps" in formats:
        makers["outlines.tps"] = tps_text, outlines
    return makers
