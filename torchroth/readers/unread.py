"""Formats that are recognised but not read, so that a refusal can name them and a way round."""

import re
from pathlib import Path
from typing import Any

from torchroth.errors import TorchrothError

_TIFF = "Save it as TIFF or OME-TIFF"
_TABLE = "Save its points as CSV"
_POLYGONS = "Export its outlines as COCO, GeoJSON or label images"
# A name, a way round, suffixes, and first bytes.
_FILES: tuple[tuple[str, str, str, tuple[bytes, ...]], ...] = (
    ("a Zeiss CZI picture", _TIFF, ".czi", (b"ZISRAWFILE",)),
    ("a Nikon ND2 picture", _TIFF, ".nd2", (b"\xda\xce\xbe\x0a",)),
    ("a Leica LIF picture", _TIFF, ".lif", ()),
    ("an Olympus picture", _TIFF, ".oib .oir .vsi", ()),
    ("an Analyze or MetaImage volume", "Save it as NIfTI", ".hdr .mha .mhd", ()),
    ("an NRRD volume", _TIFF, ".nrrd", (b"NRRD0",)),
    ("a HEIF or AVIF picture", _TIFF, ".heic .heif .avif", ()),
    ("a JPEG 2000 picture", _TIFF, ".jp2", ()),
    ("a Photoshop picture", _TIFF, ".psd", (b"8BPS",)),
    ("a camera's raw picture", _TIFF, ".cr2 .cr3 .arw .dng", ()),
    ("a video", "Save its frames as a TIFF stack", ".avi .mp4 .mov", ()),
    ("an HDF5 or netCDF file", "Save its arrays as .npz or TIFF", ".h5 .hdf5 .nc", (b"\x89HDF",)),
    ("an Arrow or Feather table", "Save it as Parquet or CSV", ".arrow .feather", (b"ARROW1",)),
    ("an R data file", _TABLE, ".rds .rda .rdata", (b"RDX2\n", b"RDX3\n")),
    ("a Python pickle, which could run code", _TABLE, ".pkl .pickle .pt", ()),
    ("an OpenDocument spreadsheet", "Save it as xlsx or CSV", ".ods", ()),
    (
        "an old or password-protected Excel file",
        "Save it as xlsx or CSV",
        "",
        (b"\xd0\xcf\x11\xe0",),
    ),
    ("an NTSYS matrix", "Save it as TPS", ".nts", ()),
    ("a QuPath project or data file", "Export its objects as GeoJSON", ".qpdata .qpproj", ()),
    ("a GeoPackage or SQLite file", "Export it as GeoJSON", ".gpkg", (b"SQLite format",)),
    ("a PDF or PostScript drawing", "Save it as SVG", ".pdf .eps .ai", (b"%PDF", b"%!PS")),
    ("a DXF drawing", "Save it as SVG", ".dxf", ()),
    ("a 3D mesh", "Only 2D outlines are fitted", ".stl .ply .obj", ()),
    ("a compressed file", "Unpack it first", ".bz2 .xz .7z .rar .tar .tgz", (b"\xfd7zXZ",)),
)
# How texts start that would otherwise be refused as bad XML, JSON or tables.
_TEXTS = {
    "a StereoMorph shape file": r"<shapes\b[^>]*type=list",
    "a web page": r"<(!doctype html|html)\b",
    "a Morphologika file": r"(.*\n)*?\s*\[(individuals|landmarks)\]",
    "an Amira or Avizo file": r"# (AmiraMesh|Avizo|HyperSurface)",
    "a 3D Slicer markups file": r"# Markups fiducial|\{\s*\"@schema\".*slicer",
    "a Neurolucida file": r"(;.*\n)*?;\s*V3 text file",
    "a rich text document": r"\{\\rtf",
}
_XML_ROOTS = {
    "annotation": "Pascal VOC or LabelMe XML",
    "annotations": "CVAT XML",
    "Annotations": "Aperio ImageScope XML",
    "ASAP_Annotations": "ASAP XML",
    "TrackMate": "TrackMate XML",
    "OME": "OME-XML",
    "kml": "KML",
}
# Keys that mark a program's JSON, in the document or in its first entry.
_JSON_KEYS = {
    "VGG Image Annotator": ({"_via_img_metadata"}, {"filename", "regions"}),
    "Label Studio": ({"annotations", "data"},),
    "Supervisely": ({"objects", "size"},),
    "Cityscapes": ({"objects", "imgHeight"},),
    "V7 Darwin": ({"annotations", "item"},),
    "TopoJSON": ({"arcs", "objects"},),
    "Esri": ({"geometryType", "features"},),
    "COCO": ({"images", "categories"}, {"images", "annotations"}),
}


def format_name(path: Path) -> str | None:
    return next((name for name, _, ends, _ in _FILES if path.suffix.lower() in ends.split()), None)


def refuse_file(path: Path, start: bytes, where: str) -> None:
    """Raise if the file is in one of these formats."""
    for name, advice, suffixes, starts in _FILES:
        if start.startswith(starts) or path.suffix.lower() in suffixes.split():
            raise TorchrothError(f"{where}: is {name}, which is not read. {advice}.")


def refuse_text(start: str, where: str) -> None:
    """Raise if a text that could not be read is another program's."""
    for name, pattern in _TEXTS.items():
        if re.match(pattern, start.lstrip(), re.IGNORECASE):
            raise TorchrothError(f"{where}: is {name}, which is not read. {_TABLE}.")


def xml_refusal(root_tag: str, where: str) -> TorchrothError:
    name = _XML_ROOTS.get(root_tag, f"XML with the root <{root_tag[:40]}>")
    return TorchrothError(f"{where}: is {name}, which is not read. {_POLYGONS}.")


def refuse_json(document: Any, where: str) -> None:
    """Raise if the document is another program's."""
    entries = document.values() if isinstance(document, dict) else document
    first = next(iter(entries), None) if isinstance(document, dict | list) else None
    for name, marks in _JSON_KEYS.items():
        if any(isinstance(e, dict) and keys <= set(e) for e in (document, first) for keys in marks):
            cause = "with no outlines" if name == "COCO" else f"which is not read. {_POLYGONS}"
            raise TorchrothError(f"{where}: is {name} JSON, {cause}.")
