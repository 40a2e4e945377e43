"""The objects in a binary mask or a label image."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.contours import FEWEST_PIXELS
from torchroth.readers.pictures.background import describe, find_background
from torchroth.readers.pictures.lines import inside_drawn_lines, parted_at_corners
from torchroth.readers.pictures.patches import connected, core
from torchroth.readers.pictures.planes import Picture
from torchroth.readers.pictures.values import (
    class_pieces,
    looks_interpolated,
    void_value,
    without_fringes,
)

_NEAR = 0.1  # of the contrast; shades this close look alike
_WHITES = (255, 65535)


@dataclass(frozen=True)
class Objects:
    """Whole-number `labels` with 0 for the background, and how they were found.

    `names` has the picture's own value for each label that stands in for one, such as 0 or -3.
    `colours` has the colour of each label that stands for a colour, and `classes` the class of
    each that is one piece of a class.
    """

    labels: np.ndarray
    reading: str
    names: dict[str, str] = field(default_factory=dict)
    colours: dict[str, str] = field(default_factory=dict)
    classes: dict[str, str] = field(default_factory=dict)

    def named(self, cloud: Cloud) -> Cloud:
        """A cloud that is named by its label, under the picture's own name for it."""
        label = cloud.name
        if label in self.colours:
            cloud = replace(cloud, attributes={**cloud.attributes, "colour": self.colours[label]})
        if label in self.classes:
            cloud = replace(cloud, group=self.classes[label])
        return replace(cloud, name=self.names[label]) if label in self.names else cloud


def label_objects(
    picture: Picture, kind: str, background: float | str | None, notices: list[str]
) -> Objects:
    """`kind` is "mask", "labels" or "auto"."""
    if picture.is_blank:
        raise blank(picture)
    if kind != "labels" and not picture.is_segmented:
        if picture.is_cutout and picture.empty is not None:
            patches = connected(~picture.empty)
            return Objects(patches, "a cut-out, with what is transparent as the background")
        return _threshold(picture, background, notices)
    where = picture.where
    is_structures = picture.in_volume and kind == "auto"
    if is_structures and background is None and not picture.codes.all():
        background = 0
    region, words = find_background(picture, kind, background)
    if region.all():
        raise TorchrothError(f"{where}: holds no object, with {words}.")
    values, sizes = np.unique(picture.codes[~region], return_counts=True)
    void = None
    if kind != "mask" and not picture.in_volume:
        void = void_value(picture, region, values, only_white=kind == "labels")
    if void is not None:
        notices.append(
            f"{where}: pixels marked {describe(picture, void)} were taken as void, a border or "
            "what is unlabelled, and left out. kind=mask joins them to the objects."
        )
        region = region | void
        values, sizes = np.unique(picture.codes[~region], return_counts=True)
    ink = (picture.codes == values[sizes.argmax()]) & ~region
    is_inked = kind == "auto" and not is_structures and sizes.max() > sizes.sum() / 2
    if kind == "mask" or (is_inked and _is_mask(picture, region, ink)):
        patches = _parted(_patches(picture, region, ink, notices), where, notices)
        return Objects(patches, f"a mask with {words}")
    if values[0] == -1 and len(values) > 1 and values[1] > 0:
        notices.append(f"{where}: pixels marked -1 were taken as unlabelled, and left out.")
        region = region | (picture.codes == -1)
        values = values[1:]
    is_coloured = picture.colours is not None and not picture.indexed
    if not is_coloured and (mended := without_fringes(picture.codes, region)):
        notices.append(
            f"{where}: its labels seem to have been resized with interpolation, so each fringe "
            "was shared between its two sides. Resizing by the nearest neighbour is more exact."
        )
        codes, region = mended
        picture = replace(picture, codes=codes)
        values = np.unique(codes[~region])
    objects = _keep_labels(picture, region, values, f"a label image with {words}")
    return _by_class(objects, is_structures) if kind == "auto" else objects


def may_be_resized_labels(picture: Picture) -> bool:
    """Whether a picture is flat patches of several values on zero, with fringes between them."""
    codes = picture.codes
    if picture.colours is not None or codes.min() > 0:
        return False
    is_flat = np.zeros(codes.shape, bool)
    is_flat[:-1, :-1] = (codes[:-1, :-1] == codes[1:, :-1]) & (codes[:-1, :-1] == codes[:-1, 1:])
    levels = codes[core(is_flat) & (codes > 0)]
    is_patched = len(levels) > np.count_nonzero(codes) / 3 and levels.min() < levels.max()
    return bool(is_patched and looks_interpolated(codes, codes == 0))


def blank(picture: Picture) -> TorchrothError:
    return TorchrothError(
        f"{picture.where}: the picture is blank, with every pixel at {picture.grey.flat[0]:g}. "
        "If the file has others, try another `channel` or `page`."
    )


def _threshold(picture: Picture, wanted: float | str | None, notices: list[str]) -> Objects:
    """Cut half way between the background and the objects."""
    level = (picture.grey.min() + picture.grey.max()) / 2
    if wanted is not None and not isinstance(wanted, str):
        wanted = "white" if wanted > level else "black"
    cut = picture.grey > level
    two_tones = replace(picture, shades=cut, codes=cut, colours=None, indexed=False)
    region, words = find_background(two_tones, "mask", wanted)
    how = f"at {level:g}"
    if picture.colours is not None and not region.all():
        # A red line is dark, yet as far from a black page as white is.
        page = np.median(picture.colours[region], axis=0)
        distance = np.abs(picture.colours - page).max(axis=-1)
        region = distance <= np.quantile(distance[~region], 0.9) / 2
        region |= False if picture.empty is None else picture.empty
        how = "half way from the background's colour"
    notices.append(f"{picture.where}: has many grey levels, and was cut {how} to make a mask.")
    return Objects(_parted(connected(~region), picture.where, notices), f"a mask with {words}")


def _parted(patches: np.ndarray, where: str, notices: list[str]) -> np.ndarray:
    return parted_at_corners(inside_drawn_lines(patches, where, notices), where, notices)


def _by_class(objects: Objects, is_sure: bool) -> Objects:
    """Each piece as an object, named as in `2-1`, if the labels are classes."""
    if (found := class_pieces(objects.labels, is_sure)) is None:
        return objects
    pieces, owners = found
    totals = Counter(owners)
    seen: Counter[int] = Counter()
    reading = objects.reading.replace("a label image", "a mask of classes", 1)
    if not is_sure:
        reading += ". Each piece is a shape, in its value's group; kind=labels gives one a value"
    result = Objects(pieces, reading)
    for number, owner in enumerate(owners, 1):
        seen[owner] += 1
        name = objects.names.get(str(owner), str(owner))
        result.names[str(number)] = f"{name}-{seen[owner]}" if totals[owner] > 1 else name
        result.classes[str(number)] = name
        if colour := objects.colours.get(str(owner)):
            result.colours[str(number)] = result.classes[str(number)] = colour
    return result


def _is_mask(picture: Picture, background: np.ndarray, ink: np.ndarray) -> bool:
    """Whether `ink`, the objects' commonest value, only marks them and is no object's name."""
    pixel = np.unravel_index(ink.argmax(), ink.shape)
    value, shade = float(picture.codes[pixel]), float(picture.shades[pixel])
    others = ~background & ~ink
    patches = connected(others)[others] if others.any() else np.zeros(0, int)
    solid = picture.shades[others][np.bincount(patches)[patches] >= FEWEST_PIXELS].astype(float)
    counts = np.bincount(connected(ink)[ink])
    is_repeated, is_white = bool(np.sum(counts >= FEWEST_PIXELS) > 1), shade in _WHITES
    if len(solid):
        # A drawing has other shades, such as a scale bar's. Labels would have the next number too.
        is_dark = bool(picture.shades[background].max() > shade + 1)
        has_neighbour = np.mean(np.abs(solid - shade) == 1) > 0.5
        return not has_neighbour and (
            (is_dark and (shade == 0 or is_repeated)) or (is_white and is_repeated)
        )
    is_coloured = picture.colours is not None and not picture.indexed
    if is_white or shade == 0 or is_coloured or value <= 0 or value % 1:
        return True
    if picture.position and value != 1:
        return False  # the only label in this frame of a movie
    return is_repeated or (value == 1 and not others.any())


def _patches(
    picture: Picture, background: np.ndarray, ink: np.ndarray, notices: list[str]
) -> np.ndarray:
    """Connected objects, without the stray pixels that are neither background nor ink."""
    objects = ~background
    if not (others := objects & ~ink).any():
        return connected(objects)
    page, shade = np.median(picture.grey[background]), picture.grey[ink][0]
    if page > shade:  # on a dark page, faint values may be labels
        objects &= ink | (np.abs(picture.grey - page) > _NEAR * (page - shade))
    patches = connected(objects)
    kept = np.bincount(patches.ravel()) >= FEWEST_PIXELS
    kept[patches[ink]], kept[0] = True, False
    if (others & ~kept[patches]).any():
        notices.append(f"{picture.where}: stray pixels of other values were taken as background.")
    return (np.cumsum(kept) * kept)[patches]


def _keep_labels(
    picture: Picture, background: np.ndarray, values: np.ndarray, reading: str
) -> Objects:
    numbers = values.astype(float)
    is_coloured = picture.colours is not None and not picture.indexed
    if not is_coloured and numbers[0] > 0 and numbers[-1] < 2**53 and not (numbers % 1).any():
        labels = picture.codes
        labels = np.where(background, 0, labels) if labels.any(where=background) else labels
        return Objects(labels.astype(np.min_scalar_type(int(numbers[-1])), copy=False), reading)
    labels = np.where(background, 0, np.searchsorted(values, picture.codes) + 1)
    keys = [str(number) for number in range(1, len(values) + 1)]
    if picture.colours is None or picture.indexed:
        names = [str(int(value)) if value == int(value) else str(value) for value in values]
        return Objects(labels, reading, names=dict(zip(keys, names)))
    palette = np.zeros((len(values) + 1, 3))
    palette[labels] = picture.colours
    colours = [" ".join(f"{part:g}" for part in colour) for colour in palette[1:]]
    reading += (
        ". Each colour is an object; if the channels are separate pictures, `channel` picks one"
    )
    return Objects(labels, reading, colours=dict(zip(keys, colours)))
