"""Values of a label image that are not one object each: void, interpolated, or a whole class."""

import numpy as np
from scipy import ndimage
from skimage import measure

from torchroth.readers.contours import FEWEST_PIXELS
from torchroth.readers.pictures.patches import connected, core, tally
from torchroth.readers.pictures.planes import Picture

_WHITES = (255, 65535)
_VOC_VOID = (224, 224, 192)
_MOST_CLASSES = 64
_FEW_CLASSES = 4
_WIDEST_BORDER = 5.0  # pixels
_WIDEST_VOID = 10.0
_SOLID = 5  # pixels across; a fringe is thinner
_LEAST_PIECE = 0.15  # of its value's largest, for a piece to be an object and not a stray
_MOST_JUDGED_ROWS = 500


def void_value(
    picture: Picture, background: np.ndarray, values: np.ndarray, only_white: bool
) -> np.ndarray | None:
    """The pixels of a value that marks borders or what was left unlabelled, if there is one.

    That is a thin band round the others, whose value is the highest or the other of two; or it is
    white among low labels.
    """
    if len(values) < 2:
        return None
    if picture.colours is not None and not picture.indexed:
        marked = (picture.colours == _VOC_VOID).all(axis=-1) & ~background
        return marked if _is_band(marked, background, _WIDEST_VOID, 2) else None
    highest = (picture.codes == values[-1]) & ~background
    if values[-1] in _WHITES:
        if _is_band(highest, background, _WIDEST_VOID, 2):
            return highest
        others = ~background & ~highest
        is_low = values[0] >= 0 and values[-2] < min(_MOST_CLASSES, 4 * len(values))
        # Beside one other value and apart from it, white is a second class.
        is_patch = is_low and highest.sum() < others.sum() and not only_white
        if is_patch and core(others).any() and (len(values) > 2 or _contact(highest, others)):
            return highest
    if only_white:
        return None
    if values[-1] < _MOST_CLASSES and _is_band(highest, background, _WIDEST_BORDER, 1):
        return highest
    if len(values) == 2 and values[0] > picture.codes[background].max(initial=0):
        lower = ~background & ~highest
        return lower if _is_band(lower, background, _WIDEST_BORDER / 2, 1) else None
    return None


def _is_band(marked: np.ndarray, background: np.ndarray, widest: float, largest: float) -> bool:
    """Whether a region is thin, and lies between the objects and the background nearly everywhere.

    `largest` is its most area for each pixel of theirs.
    """
    others = ~background & ~marked
    area = np.count_nonzero(marked)
    if not 0 < area < largest * np.count_nonzero(others):
        return False
    inner = _contact(marked, others)
    is_thin = 2 * area <= widest * (inner + _contact(marked, background))
    is_round = is_thin and inner > 4 * _contact(others, background)
    return bool(is_round and np.count_nonzero(core(others)) >= FEWEST_PIXELS)


def looks_interpolated(codes: np.ndarray, background: np.ndarray) -> bool:
    """Whether values often rise again within a few pixels of the background."""
    rows = slice(None, None, 1 + len(codes) // _MOST_JUDGED_ROWS)
    codes = codes[rows]
    is_clear = background[rows]
    row, column = np.nonzero(is_clear[:, :-5] & ~is_clear[:, 1:-4])
    rises = (codes[row, column + 5] > codes[row, column + 1]) & ~is_clear[row, column + 5]
    return bool(rises.sum() > 0.12 * len(rises))


def without_fringes(codes: np.ndarray, background: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """The codes and background of labels that were resized with interpolation, or else None.

    Each pixel of the thin fringes between two values takes the nearer of them.
    """
    if not looks_interpolated(codes, background):
        return None
    values, index, _ = tally(codes)
    index = np.where(background, 0, index.astype(np.int32) + 1)
    is_flat = ndimage.minimum_filter(index, _SOLID) == ndimage.maximum_filter(index, _SOLID)
    is_solid = ndimage.maximum_filter(is_flat, _SOLID)
    # A fringe may join an object of its own value, so thin parts are pieces of their own.
    pieces = measure.label((2 * index + is_solid) * ~background, connectivity=2)
    upward, downward, outward = np.zeros((3, pieces.max() + 1))
    for first, second in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
        for own, other in ((first, second), (second, first)):
            step = index[other] - index[own]
            is_free = index[other] == 0
            upward += np.bincount(pieces[own][step > 0], minlength=len(upward))
            downward += np.bincount(pieces[own][(step < 0) & ~is_free], minlength=len(upward))
            outward += np.bincount(pieces[own][is_free], minlength=len(upward))
    is_fringe = 3 * (upward + downward) > outward
    is_fringe[pieces[is_solid]] = False
    is_fringe[0] = False
    share = outward[is_fringe].sum() / max(outward[1:].sum(), 1)
    # Small objects that touch are thin too. But each has a value of its own, and its neighbours'
    # values are as often lower as higher.
    is_strewn = measure.label(index, connectivity=2).max() >= 1.5 * (len(values) - 1)
    is_outer = is_fringe & (outward > 0)
    is_ramp = upward[is_outer].sum() > 9 * downward[is_outer].sum()
    if not ((is_ramp and share >= 0.15) or ((is_strewn or (values % 1).any()) and share >= 0.3)):
        return None
    fringe = is_fringe[pieces]
    if (fringe | background).all():
        return None
    nearest = tuple(
        ndimage.distance_transform_edt(fringe, return_distances=False, return_indices=True)
    )
    return codes[nearest], background[nearest]


def class_pieces(labels: np.ndarray, is_sure: bool) -> tuple[np.ndarray, list[int]] | None:
    """A number from 1 for each piece, and each one's label, if the labels are of classes.

    They are if that `is_sure`, if most have several pieces of like size, or if they are few and
    one has pieces too far apart to be a partly hidden object.
    """
    every, index, _ = tally(labels)
    values = every[every > 0].tolist()
    if not is_sure and not 1 < len(values) <= _MOST_CLASSES:
        return None
    index = index if every[0] == 0 else index + 1
    pieces = np.zeros(labels.shape, np.int32)
    owners: list[int] = []
    counts = []
    is_scattered = False
    for value, box in zip(values, ndimage.find_objects(index)):
        own = connected(labels[box] == value)
        sizes = np.bincount(own[own > 0])
        counts.append(np.sum(sizes >= max(_LEAST_PIECE * sizes.max(), 4 * FEWEST_PIXELS)))
        is_scattered |= len(values) <= _FEW_CLASSES and _lie_far_apart(own, sizes)
        # Specks go with the largest piece, which is flagged for them.
        is_object = sizes >= min(FEWEST_PIXELS, sizes.max())
        numbers = len(owners) + is_object.cumsum()
        numbers[~is_object] = numbers[sizes.argmax()]
        pieces[box][own > 0] = numbers[own[own > 0]]
        owners += [value] * int(is_object.sum())
    is_repeated = np.mean(np.greater(counts, 1)) > 0.5 or sum(counts) >= 2 * len(values)
    return (pieces, owners) if is_sure or is_repeated or is_scattered else None


def _lie_far_apart(pieces: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether the two largest pieces are of like size, with a radius of room between them."""
    largest = np.argsort(sizes)[-2:]
    smaller, larger = sizes[largest]
    if smaller < max(0.4 * larger, 4 * FEWEST_PIXELS):
        return False
    gap = ndimage.distance_transform_edt(pieces != largest[0])[pieces == largest[1]].min()
    return bool(gap > np.sqrt(smaller / np.pi))


def _contact(first: np.ndarray, second: np.ndarray) -> int:
    """How many sides of pixels lie between two regions."""
    return sum(
        int(np.count_nonzero(a[1:] & b[:-1]) + np.count_nonzero(a[:, 1:] & b[:, :-1]))
        for a, b in ((first, second), (second, first))
    )
