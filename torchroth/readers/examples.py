"""Outlines that the user drew, in any format, paired with the photographs they were drawn on."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import ndimage

from torchroth import limits
from torchroth._util.text import listing
from torchroth.data.batch import Cloud, PointBatch
from torchroth.errors import TorchrothError
from torchroth.readers import dispatch, seeds
from torchroth.readers.formats.tps import Y_UP
from torchroth.readers.options import ReadOptions
from torchroth.readers.pictures.planes import Picture
from torchroth.readers.reader import Reader
from torchroth.readers.sources import Item, find_files, is_path, list_members, source_files

if TYPE_CHECKING:
    from torchroth.imaging.examples import Appearance

_EDGE_BLUR = 2.0  # pixels, about as far as a drawn line strays
_CLEARLY = 1.25


class Drawing(NamedTuple):
    """One example: its source, its outline, and the size of the mask that held it, if any."""

    item: Item
    cloud: Cloud
    size: tuple[int, ...] | None

    @property
    def stated(self) -> str:
        return (
            "" if self.size else str(self.cloud.image or self.cloud.attributes.get("image") or "")
        )

    @property
    def picture(self) -> str:
        """What may name its picture: the source's own word for it, or else the source's name."""
        return (self.stated or self.item.label).replace("\\", "/")


class _OutlineReader(Reader):
    def _search_photograph(self, picture: Picture, item: Item, notices: list[str]) -> PointBatch:
        raise TorchrothError(f"{item.where}: looks like a photograph, not like `examples`.")


def read_examples(source: Any, reader: Reader) -> list[Drawing]:
    """From any source of polygons or masks, or a dict of them by picture."""
    given, notices = reader.options, reader.notices
    options = ReadOptions(
        encoding=given.encoding,
        decimal=given.decimal,
        background=given.background,
        page="all" if given.page == "all" else None,
        as_examples=True,
    )
    if is_path(source):
        items = find_files(source, notices)
    elif isinstance(source, Mapping) and dispatch.as_frame(source, "examples", options) is None:
        items = list_members(source, "examples")
    else:
        items = [Item(source, "", "examples")]
    reader.files += source_files(items)
    drawings, failures = [], []
    for item in items:
        try:
            batch = _OutlineReader(options, reader.image, "cpu", notices).read_items([item])
        except TorchrothError as error:
            failures.append(str(error))
            continue
        for cloud in batch.clouds:
            mask = batch.images.get(cloud.image or "")
            if cloud.problem:
                failures.append(f"{item.where}, example {cloud.name}: {cloud.problem}.")
            else:
                drawings.append(Drawing(item, cloud, None if mask is None else mask.shape))
    if not drawings:
        raise TorchrothError(failures[0])
    notices += [f"Skipped {failure}" for failure in failures]
    return drawings


def learn_from(drawings: list[Drawing], items: list[Item], reader: Reader) -> "Appearance":
    from torchroth.imaging.examples import Examples, learn

    examples = []
    for item, own in _pair(drawings, list(_pictures(items, reader.options)), reader.notices):
        for picture, here in _pages(item, own, reader.options):
            limits.check_limit(
                picture.codes.size, limits.MAX_PHOTOGRAPH_PIXELS, "pixels", item.where
            )
            for drawing in here:
                if drawing.size not in (None, picture.codes.shape):
                    raise TorchrothError(
                        f"{drawing.item.where}: has (rows, columns) {drawing.size}, but "
                        f"{item.where} has {picture.codes.shape}."
                    )
            laid = _laid_on(picture, [drawing.cloud for drawing in here], reader.notices)
            outlines = [(drawing.cloud.name, points) for drawing, points in zip(here, laid)]
            examples.append(Examples(item.where, picture.grey, outlines, picture.colours))
        reader.notices.append(f"{item.where}: has {len(own)} of the examples.")
    return learn(examples, reader.image, reader.device)


def _pictures(items: list[Item], options: ReadOptions, depth: int = 0) -> Iterator[Item]:
    """The items that are pictures. None is decoded yet, and faults wait for the real reading."""
    for item in items:
        with suppress(TorchrothError):
            content = dispatch.load(item, options, [])
            if isinstance(content, Iterator):
                yield item
            elif isinstance(content, list) and depth < 2:
                yield from _pictures(content, options, depth + 1)


def _pair(
    drawings: list[Drawing], pictures: list[Item], notices: list[str]
) -> list[tuple[Item, list[Drawing]]]:
    if not pictures:
        raise TorchrothError("`examples` mark objects in a photograph, but no input is one.")
    named = {key: _named(key, pictures) for key in {drawing.picture for drawing in drawings}}
    strays = sorted(key for key, item in named.items() if item is None)
    if len(strays) == len(named):
        if len(strays) > 1 and any(each.size or each.stated for each in drawings):
            raise TorchrothError(
                f"`examples` were drawn on {listing(strays)}, but the input has only "
                f"{listing([item.label for item in pictures])}."
            )
        if len(pictures) > 1:
            notices.append(
                f"`examples` name no picture, so they were laid on the first, {pictures[0].where}. "
                "For another, start their file's name with its name, or add an `image` column."
            )
        return [(pictures[0], drawings)]
    if strays:
        notices.append(f"`examples`: no picture was found for {listing(strays)}.")
    pairs = defaultdict(list)
    for drawing in drawings:
        if item := named[drawing.picture]:
            pairs[item].append(drawing)
    return list(pairs.items())


def _named(key: str, pictures: list[Item]) -> Item | None:
    """The picture with the longest name that starts a part of the path `key`."""

    def match(item: Item) -> tuple[int, int]:
        path = seeds.bare_name(item.label)
        forms = (path.rpartition("/")[2], path)
        name, whole = (bool(re.search(rf"/{re.escape(f)}(?![^\W_])", f"/{key}")) for f in forms)
        return name * len(forms[0]), whole * len(path)

    scores = [match(item) for item in pictures]
    best = [item for item, score in zip(pictures, scores) if score == max(scores) > (0, 0)]
    if len(best) > 1:
        raise TorchrothError(
            f"The examples for {key} would suit {listing([item.where for item in best])} alike. "
            "Put them in a folder named as their picture's is."
        )
    return best[0] if best else None


def _pages(
    item: Item, drawings: list[Drawing], options: ReadOptions
) -> Iterator[tuple[Picture, list[Drawing]]]:
    """Where all pages are read, an outline is on the one that it names, or else on the first."""
    pages = dispatch.load(item, options, [])
    assert isinstance(pages, Iterator)
    for picture in pages:
        here = [each for each in drawings if options.page != "all" or _is_on(each.cloud, picture)]
        if here:
            yield picture, here
        if not (drawings := [each for each in drawings if each not in here]):
            return
    raise TorchrothError(f"{item.where}: lacks the page of the example {drawings[0].cloud.name}.")


def _is_on(cloud: Cloud, picture: Picture) -> bool:
    frame, depth = (cloud.attributes.get(axis) or 0 for axis in ("frame", "slice"))
    if "slice" in picture.position:
        return (frame, depth) == (picture.position["frame"], picture.position["slice"])
    return (frame or depth) == picture.page


def _laid_on(picture: Picture, clouds: list[Cloud], notices: list[str]) -> list[np.ndarray]:
    """tpsDig counts y up from a picture's foot. Other writers of TPS, ours among them, count it
    down, and are known by their outlines lying on clearly stronger edges that way."""
    given = [_on_pixels(cloud) for cloud in clouds]
    from_tps = [number for number, cloud in enumerate(clouds) if Y_UP in cloud.attributes]
    if not from_tps:
        return given
    flipped = {n: given[n] * (1, -1) + (0, len(picture.grey) - 1) for n in from_tps}
    edges = ndimage.gaussian_gradient_magnitude(picture.grey, _EDGE_BLUR)
    down, up = (
        ndimage.map_coordinates(
            edges, np.vstack([way[n] for n in from_tps]).T[::-1], order=1
        ).mean()
        for way in (given, flipped)
    )
    is_down = down > _CLEARLY * up
    origin = (
        "down from the top, which fits its edges" if is_down else "up from the foot, as in tpsDig"
    )
    notices.append(f"{picture.where}: y of the TPS examples was counted {origin}.")
    return given if is_down else [flipped.get(n, points) for n, points in enumerate(given)]


def _on_pixels(cloud: Cloud) -> np.ndarray:
    """Drawing programs put (0, 0) at the first pixel's corner."""
    return cloud.points - 0.5 * (cloud.y_down and not cloud.pixel_centred)
