"""Walk through the items of one input, and gather their shapes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchroth import limits
from torchroth._util.text import condense, listing
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers import arrays, dispatch, seeds
from torchroth.readers.contours import trace_objects
from torchroth.readers.merge import merge, on_page
from torchroth.readers.metadata.paths import with_path, with_picture_columns
from torchroth.readers.options import ReadOptions
from torchroth.readers.overlays import drawn_outlines
from torchroth.readers.pictures import masks
from torchroth.readers.pictures.masks import Objects
from torchroth.readers.pictures.planes import Picture
from torchroth.readers.polygons import HOLE, OVERSHOT, PIECES, unusable
from torchroth.readers.scale import StatedScales, with_size
from torchroth.readers.sources import Item, is_path, source_files
from torchroth.settings import ImageSettings

if TYPE_CHECKING:
    from torchroth.imaging.examples import Appearance

_DEEPEST_NESTING = 8


class _StopReading(TorchrothError):
    """A fault of the whole input, which skipping one file would not mend."""


@dataclass
class Reader:
    """The settings of one call to `read`, and what that call has met so far."""

    options: ReadOptions
    image: ImageSettings
    device: Any
    notices: list[str]
    centres: seeds.Centres | None = None
    labels: list[Item] = field(default_factory=list)
    examples: "Appearance | None" = None
    scales: StatedScales = field(default_factory=StatedScales)
    outlines: list[str] = field(default_factory=list)
    photographs: list[str] = field(default_factory=list)
    masks: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    used_centres: dict[str, str] = field(default_factory=dict)
    is_alone: bool = True
    keeps_paths: bool = False

    def read_items(self, items: list[Item], depth: int = 0) -> PointBatch:
        """Read all that can be read; the rest become notices, or rows if they were in memory."""
        if depth > _DEEPEST_NESTING:
            raise _StopReading(f"{items[0].where}: is nested too deeply to be shapes.")
        self.is_alone &= len(items) == 1
        parts, failures = [], []
        totals = np.zeros(3, dtype=np.int64)
        self.files += source_files(items)
        for item in items:
            try:
                batch = self._read_item(item, depth)
            except _StopReading:
                raise
            except TorchrothError as error:
                failures.append(error)
                if is_path(item.value) or arrays.is_picture(item.value):
                    self.notices.append(f"Skipped {error}")
                    continue
                batch = PointBatch((unusable(item.label, str(error).rstrip(".")),))
            parts.append((item, batch))
            totals += _sizes(batch)
            _check_totals(totals, item.where)
        if len(failures) == len(items) == 1:
            raise failures[0]
        if len(failures) == len(items):
            raise TorchrothError(
                f"None of {len(items)} inputs can be read. The first: {failures[0]}"
            )
        return merge(parts, self.notices)

    def _read_item(self, item: Item, depth: int) -> PointBatch:
        notices: list[str] = []
        content = dispatch.load(item, self.options, notices)
        if isinstance(content, list):
            self.notices += notices
            return self.read_items(content, depth + 1)
        if isinstance(content, PointBatch):
            batch = content
            self.outlines += [item.label] * is_path(item.value)
        else:
            batch = self._read_pages(content, item, notices)
            if not self.options.as_examples:  # whose `image` names the picture that they are of
                batch = with_picture_columns(batch, item.label)
        if not batch.clouds:
            raise TorchrothError(" ".join(condense(notices)) or f"{item.where}: holds no shapes.")
        for flag in (HOLE, PIECES, OVERSHOT):
            if names := [cloud.name for cloud in batch.clouds if flag in cloud.flags]:
                hint = " kind=mask makes each piece a shape." * (
                    flag == PIECES and bool(batch.images)
                )
                notices.append(f"{item.where}, shape {listing(names)}: {flag}.{hint}")
        self.notices += [*notices, *batch.notices]
        return with_path(batch, item) if self.keeps_paths else batch

    def _read_pages(self, pages: Iterator[Picture], item: Item, notices: list[str]) -> PointBatch:
        """The shapes on each page. Of several, names start with the page, which is a column too."""
        clouds: list[Cloud] = []
        images: dict[str, np.ndarray] = {}
        totals = np.zeros(3, dtype=np.int64)
        is_guided = bool(self.centres or self.labels or self.examples)
        for number, picture in enumerate(pages):
            if not number and (
                drawn := drawn_outlines(picture, self.options.kind, is_guided, notices)
            ):
                return with_size(PointBatch(tuple(drawn)), self.scales.of(picture, notices))
            is_whole_volume = picture.in_volume and self.options.page is None
            if not (self.options.page == "all" or "layer" in picture.position or is_whole_volume):
                return self._read_page(replace(picture, position={}), item, notices)
            try:
                batch = on_page(self._read_page(picture, item, notices), picture)
            except _StopReading:
                raise
            except TorchrothError as error:
                cause = str(error).removeprefix(f"{item.where}: ")
                notices.append(f"{item.where}, page {picture.page}: was skipped; {cause}")
                batch = PointBatch(())
            totals += _sizes(batch) if batch.clouds else (0, 0, picture.codes.size)
            _check_totals(totals, item.where)
            clouds += batch.clouds
            images |= batch.images
            notices += batch.notices
        return PointBatch(tuple(clouds), images)

    def _read_page(self, picture: Picture, item: Item, notices: list[str]) -> PointBatch:
        if picture.is_blank:
            raise masks.blank(picture)
        size = self.scales.of(picture, notices)
        batch = self._search(picture, item, notices)
        return batch if size == (1, 1) else with_size(batch, size)

    def _search(self, picture: Picture, item: Item, notices: list[str]) -> PointBatch:
        kind, hint = self.options.kind, ""
        if kind not in ("mask", "labels"):
            is_asked_for = kind == "image" or self.centres is not None or self.labels
            if is_asked_for or not (picture.is_cutout or picture.is_segmented):
                if not is_asked_for and masks.may_be_resized_labels(picture):
                    notices.append(
                        f"{item.where}: was searched as a photograph, but may be labels that were "
                        "resized with interpolation. kind=labels reads it as those."
                    )
                return self._search_photograph(picture, item, notices)
            kind, hint = "auto", " kind=image would search it as a photograph."
        objects = masks.label_objects(picture, kind, self.options.background, notices)
        notices.append(f"{item.where}: was read as {objects.reading}.{hint}")
        traced = trace_objects(objects.labels, item.where)
        clouds = [replace(objects.named(cloud), image=item.label) for cloud in traced]
        self.masks += [item.label] * (item.label not in self.masks[-1:])
        return PointBatch(tuple(clouds), {item.label: (objects.labels > 0).view(np.uint8)})

    def _search_photograph(self, picture: Picture, item: Item, notices: list[str]) -> PointBatch:
        from torchroth.imaging.extract import extract

        limits.check_limit(picture.codes.size, limits.MAX_PHOTOGRAPH_PIXELS, "pixels", item.where)
        if picture.empty is not None and not picture.transparent:
            count = picture.empty.sum()
            notices.append(f"{item.where}: {count:,} pixels are not finite; they got the median.")
        self.photographs.append(item.where)
        marks, rough = self._centres_in(item), self._labels_for(item, picture, notices)
        batch = extract(
            picture.grey,
            name=item.label,
            centres={c.name: (c.points[0, 0], c.points[0, 1]) for c in marks if not c.problem}
            or None,
            labels=rough.labels.astype(int) if rough else None,
            settings=self.image,
            device=self.device,
            colours=picture.colours,
            examples=self.examples,
        )
        told = {mark.name: mark for mark in marks}
        clouds = [
            replace(cloud, group=mark.group, attributes={**cloud.attributes, **mark.attributes})
            if (mark := told.get(cloud.name))
            else cloud
            for cloud in batch.clouds
        ]
        if rough:
            clouds = [rough.named(cloud) for cloud in _with_masks(clouds, rough, item.where)]
        clouds += [replace(mark, image=item.label) for mark in marks if mark.problem]
        return replace(batch, clouds=tuple(clouds))

    def _centres_in(self, item: Item) -> list[Cloud]:
        if self.centres is None:
            return []
        where, key = self.centres.where, self.centres.key_for(item)
        if key is None:
            named = listing(list(self.centres.by_image))
            raise TorchrothError(f"{item.where}: has no centres; {where} names only {named}.")
        if self.used_centres.get(key, item.where) != item.where:
            raise _StopReading(
                f"{where}: the same rows would serve both {self.used_centres[key]} and "
                f"{item.where}. Give each row an `image` column that tells them apart."
            )
        self.used_centres[key] = item.where
        marks = self.centres.by_image[key]
        if all(mark.problem for mark in marks):
            raise TorchrothError(f"{item.where}: has no usable centre ({marks[0].problem}).")
        return marks

    def _labels_for(self, item: Item, picture: Picture, notices: list[str]) -> Objects | None:
        if not self.labels:
            return None
        is_only_pair = len(self.labels) == 1 and self.is_alone
        rough = self.labels[0] if is_only_pair else seeds.match_labels(self.labels, item)
        return seeds.read_labels(rough, picture, self.options, notices)


def _with_masks(clouds: list[Cloud], rough: Objects, where: str) -> list[Cloud]:
    """A mask that the picture did not move is read as any mask is, with all its detail."""
    traced = {mask.name: mask for mask in trace_objects(rough.labels, where)}
    return [
        replace(traced[cloud.name], image=cloud.image, attributes=cloud.attributes)
        if cloud.attributes.get("moved") == 0 and not traced[cloud.name].problem
        else cloud
        for cloud in clouds
    ]


def _sizes(batch: PointBatch) -> tuple[int, int, int]:
    points = sum(len(cloud.points) for cloud in batch.clouds)
    return len(batch), points, sum(picture.nbytes for picture in batch.images.values())


def _check_totals(totals: np.ndarray, where: str) -> None:
    bounds = limits.MAX_SHAPES, limits.MAX_TOTAL_POINTS, limits.MAX_TOTAL_PIXELS
    try:
        for count, limit, unit in zip(totals, bounds, ("shapes", "points", "pixels")):
            limits.check_limit(int(count), limit, f"{unit} so far", where)
    except TorchrothError as error:
        raise _StopReading(str(error)) from None
