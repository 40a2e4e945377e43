"""Write fitted outlines in the formats of other programs."""

import io
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from torchroth._util.files import atomic, write_csv
from torchroth.errors import TorchrothError
from torchroth.output.exports.fourier import fourier_table
from torchroth.output.exports.labels import image_size, label_strips, label_values
from torchroth.output.exports.polygons import Outlines, geojson_text, roi_set, safe_names, tps_text

FORMATS = ("imagej", "geojson", "labels", "tps", "efd")
STRIP_ROWS = 256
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


def export(
    outlines: Outlines,
    images: Mapping[str, np.ndarray],
    formats: str | Iterable[str] | None,
    folder: str | os.PathLike[str],
) -> Exported:
    """Write each cloud's `(M, 2)` outline, given in the cloud's own coordinates.

    Formats that overlay a picture get a file for each picture. One that cannot hold these
    outlines gives a notice, and the others are still written.
    """
    chosen, folder = check_formats(formats), Path(folder)
    usable = [
        (c, np.asarray(o, dtype=float)) for c, o in outlines if len(o) > 2 and np.isfinite(o).all()
    ]
    notices = []
    if chosen and (len(usable) < len(outlines) or not usable):
        notices.append(f"Only {len(usable)} of {len(outlines)} shapes have an outline to export.")
    by_picture = defaultdict(list)
    for cloud, outline in usable:
        by_picture[cloud.image].append((cloud, outline))
    stems = safe_names([key or "other" for key in by_picture])
    prefixes = [f"{stem}_" for stem in stems] if len(stems) > 1 else [""]

    groups = sorted({cloud.group for cloud, _ in usable if cloud.group})
    as_geojson = partial(geojson_text, groups=groups)
    makers: dict[str, Callable[[], bytes]] = {}
    label_rows = {}
    for prefix, (key, members) in zip(prefixes, by_picture.items()):
        if "imagej" in chosen:
            makers[f"{prefix}RoiSet.zip"] = partial(roi_set, members)
        if "geojson" in chosen:
            makers[f"{prefix}outlines.geojson"] = partial(_encoded, as_geojson, members)
        if "labels" in chosen:
            size = images[key].shape[:2] if key is not None and key in images else None
            makers[f"{prefix}labels.tif"] = partial(_label_tiff, members, size)
            label_rows[f"{prefix}labels.tif"] = members
    if usable and "tps" in chosen:
        makers["outlines.tps"] = partial(_encoded, tps_text, usable)

    files = []
    for name, make in makers.items():
        try:
            content = make()
        except TorchrothError as error:
            notices.append(f"{name} was not written: {error}")
            label_rows.pop(name, None)
            continue
        with atomic(folder / name) as temporary:
            temporary.write_bytes(content)
        files.append(folder / name)
    if label_rows:
        files.append(_write_label_key(label_rows, folder / "labels.csv"))
    if usable and "efd" in chosen:
        write_csv(fourier_table(usable), folder / "efd.csv")
        files.append(folder / "efd.csv")
    return Exported(tuple(files), tuple(notices))


def _encoded(as_text: Callable[[Outlines], str], outlines: Outlines) -> bytes:
    return as_text(outlines).encode()


def _label_tiff(outlines: Outlines, size: Sequence[int] | None) -> bytes:
    import tifffile

    size, file = tuple(size or image_size(outlines)), io.BytesIO()
    height = min(size[0], STRIP_ROWS)
    strips = label_strips(outlines, size, height)
    first = next(strips)
    packed = (zlib.compress(strip.tobytes()) for strip in chain([first], strips))
    layout: dict[str, Any] = {"shape": size, "dtype": first.dtype, "rowsperstrip": height}
    tifffile.imwrite(file, packed, **layout, compression="zlib", metadata=None)
    return file.getvalue()


def _write_label_key(by_file: Mapping[str, Outlines], path: Path) -> Path:
    import pandas as pd

    rows = [
        (file, value, cloud.name)
        for file, members in by_file.items()
        for value, (cloud, _) in zip(label_values(members), members)
    ]
    write_csv(pd.DataFrame(rows, columns=["file", "label", "shape"]), path)
    return path
