"""Turn whatever holds shapes into one PointBatch."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from torchroth._util.text import condense, listing
from torchroth.data.batch import PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers import seeds
from torchroth.readers.arrays import is_picture
from torchroth.readers.design import covariate_names, lookalike_notices, with_design, with_groups
from torchroth.readers.examples import learn_from, read_examples
from torchroth.readers.exclusion import exclusions, without
from torchroth.readers.formats.dicom import HEIGHT
from torchroth.readers.landmarks import with_landmarks
from torchroth.readers.metadata.join import with_metadata
from torchroth.readers.metadata.paths import FILE, folder_names, with_folders
from torchroth.readers.metadata.table import may_have_column, read_sheets
from torchroth.readers.options import Columns, ReadOptions
from torchroth.readers.reader import Reader
from torchroth.readers.scale import StatedScales, as_size, with_size
from torchroth.readers.sources import Item, find_files, is_path, source_files
from torchroth.readers.tables.grid import Cells
from torchroth.readers.tables.headings import columns_named
from torchroth.settings import ImageSettings

if TYPE_CHECKING:
    import torch


def read(
    source: Any,
    *,
    kind: str = "auto",
    centres: Any = None,
    labels: Any = None,
    examples: Any = None,
    landmarks: Any = None,
    pixel_size: float | tuple[float, float] | Literal["file"] | None = None,
    noise: float | None = None,
    covariates: Sequence[str] | None = None,
    metadata: Any = None,
    folders: Sequence[str] | None = None,
    exclude: str | Sequence[str] | None = None,
    image: ImageSettings | None = None,
    channel: int | str | None = None,
    page: int | Literal["all"] | None = None,
    background: float | Literal["white", "black"] | None = None,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    device: "str | torch.device" = "cpu",
) -> PointBatch:
    """Read shapes, in the source's own coordinates. Positions are counted from 0.

    Args:
        source: A file, folder or glob; an `(N, 2)` array or tensor, an `(S, N, 2)` stack, an
            OpenCV contour, a picture, a data frame or a PointBatch; or a list or dict of these.
            Sub-folders name groups.
        kind: `auto`; `points` or `polygons` to take rows as noisy samples or as corners; `mask`,
            `labels` or `image` to take a picture as a binary mask, label image or photograph.
        centres: A point inside each object of a photograph: a table `shape,x,y` with optional
            `image` and `group` columns, an `(N, 2)` array, or a dict of `(x, y)` by name.
        labels: A rough label image to refine; for several photographs, a folder or dict of them.
        examples: A few outlines of the objects to find, as polygons or masks in any format. Their
            file's name, `image` column or key in a dict says which photograph they were drawn on.
        landmarks: Points of the boundary that match from shape to shape: a table
            `shape,landmark,x,y`, ImageJ point selections, or a TPS file. Any shape may lack any.
            `first` takes each outline's first point.
        pixel_size: The physical length of one unit, or of one unit of x and one of y. `file`
            takes it from each picture's calibration.
        noise: The known standard deviation of the points' error, in the points' own units.
        covariates: Columns with one number a shape, on which shape may depend. `size` is the log
            of the fitted size, unless a column has that name.
        metadata: A CSV file, xlsx file or data frame that is joined to the shapes by the columns
            that they share, such as `shape`, `image` or `well`. Shapes gain its other columns.
        folders: A heading for each level of folders, from the top, as in `["treatment", "well"]`.
            Shapes gain those columns, and `file`.
        exclude: Names of shapes, or flags such as `border`. Those shapes are not fitted, and keep
            their rows.
        image: How boundaries are found in photographs.
        channel: The picture's channel: a position, or `red`, `green` or `blue`.
        page: The picture's page, slice or frame; or `all`, for a shape for each label and page.
        background: A mask's background: its value, `white` or `black`.
        columns: The heading or position of any of `x`, `y`, `shape`, `group`, `angle`, `image`,
            `tracer`, `missing`. `shape` may be a list of all the columns that name a shape.
            `group` and `replicate` may also be a heading of `metadata` or `folders`, or the
            `image` or `file` that a shape came from.
        sheet: The name or position of a workbook's sheet.
        encoding: The encoding of text that has no byte-order mark.
        decimal: `point` or `comma`, where a table's numbers leave it open.
        device: Where photographs are searched.

    Raises:
        TorchrothError: If no shape can be read. Otherwise a bad shape has its `problem` set,
            and a file that is skipped is among the batch's `notices`.
    """
    replicate: Any = None
    if isinstance(columns, Mapping):  # an attribute in any format, not only a table's column
        columns = dict(columns)
        replicate = columns.pop("replicate", None)
    options = ReadOptions(kind, encoding, decimal, columns, sheet, channel, page, background)
    where = str(source) if is_path(source) else "the input"
    scales = StatedScales(apply=isinstance(pixel_size, str) and pixel_size == "file")
    size = None if pixel_size is None or scales.apply else as_size(pixel_size)
    scales.is_given = size is not None
    names = covariate_names(covariates)
    options = replace(options, replicate=replicate, covariates=names, pixel_size=size)
    if noise is not None and not _is_positive(noise):
        raise TorchrothError(f"noise={noise} must be a positive number, in the input's units.")
    if centres is not None and labels is not None:
        raise TorchrothError("Give either `centres` or `labels`, not both.")
    notices: list[str] = []
    levels = folder_names(folders)
    excluded = exclusions(exclude)
    sheets = [] if metadata is None else read_sheets(metadata, options, notices)
    options = _with_supplied_group(options, levels, sheets)
    tables = tuple(source_files([Item(metadata, "", "metadata")]))

    def finished(batch: PointBatch) -> PointBatch:
        batch = _described(batch, source, levels, sheets, options, where)
        return _with_noise(with_size(_excluding(batch, excluded), size), noise)

    if isinstance(source, PointBatch) and centres is labels is examples is None:
        batch = source if landmarks is None else with_landmarks(source, landmarks, options)
        if tables:
            batch = replace(batch, files=batch.files + tables, notices=(*batch.notices, *notices))
        return finished(batch)
    rough = [] if labels is None else seeds.list_label_images(labels, notices)
    reader = Reader(
        options,
        image or ImageSettings(),
        device,
        notices,
        centres=None if centres is None else seeds.read_centres(centres, options, notices),
        labels=rough,
        scales=scales,
        keeps_paths=bool(levels) or _asks_for_file(options, sheets),
    )
    drawings = [] if examples is None else read_examples(examples, reader)
    if is_path(source):
        aids = {*rough, *(drawing.item for drawing in drawings)}
        beside = [centres, metadata, *_landmark_files(source, landmarks)]
        items = find_files(source, notices, ignore=[*beside, *(each.value for each in aids)])
    else:
        items = [Item(source, "image" if is_picture(source) else "0", "the input")]
    if drawings:
        reader.examples = learn_from(drawings, items, reader)
    batch = reader.read_items(items)
    if all(cloud.problem for cloud in batch.clouds):
        first = batch.clouds[0]
        others = " No other shape is usable either." if len(batch) > 1 else ""
        raise TorchrothError(f"{where}, shape {first.name}: {first.problem}.{others}")
    _review(reader, batch)
    reader.files += source_files([*rough, Item(centres, "", "centres")])
    files = tuple(dict.fromkeys([*reader.files, *tables]))
    batch = replace(batch, notices=condense(notices), files=files)
    return finished(with_landmarks(batch, landmarks, options))


def _with_supplied_group(
    options: ReadOptions, levels: Sequence[str], sheets: Sequence[Cells]
) -> ReadOptions:
    """A table of points need not have a group column that comes from elsewhere."""
    columns = dict(options.columns or {})
    group = columns.pop("group", None)
    if not isinstance(group, str):
        return options
    if group == FILE or columns_named(group, levels) or may_have_column(sheets, group):
        return replace(options, group=group, columns=columns or None)
    return options


def _asks_for_file(options: ReadOptions, sheets: Sequence[Cells]) -> bool:
    is_key = any(may_have_column(sheets, heading) for heading in (FILE, "filename"))
    return is_key or FILE in (options.group, options.replicate)


def _described(
    batch: PointBatch,
    source: Any,
    levels: Sequence[str],
    sheets: Sequence[Cells],
    options: ReadOptions,
    where: str,
) -> PointBatch:
    """With the columns of folders and metadata, and the design that the columns give."""
    notices: list[str] = []
    is_regrouped = bool(levels or sheets or options.group)
    if is_regrouped or options.replicate == FILE or "group" in (options.columns or ()):
        clouds = with_folders(batch.clouds, source, levels, notices)
        if sheets:
            clouds = with_metadata(clouds, sheets, options, notices)
        batch = replace(batch, clouds=tuple(with_groups(clouds, options, where)))
    batch = with_design(batch, options, where)
    return _noting(batch, notices + lookalike_notices(batch.clouds, is_regrouped))


def _excluding(batch: PointBatch, excluded: Sequence[str]) -> PointBatch:
    if not excluded:
        return batch
    notices: list[str] = []
    clouds = tuple(without(batch.clouds, excluded, notices))
    return _noting(replace(batch, clouds=clouds), notices)


def _noting(batch: PointBatch, notices: Sequence[str]) -> PointBatch:
    """`fit` reads a batch again, which must not repeat its notices."""
    new = [notice for notice in notices if notice not in batch.notices]
    return replace(batch, notices=(*batch.notices, *new)) if new else batch


def _landmark_files(source: Any, landmarks: Any) -> list[Any]:
    """What a folder of shapes may hold beside them. TPS files and sets of ROIs can be both."""
    is_table = is_path(landmarks) and not str(landmarks).lower().endswith((".tps", ".zip"))
    return [landmarks] * (is_table and str(landmarks) != str(source))


def _review(reader: Reader, batch: PointBatch) -> None:
    """Point out what only shows once everything has been read."""
    if (reader.centres or reader.labels or reader.examples) and not reader.photographs:
        raise TorchrothError(
            "`examples`, `centres` and `labels` mark objects in a photograph, but no input was "
            "read as one. kind=image forces that."
        )
    if reader.centres and (unused := set(reader.centres.by_image) - set(reader.used_centres)):
        names = listing([name or "rows with no image" for name in sorted(unused)])
        reader.notices.append(f"{reader.centres.where}: no picture was found for {names}.")
    if reader.masks and reader.photographs:
        reader.notices.append(
            f"The input has both photographs and masks ({listing(reader.masks)}), so an object "
            "may appear twice. A glob picks one kind; `labels` pairs them."
        )
    elif reader.outlines and (reader.photographs or reader.masks):
        reader.notices.append(
            f"The input has both pictures and outlines ({listing(reader.outlines)}), so an object "
            "may appear twice. A glob picks one kind."
        )
    if reader.scales.apply:
        drawn = [c for c in batch.clouds if c.image not in batch.images and not c.problem]
        drawn = [cloud for cloud in drawn if HEIGHT not in cloud.attributes]  # DICOM's are in mm
        if unscaled := [cloud.name for cloud in drawn if cloud.pixel_size == (1, 1)]:
            raise TorchrothError(
                f"pixel_size=file, but the input states no scale for shape {listing(unscaled)}. "
                "Give pixel_size as a number."
            )


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def _with_noise(batch: PointBatch, noise: float | None) -> PointBatch:
    if noise is None:
        return batch
    return replace(batch, clouds=tuple(replace(c, noise=float(noise)) for c in batch.clouds))
